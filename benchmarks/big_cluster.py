"""A made-up cluster at Kubernetes' limits, fed to a real cache as the watches would feed it."""

import json
import random

import msgspec
from msgspec.structs import replace

from caei.admission.model.snapshot import ReservationState
from caei.admission.round import decide
from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.objects import schema
from tests.support import manifests

NOW = 1_800_000_000


class BigCluster:
    def __init__(self, policy, scale=1.0, shapes=1000, tenants=20, selectors=0):
        self.policy, self.cache, self.state = policy, ClusterCache(), ReservationState()
        self._rng, self._tenants, self._selectors = random.Random(0), tenants, selectors
        self._shapes, self._count = shapes, 0
        self.running, self._pods = [], {}
        self.nodes, self.waiting = round(5000 * scale), round(100_000 * scale)
        for n in range(self.nodes):
            node = manifests.node(f"node-{n}", 96, "384Gi", 8, labels={"rack": str(n % 200)})
            self.cache.nodes.put(msgspec.convert(node, schema.Node))

    def manifest(self):
        """Four in five want a GPU, so ten fill a node."""
        self._count = number = self._count + 1
        shape = self._rng.randrange(self._shapes) if self._shapes else number
        cpu, memory = f"{2000 + shape * 7919 % 12000}m", f"{4096 + shape * 104729 % 40000}Mi"
        rack = {"rack": str(shape % self._selectors)} if self._selectors else {}
        pod = manifests.pod(f"pod-{number}", cpu, memory, int(shape % 5 > 0), nodeSelector=rack)
        pod["metadata"] |= {
            "uid": f"{number:08x}-0000-4000-8000-000000000000",
            "namespace": f"team-{self._rng.randrange(self._tenants)}",
            "resourceVersion": str(number),
            "creationTimestamp": f"2027-01-15T07:{number // 6000 % 60:02}:{number // 100 % 60:02}Z",
        }
        return pod

    def submit(self, count):
        for _ in range(count):
            pod = msgspec.json.decode(json.dumps(self.manifest()), type=schema.Pod)
            self._pods[pod.metadata.uid] = pod
            self.cache.pods.put(pod)

    def round(self):
        """Everything from the cache to the decision."""
        snapshot = replace(self.cache.view().snapshot, reservation_state=self.state, now=NOW)
        decision = decide(snapshot, self.policy)
        assert decision.fault is None, decision.fault
        self.state = decision.reservation_state
        return decision

    def bind(self, decision):
        for admission in decision.admissions:
            pod, (node,) = self._pods.pop(admission.job.key), admission.nodes
            metadata = replace(pod.metadata, resource_version="0", annotations={names.NODE: node})
            spec = replace(pod.spec, node_name=node, scheduling_gates=())
            self.cache.pods.put(replace(pod, metadata=metadata, spec=spec))
            self.running.append(admission.job.key)

    def finish(self, count):
        for _ in range(count):
            self.cache.pods.drop(self.running.pop(self._rng.randrange(len(self.running))))
