"""Pods and gangs come and go while faults, drawn from a seed, strike one after another."""

import json
import random
import time
from collections import defaultdict
from contextlib import suppress

from caei.kube.client.api import ApiError
from caei.kube.names import PREEMPTIONS
from tests.support.cluster import eventually, is_gated, name_of
from tests.support.manifests import job, member, node, pod
from tests.support.preemption import Contest

NODES, CORES = 4, 6


class Soak:
    def __init__(self, cluster, proxy, start_controller, seed, plane=None, kills=True):
        self.cluster, self.proxy, self._plane = cluster, proxy, plane
        self._rng, self._start = random.Random(seed), start_controller
        self.created = self.finished = 0
        self.faults = []
        self._choices = [self._refusals, self._lost_answers, self._broken_watch, self._cordon]
        self._choices += [self._intruder, self._replaced_node]
        self._choices += [self._killed_controller] * kills + [self._killed_server] * bool(plane)
        cluster.create(*(node(f"n{n}", CORES) for n in range(NODES)))
        self.controller = start_controller()

    def run(self, rounds, seconds_each):
        """Each round has every fault once. In the end, all that was submitted has run."""
        for _ in range(rounds):
            for fault in self._rng.sample(self._choices, len(self._choices)):
                self.faults.append(fault.__name__)
                undo = fault()
                until = time.monotonic() + seconds_each
                while time.monotonic() < until:
                    self._step(submit=True)
                self.proxy.rule, self.proxy.stream_rule = lambda _: None, lambda *_: None
                self.proxy.requests.clear()
                if undo:
                    undo()
        eventually(lambda: self._step(submit=False) or self.finished == self.created, 180)

    def _step(self, submit):
        pods = {name: each for name, each in self.cluster.pods().items() if name != "intruder"}
        admitted = [name for name, each in pods.items() if not is_gated(each)]
        assert len(admitted) <= NODES * CORES, f"overcommitted after {self.faults}"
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
        return lambda: self.cluster.create(node(name, CORES))

    def _intruder(self):
        self.cluster.create(pod("intruder", 2, gates=()))
        return lambda: self.cluster.delete("intruder")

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


class PreemptionSoak(Soak):
    """The work is Jobs with no retries: one tenant's flood, and another's gangs, one at a time."""

    def __init__(self, cluster, *arguments, **options):
        flood = Contest(cluster, ())
        self._contest = flood, Contest(cluster, (), flood.other)
        super().__init__(cluster, *arguments, **options)

    @property
    def stops(self):
        jobs = (job for side in self._contest for job in side.jobs().values())
        notes = (job["metadata"].get("annotations", {}).get(PREEMPTIONS) for job in jobs)
        return sum(json.loads(note)["count"] for note in notes if note)

    def run(self, rounds, seconds_each):
        super().run(rounds, seconds_each)
        eventually(lambda: not any(side.held() or side.suspended() for side in self._contest))

    def _step(self, submit):
        sides = {side.hog: side for side in self._contest}
        unfinished = "status.phase!=Succeeded,status.phase!=Failed,metadata.name!=intruder"
        pods = self.cluster.call("GET", "/api/v1/pods", fieldSelector=unfinished)["items"]
        pods = [each for each in pods if each["metadata"]["namespace"] in sides]
        # A terminating pod that was never bound holds nothing.
        holding = [p for p in pods if "nodeName" in p["spec"] or not (is_gated(p) or _ends(p))]
        assert len(holding) <= NODES * CORES, f"overcommitted after {self.faults}"
        self.finished = 0
        for side, most, sizes in zip(self._contest, (30, 1), ([1, 1, 1, 3], [3, 8]), strict=True):
            own = [each for each in pods if each["metadata"]["namespace"] == side.hog]
            side.kill(name_of(p) for p in own if _ends(p) and self._rng.random() < 0.5)
            jobs = side.jobs()
            assert side.failures(jobs) == [], self.faults
            left = {
                n: j["spec"]["completions"] - j["status"].get("succeeded", 0)
                for n, j in jobs.items()
            }
            self.finished += sum(j["spec"]["completions"] - left[n] for n, j in jobs.items())
            running = defaultdict(list)
            for each in (p for p in own if "nodeName" in p["spec"] and not _ends(p)):
                running[each["metadata"]["labels"]["job-name"]].append(name_of(each))
            whole = [names for name, names in running.items() if len(names) == left[name]]
            for names in whole[: self._rng.random() < 0.3 if submit else None]:
                with suppress(ApiError):
                    self.cluster.finish(*names, namespace=side.hog)
            for _ in range(min(4, most - sum(map(bool, left.values()))) if submit else 0):
                self._submit(side.hog, self._rng.choice(sizes))
        time.sleep(0.05)

    def _submit(self, namespace, size):
        name = f"j{self.created}"
        template = member("", name, size) if size > 1 else pod("")
        spec = {"parallelism": size, "completions": size, "backoffLimit": 0}
        self.cluster.create(job(name, template, **spec), namespace=namespace)
        self.created += size


def _ends(each):
    return "deletionTimestamp" in each["metadata"]
