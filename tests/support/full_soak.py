"""The soak with every feature on."""

import json
import time
from collections import defaultdict
from contextlib import closing, suppress

from caei.kube import names
from caei.kube.client.api import ApiError
from caei.kube.names import LIMIT, PREEMPTIONS, PREFERRED_TOPOLOGY, REQUIRED_TOPOLOGY
from caei.simulator.workload import GPU
from tests.support import devices, operators, placement
from tests.support.cluster import eventually, name_of
from tests.support.limits import Peaks
from tests.support.manifests import job, member, named, pod
from tests.support.placement import HOST, RACK, ZONE
from tests.support.preemption import ON, OUTLIVES_EVICTION, Contest
from tests.support.soak import DEVICES, NODES, Soak, ends
from tests.support.times import annotate, window

CONFIG = {
    **ON,
    "scaleUp": True,
    "protectHeldNodes": True,
    "preemptionScope": "all",
    "readyTimeout": "1m",
    "usageHalfLife": "1m",
    "userKeys": ["user"],
}


class FullSoak(Soak):
    """One tenant floods the cluster with Jobs that have no retries, and another sends gangs, one
    at a time. Half have a rule, a volume or a device, and a third are urgent. A third tenant, with
    a limit, runs PyTorchJobs. The first has a limit on devices, and some of its claims cannot be
    judged. No Job may fail; only kube-scheduler's evictions are not counted.

    Half of the Jobs have a run time, and each is one of three users'. The second tenant has a
    guarantee. Beside the faults, an admin plans maintenance, books, pauses, holds and bumps."""

    def __init__(self, cluster, *arguments, **options):
        flood, driver = Contest(cluster, ()), devices.Driver(cluster.namespace)
        self._contest = flood, Contest(cluster, (), flood.other)
        self._trainers, self._trained = cluster.add_namespace(annotations={LIMIT: "cpu=4"}), 0
        cluster.patch(flood.hog, {"metadata": {"annotations": {LIMIT: f"{GPU}=3"}}}, "Namespace")
        self.limits = {(flood.hog, GPU): 3, (self._trainers, "cpu"): 4}
        operators.install(cluster, operators.pytorch())
        self._urgent = f"urgent-{cluster.namespace}"
        urgent = named("scheduling.k8s.io/v1", "PriorityClass", self._urgent, value=9)
        cluster.create(driver.classes()[0], urgent)
        for name in (f"n{n}" for n in range(NODES)):
            cluster.create(placement.csi_node(name, 2), *driver.slices(name, devices.gpus(DEVICES)))
        for namespace in (side.hog for side in self._contest):
            volume = placement.bound_claim(namespace, "data", (ZONE, "z0"), "ReadWriteMany")
            template = devices.template("gpu", devices.asking(driver.gpu))
            odd = devices.template("odd", devices.asking(driver.gpu, 1, "!isURL('a')"))
            cluster.create(*volume, template, odd, namespace=namespace)
        annotate(cluster, "Namespace", flood.other, {names.GUARANTEE: "cpu=3"})
        super().__init__(cluster, *arguments, **options)
        self._choices += [self._maintenance, self._booking, self._pause, self._hold, self._bump]

    @property
    def stops(self):
        jobs = (job for side in self._contest for job in side.jobs().values())
        notes = (job["metadata"].get("annotations", {}).get(PREEMPTIONS) for job in jobs)
        return sum(json.loads(note)["count"] for note in notes if note)

    @property
    def evictions(self):
        return sum(side.evictions() for side in self._contest)

    def run(self, rounds, seconds_each):
        with closing(Peaks(self.cluster.api)) as peaks:
            super().run(rounds, seconds_each)
        self.peaks = {key: peaks.of[key] for key in self.limits}
        assert all(self.peaks[key] <= most for key, most in self.limits.items()), self.peaks
        eventually(lambda: not any(side.held() or side.suspended() for side in self._contest))

    def _annotated(self, kind, name, key, value):
        annotate(self.cluster, kind, name, {key: value})
        return lambda: annotate(self.cluster, kind, name, {key: None})

    def _maintenance(self):
        name = f"n{self._rng.randrange(NODES)}"
        return self._annotated("Node", name, names.MAINTENANCE, window(7200))

    def _booking(self):
        booking = f"{window(2)} cpu=6"
        return self._annotated("Namespace", self._trainers, names.BOOKING, booking)

    def _pause(self):
        return self._annotated(
            "Namespace", self._rng.choice(self._contest).hog, names.PAUSED, "true"
        )

    def _hold(self, key=names.HOLD):
        flood = self._contest[0]
        unfinished = [n for n, each in flood.jobs().items() if not each["status"].get("succeeded")]

        def set_to(value):
            for name in unfinished[::3]:
                flood.patch(name, {"metadata": {"annotations": {key: value}}})

        set_to("true")
        return lambda: set_to(None)

    def _bump(self):
        return self._hold(names.ADMIN_BUMP)

    def _step(self, submit):
        unfinished = "status.phase!=Succeeded,status.phase!=Failed,metadata.name!=intruder"
        pods = defaultdict(list)
        for each in self.cluster.call("GET", "/api/v1/pods", fieldSelector=unfinished)["items"]:
            pods[each["metadata"]["namespace"]].append(each)
        flood, gangs = self._contest
        self.check(pods[flood.hog] + pods[gangs.hog] + pods[self._trainers])
        self.finished = self._train(pods[self._trainers], submit)
        for side, most, sizes in ((flood, 30, [1, 1, 1, 3]), (gangs, 1, [3, 8])):
            own, jobs = pods[side.hog], side.jobs()
            side.kill(name_of(p) for p in own if ends(p) and self._rng.random() < 0.5)
            assert side.failures(jobs) == [], self.faults
            done = {name: each["status"].get("succeeded", 0) for name, each in jobs.items()}
            left = {name: each["spec"]["completions"] - done[name] for name, each in jobs.items()}
            self.finished += sum(done.values())
            running = defaultdict(list)
            for each in (p for p in own if "nodeName" in p["spec"] and not ends(p)):
                running[each["metadata"]["labels"]["job-name"]].append(name_of(each))
            whole = [its for name, its in running.items() if len(its) == left[name]]
            for its in whole[: self._rng.random() < 0.3 if submit else None]:
                with suppress(ApiError):
                    self.cluster.finish(*its, namespace=side.hog)
            for _ in range(min(4, most - sum(map(bool, left.values()))) if submit else 0):
                self._submit(side.hog, self._rng.choice(sizes))
        time.sleep(0.05)

    def _train(self, pods, submit):
        """Play the training operator. Returns how many of its pods have finished."""
        if pods and all("nodeName" in each["spec"] for each in pods):
            self.cluster.finish(*map(name_of, pods), namespace=self._trainers)
            self._trained += len(pods)
        elif submit and not pods and self._rng.random() < 0.2:
            name = f"t{self.created}"
            made = operators.pytorch(name, 2), *operators.pytorch_pods(name, 2, gpu=0)
            self.cluster.create(*made, namespace=self._trainers)
            self.created += 3
        return self._trained

    def _submit(self, namespace, size):
        name = f"j{self.created}"
        own = {"job-name": name}
        features = [
            placement.spread(placement.term(ZONE, **own)),
            placement.beside(placement.term(RACK, **own)),
            placement.prefers(ZONE, "z1"),
            placement.mounts("data"),
            devices.made_from("gpu"),
            {"gpu": 1},
            *[devices.made_from("odd")] * (size == 1),
            *[placement.port(), placement.apart(placement.term(HOST, **own))] * (size <= NODES),
        ]
        fields = self._rng.choice(features) if self._rng.random() < 0.5 else {}
        is_gang = size > 3 or (size > 1 and (fields or self._rng.random() < 0.5))
        template = member("", name, size, **fields) if is_gang else pod("", **fields)
        annotations = template["metadata"].setdefault("annotations", {})
        annotations["user"] = self._rng.choice("abc")
        if self._rng.random() < 0.5:
            annotations[names.RUN_TIME] = self._rng.choice(["1h", "3h"])
        if is_gang and not fields:
            slices = {names.SLICE_TOPOLOGY: HOST, names.SLICE_SIZE: str(2 + size % 2)}
            wishes = [{REQUIRED_TOPOLOGY: RACK}, {PREFERRED_TOPOLOGY: RACK}, slices]
            annotations |= self._rng.choice(wishes)
        if self._rng.random() < 1 / 3:
            template["spec"]["priorityClassName"] = self._urgent
        spec = {"parallelism": size, "completions": size, "backoffLimit": 0, **OUTLIVES_EVICTION}
        self.cluster.create(job(name, template, **spec), namespace=namespace)
        self.created += size
