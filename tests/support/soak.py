"""Pods and gangs come and go while faults, drawn from a seed, strike one after another."""

import random
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress

from caei.kube.client.api import ApiError
from caei.kube.names import ADMITTED_AS, NODE
from tests.support.cluster import eventually, is_gated
from tests.support.manifests import pod
from tests.support.placement import RACK, host

NODES, CORES, DEVICES = 4, 6, 3


class Soak:
    def __init__(self, cluster, proxy, start_controller, seed, plane, kills=("controller",)):
        self.cluster, self.proxy, self._plane = cluster, proxy, plane
        self._rng, self._start = random.Random(seed), start_controller
        self.created = self.finished = 0
        self.faults = []
        self._choices = [self._refusals, self._lost_answers, self._broken_watch, self._cordon]
        self._choices += [self._intruder, self._replaced_node, self._paused_scheduler]
        self._choices += [getattr(self, f"_killed_{each}") for each in kills]
        cluster.create(*(self._node(f"n{n}") for n in range(NODES)))
        self.controller = start_controller()

    def run(self, rounds, seconds_each):
        """Each round has every fault once. In the end, all that was submitted has run."""
        for _ in range(rounds):
            for fault in self._rng.sample(self._choices, len(self._choices)):
                self.faults.append(fault.__name__)
                undo = fault()
                until = time.monotonic() + seconds_each
                try:
                    while time.monotonic() < until:
                        self._step(submit=True)
                finally:
                    self.proxy.rule, self.proxy.stream_rule = lambda _: None, lambda *_: None
                    self.proxy.requests.clear()
                    if undo:
                        undo()
        try:
            eventually(lambda: self._step(submit=False) or self.finished == self.created, 180)
        except AssertionError as error:
            error.add_note(f"{self.finished} of {self.created} ran. Left: {[*self._left()]}")
            raise

    def _left(self):
        for each in self.cluster.call("GET", "/api/v1/pods")["items"]:
            if each["status"]["phase"] in ("Pending", "Running"):
                meta = each["metadata"]
                notes = {k: v for k, v in meta.get("annotations", {}).items() if k != ADMITTED_AS}
                yield meta["name"], each["spec"].get("nodeName"), is_gated(each), notes

    def check(self, pods):
        """Neither the cluster nor any node is promised more than it has."""
        # A terminating pod that was never bound holds nothing.
        pods = [p for p in pods if "nodeName" in p["spec"] or not (is_gated(p) or ends(p))]
        assert len(pods) <= NODES * CORES, f"overcommitted after {self.faults}"
        # Where kube-scheduler has left a plan, or refused it, the pod is no longer our promise.
        pods = [p for p in pods if p["spec"].get("nodeName", _plan(p)) == _plan(p)]
        if _overcommitted(pods):
            time.sleep(1)  # for its Events
            found = self.cluster.call(
                "GET", "/api/v1/events", fieldSelector="reason=FailedScheduling"
            )
            refused = {each["involvedObject"]["uid"] for each in found["items"]}
            full = _overcommitted([p for p in pods if p["metadata"]["uid"] not in refused])
            assert not full, f"{full} overcommitted after {self.faults}"

    def _node(self, name):
        half = int(name[1:]) % 2  # a rack lies within one zone
        return host(name, f"z{half}", {RACK: f"r{half}"}, cpu=CORES)

    def _step(self, submit):
        pods = {name: each for name, each in self.cluster.pods().items() if name != "intruder"}
        self.check(pods.values())
        jobs = defaultdict(list)
        for name in pods:
            jobs[name.partition("-")[0]].append(name)
        # A gang ends only once all of it runs, so one left half-started would stay for ever.
        running = [
            names for names in jobs.values() if all("nodeName" in pods[n]["spec"] for n in names)
        ]
        for names in running[: 1 if submit else None]:
            self.cluster.finish(*names)
            self.finished += len(names)
        if submit and len(pods) < 2 * NODES * CORES:
            for _ in range(2):
                size, name = self._rng.choice([1, 1, 1, 3, 8]), f"j{self.created}"
                gang = {
                    "labels": {"caei.dev/gang": name},
                    "annotations": {"caei.dev/gang-size": str(size)},
                }
                self.cluster.create(
                    *(pod(f"{name}-{n}", **gang if size > 1 else {}) for n in range(size))
                )
                self.created += size
        time.sleep(0.05)

    def _refusals(self):
        self.proxy.rule = lambda _: self._rng.choice([429, 500, None])

    def _lost_answers(self):
        self.proxy.rule = lambda r: (
            self._rng.choice(["lose", None]) if r.method == "PATCH" else None
        )

    def _broken_watch(self):
        self.proxy.stream_rule = lambda *_: self._rng.choice(["cut", "gone", *[None] * 20])

    def _cordon(self):
        name = f"n{self._rng.randrange(NODES)}"
        self.cluster.patch(name, {"spec": {"unschedulable": True}}, "Node")
        return lambda: self.cluster.patch(name, {"spec": {"unschedulable": None}}, "Node")

    def _replaced_node(self):
        name = f"n{self._rng.randrange(NODES)}"
        self.cluster.delete(name, "Node")
        return lambda: self.cluster.create(self._node(name))

    def _intruder(self):
        self.cluster.create(pod("intruder", 2, gates=()))
        return lambda: self.cluster.delete("intruder")

    def _paused_scheduler(self):
        pause = ExitStack()
        pause.enter_context(self._plane.paused("kube-scheduler"))
        return pause.close

    def _killed_controller(self):
        def strike(request):
            if request.ungates() and self._rng.random() < 0.2:
                self.controller.process.kill()

        def restart():
            self.controller.kill()
            self.controller = self._start()

        self.proxy.rule = strike
        return restart

    def _killed_server(self):
        self._plane.kill("kube-apiserver")
        self._plane.start_api_server()
        with suppress(ApiError):  # the first request finds its connection dead
            self.cluster.pods()


def ends(each):
    return "deletionTimestamp" in each["metadata"]


def _plan(each):
    return each["metadata"].get("annotations", {}).get(NODE)


def _overcommitted(pods):
    """Each pod has one core, and at most one device and one host port."""
    used = Counter()
    for each in pods:
        [main], where = each["spec"]["containers"], _plan(each)
        used[where, "cores"] += 1
        used[where, "devices"] += "resourceClaims" in each["spec"] or "limits" in main["resources"]
        used[where, "ports"] += "ports" in main
    most = {"cores": CORES, "devices": DEVICES, "ports": 1}
    return [place for place, count in used.items() if count > most[place[1]]]
