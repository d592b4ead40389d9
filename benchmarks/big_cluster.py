"""A made-up cluster at Kubernetes' limits, fed to a real cache as the watches would feed it."""

import math
import random
import time
from concurrent.futures import Future
from datetime import UTC, datetime
from unittest.mock import patch

import structlog

from caei.controller import rounds
from caei.controller.admitter import Admitter
from caei.controller.config import Config
from caei.controller.reporting.metrics import Metrics
from caei.kube.cache.cluster import ClusterCache
from caei.supervisor import Supervisor
from tests.support import manifests, placement
from tests.support.placement import HOST, RACK, ZONE
from tests.support.scenario import put, started_on

_BEGAN = time.time() - 3600
structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("info"))  # as the daemon


class BigCluster:
    """With `rules`, a fifth of the pods have one. Its selector is for their "shape", or for their
    own "job" of one pod, or for their "gang" of four. If `timed`, each has its own run time."""

    def __init__(
        self, config, scale=1.0, shapes=1000, tenants=20, selectors=0, rules=None, timed=False
    ):
        self.cache, config = ClusterCache(preemption="preemption" in config), Config(**config)
        self._rounds = rounds.Rounds(config, self.cache, None, Metrics(), Supervisor(print), False)
        self._rng, self._tenants, self._selectors = random.Random(0), tenants, selectors
        self._shapes, self._rules, self._count = shapes, rules, 0
        self.running, self._pods, self._is_timed = [], {}, timed
        self.nodes, self.waiting = round(5000 * scale), round(100_000 * scale)
        for store in (*self.cache.storage.values(), *self.cache.devices.values()):
            store.keep(set())
        for n in range(self.nodes):
            labels = {"rack": str(n % 200), RACK: f"r{n // 25}", "disk": ("ssd", "hdd")[n % 2]}
            size = {"cpu": 96, "memory": "384Gi", "gpu": 8}
            self.add_node(placement.host(f"node-{n}", f"z{n % 3}", labels, **size))

    def add_node(self, node):
        put(self.cache, node)
        put(self.cache, placement.csi_node(node["metadata"]["name"], 4))

    def manifest(self, shape=None):
        """Four in five want a GPU, so ten fill a node."""
        self._count = number = self._count + 1
        if shape is None:
            shape = self._rng.randrange(self._shapes) if self._shapes else number
        cpu, memory = f"{2000 + shape * 7919 % 12000}m", f"{4096 + shape * 104729 % 40000}Mi"
        rack = {"rack": str(shape % self._selectors)} if self._selectors else {}
        pod = manifests.pod(f"pod-{number}", cpu, memory, int(shape % 5 > 0), nodeSelector=rack)
        pod["metadata"] |= {
            "uid": f"{number:08x}-0000-4000-8000-000000000000",
            "namespace": f"team-{self._rng.randrange(self._tenants)}",
            "resourceVersion": str(number),
            "creationTimestamp": f"{datetime.fromtimestamp(_BEGAN + number // 100, UTC):%FT%TZ}",
        }
        return pod

    def submit(self, count):
        end = self._count + count
        while self._count < end:
            for pod in self.job():
                self.put_pod(pod)

    def put_pod(self, pod):
        if self._is_timed:  # from 5 minutes to 2 days, and no two the same
            seconds = 300 + int(pod["metadata"]["resourceVersion"]) * 7919 % 172_801
            pod["metadata"]["annotations"]["caei.dev/run-time"] = f"{seconds}s"
        self._pods[pod["metadata"]["name"]] = pod
        put(self.cache, pod, self._count)

    def job(self, shape=None):
        if not self._rules:
            return [self.manifest(shape)]
        shape = self._rng.randrange(self._shapes) if shape is None else shape
        if shape % 25 >= 5:
            return [self.manifest(shape)]
        if self._rules == "gang" and self._rng.random() < 0.75:
            return []  # so that a fifth of the pods have rules
        pods = [self.manifest(shape) for _ in range(4 if self._rules == "gang" else 1)]
        name = str(shape) if self._rules == "shape" else pods[0]["metadata"]["name"]
        for pod in pods:
            pod["metadata"] |= {
                "namespace": f"team-{shape // 25 % self._tenants}",
                "labels": {"app": name},
            }
            if len(pods) > 1:
                pod["metadata"]["labels"]["caei.dev/gang"] = name
                pod["metadata"]["annotations"]["caei.dev/gang-size"] = str(len(pods))
            self._add_rule(pod, shape, name)
        return pods

    def _add_rule(self, pod, shape, app):
        meta, spec = pod["metadata"], pod["spec"]
        match shape // 25 % 8:
            case 0:
                spec["containers"][0]["ports"] = [{"hostPort": 8000 + shape}]
            case 1:
                spec |= placement.apart(placement.term(HOST, app=app))
            case 2:
                spec |= placement.beside(placement.term(RACK, app=app))
            case 3:
                spec |= placement.spread(placement.term(ZONE, app=app))
            case 4:
                spec |= placement.spread(placement.term(HOST, app=app))
            case 5:
                spec |= placement.mounts(meta["name"])
                for item in placement.bound_claim(
                    meta["namespace"], meta["name"], (ZONE, f"z{shape % 3}")
                ):
                    put(self.cache, item)
            case 6:
                spec |= placement.prefers("disk", "ssd")
            case 7:
                spec |= placement.rather("podAntiAffinity", placement.term(HOST, app=app))

    def round(self):
        """The seconds that the controller's round takes, up to its queues of writes.

        Its pods are then bound. `started` is how many they were, and `first_write` how many
        seconds into the round the first was handed to a writer.
        """
        decide, assume, found = rounds.decide, self.cache.assume, {}

        def write(*_):
            found.setdefault("first write", time.perf_counter())
            (future := Future()).set_result(None)
            return future

        with (
            patch.object(Admitter, "_submit", write),
            patch.object(rounds, "decide", lambda *a: found.setdefault("decision", decide(*a))),
            patch.object(self.cache, "assume", lambda a: found.setdefault("pods", assume(a))),
        ):
            began = time.perf_counter()
            self._rounds._round()
            seconds = time.perf_counter() - began
        self.first_write = found.get("first write", math.inf) - began
        decision, before = found["decision"], len(self.running)
        faults = getattr(decision, "faults", None) or getattr(decision, "fault", None)  # or 0.2.0's
        assert not faults, faults
        for admission, group in found["pods"]:
            for pod, node in zip(group.pods, admission.nodes, strict=True):
                self.start(self._pods.pop(pod.uid), node)
        self.started = len(self.running) - before
        self.stop(victim.job for each in decision.preemptions for victim in each.victims)
        return seconds

    def stop(self, victims):
        assert not list(victims)

    def start(self, pod, node):
        bound = started_on(pod, node)
        if text := pod["metadata"]["annotations"].get("caei.dev/run-time"):
            bound["spec"]["activeDeadlineSeconds"] = int(text[:-1])
            bound["status"] = bound.get("status", {}) | {"startTime": f"{datetime.now(UTC):%FT%TZ}"}
        put(self.cache, bound, 0)
        self.running.append(pod["metadata"]["name"])

    def finish(self, count):
        for _ in range(count):
            self.end(self.running.pop(self._rng.randrange(len(self.running))))

    def end(self, name):
        self.cache.pods.drop(name)
