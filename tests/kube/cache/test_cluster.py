"""The cache under seeded sequences of events, beside one that is rebuilt from a single list."""

import copy
import gc
import math
import random
import tracemalloc
from datetime import UTC, datetime

import msgspec
import pytest
from msgspec.structs import replace

from caei.admission.model.jobs import RunningJob
from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.client.resources import Object
from caei.kube.objects import schema, sharing
from caei.kube.objects.gangs import gang_annotations
from caei.kube.objects.pods import Drivers
from caei.kube.objects.selectors import parse_selector
from tests.support import manifests
from tests.support.cluster import is_gated

DRIVERS = Drivers((parse_selector("spark-role=driver"),), 0.25)
GANG = "caei.dev/gang"
SCHEMAS = {"pods": schema.Pod, "nodes": schema.Node, "namespaces": Object, "jobs": schema.Job}


def is_finished(pod):
    return pod["status"].get("phase") in ("Succeeded", "Failed")


class History:
    """Objects that change at random, and a cache that is told of each change."""

    def __init__(self, seed):
        self.rng, self.cache = (
            random.Random(seed),
            ClusterCache(unschedulable_timeout=0, drivers=DRIVERS),
        )
        self.objects = {kind: {} for kind in SCHEMAS}
        self._finished, self._version = self.cache.finished_gang_pods("finished"), 0

    def rebuilt(self):
        cache = ClusterCache(unschedulable_timeout=0, drivers=DRIVERS)
        for kind in self.rng.sample(sorted(SCHEMAS), len(SCHEMAS)):
            items = [msgspec.convert(each, SCHEMAS[kind]) for each in self.objects[kind].values()]
            self.rng.shuffle(items)
            for item in items:
                cache.load_pods([item]) if kind == "pods" else getattr(cache, kind).put(item)
        return cache

    def put(self, kind, item):
        self._version += 1
        name = item["metadata"]["name"]
        item["metadata"] |= {"uid": name, "resourceVersion": str(self._version)}
        self.objects[kind][name] = item
        decoded = msgspec.convert(copy.deepcopy(item), SCHEMAS[kind])
        if kind == "pods" and is_finished(item):
            steps = [lambda: self.cache.pods.drop(name), lambda: self._finished.put(decoded)]
            for step in self.rng.sample(steps, 2):  # the two watches are not in step
                step()
        else:
            getattr(self.cache, kind).put(decoded)

    def delete(self, kind):
        if self.objects[kind]:
            del self.objects[kind][name := self.rng.choice(sorted(self.objects[kind]))]
            stores = [getattr(self.cache, kind), *[self._finished] * (kind == "pods")]
            for store in stores:  # seen at once, or only at the next list
                store.drop(name) if self.rng.random() < 0.8 else store.keep(set(self.objects[kind]))

    def step(self):
        steps = [self._new_pod] * 5 + [self._change_pod] * 6 + [self._other, self._round]
        self.rng.choice([*steps, lambda: self.delete(self.rng.choice(["pods"] * 6 + [*SCHEMAS]))])()

    def _labels(self):
        return self.rng.choice([{}, {"spark-role": "driver"}, *({GANG: name} for name in "gggh")])

    def _new_pod(self):
        rng = self.rng
        gates = rng.choice([(names.GATE,)] * 8 + [(), (names.GATE, "other")])
        size = {"caei.dev/gang-size": rng.choice("2222222230")}
        pod = manifests.pod(
            f"p{self._version}", rng.randint(1, 2), 0, 0, gates, self._labels(), size
        )
        pod["metadata"] |= {
            "namespace": rng.choice("xxxy"),
            "creationTimestamp": datetime.fromtimestamp(self._version, UTC).isoformat(),
            "ownerReferences": [{"kind": "Job", "uid": rng.choice("jk")}],
        }
        self.put("pods", pod | {"status": {}})

    def _change_pod(self):
        live = [pod for pod in self.objects["pods"].values() if not is_finished(pod)]
        if not live:
            return
        pod = self.rng.choice(live)
        meta, spec, status = pod["metadata"], pod["spec"], pod["status"]
        match self.rng.randrange(8):
            case 0 | 1:
                meta["labels"] = self._labels()
            case 2:
                spec["containers"] = [manifests.container(cpu=self.rng.randint(1, 3))]
            case 3:
                meta["deletionTimestamp"] = meta["creationTimestamp"]
            case 4:
                spec["schedulingGates"] = spec["schedulingGates"][:-1]
            case 5:
                status["phase"] = self.rng.choice(["Succeeded", "Failed"])
            case _ if not spec["schedulingGates"] and "nodeName" not in spec:
                spec["nodeName"] = self.rng.choice("abc")
            case _:
                meta["annotations"][names.WAITING] = '{"reason":"","message":""}'
        self.put("pods", pod)

    def _other(self):
        rng = self.rng
        self.put("nodes", manifests.node(rng.choice("abc"), 16, unschedulable=rng.random() < 0.1))
        labels = {names.TENANT: rng.choice(["", "t"])}
        self.put("namespaces", {"metadata": {"name": rng.choice("xy"), "labels": labels}})
        job = manifests.job(rng.choice("jk"), manifests.member(""), parallelism=2, completions=2)
        job["metadata"]["namespace"] = "x"
        self.put("jobs", job | {"status": {"succeeded": rng.randint(0, 2)}})

    def _round(self):
        """Other events come while the writes are in flight, and some writes fail."""
        decision = decide(self.cache.view().snapshot, Policy())
        assumed = self.cache.assume(decision.admissions)
        assert len(assumed) == len(decision.admissions)
        self._change_pod()
        self.cache.view()
        for admission, group in assumed:
            for pod, node in zip(group.pods, admission.nodes, strict=True):
                current = self.objects["pods"][pod.uid]
                if current["metadata"]["resourceVersion"] != pod.version or self.rng.random() < 0.2:
                    self.cache.forget([pod], self.rng.choice([{}, {pod.uid: "refused"}]), 0)
                    continue
                current["spec"]["schedulingGates"] = []
                recorded = gang_annotations(group.pods[0].gang, group.owners, group.requests)
                current["metadata"]["annotations"] |= {names.NODE: node, **recorded}
                self.put("pods", current)
        self.cache.expire(math.inf)


def contents(cache):
    """All that a view has, without the order of arrival."""
    view = cache.view()
    jobs = [(job, None) for job in view.snapshot.jobs] + view.blocked
    return {
        "jobs": {job.key: (replace(job, arrival=0), wait) for job, wait in jobs},
        "pods": {job.key: [pod.uid for pod in cache.pods_of(job.key)] for job, _ in jobs},
        "records": {key: (group.owners, group.requests) for key, group in view.groups.items()},
        "nodes": view.snapshot.node_set.nodes,
        "rest": (
            view.snapshot.usage,
            view.snapshot.weights,
            view.running,
            view.annotations,
            view.assumed,
        ),
    }


@pytest.mark.parametrize("seed", range(30))
def test_it_equals_a_rebuilt_cache_and_has_every_gated_pod_in_one_job(seed):
    history = History(seed)
    for _ in range(40):
        for _ in range(history.rng.randint(1, 12)):
            history.step()
        found = contents(history.cache)
        assert found == contents(history.rebuilt())
        assert sorted(uid for uids in found["pods"].values() for uid in uids) == sorted(
            uid
            for uid, pod in history.objects["pods"].items()
            if is_gated(pod) and not is_finished(pod) and "deletionTimestamp" not in pod["metadata"]
        )
    assert found["rest"][0].running


def decoded(manifest, uid, version=1):
    manifest["metadata"] |= {"uid": uid, "namespace": "x", "resourceVersion": str(version)}
    return msgspec.convert(manifest, schema.Pod)


def bound_member(name, gang, node):
    pod = manifests.member(name, gang, gates=(), nodeName=node)
    pod["metadata"]["annotations"][names.NODE] = node
    scheduled = {"type": "PodScheduled", "lastTransitionTime": "1970-01-01T00:01:00Z"}
    return pod | {"status": {"conditions": [scheduled]}}


def test_a_gang_has_one_key_while_it_waits_and_while_it_runs():
    cache = ClusterCache()
    cache.load_pods(decoded(manifests.member(name), name) for name in "ab")
    (before,) = cache.view().snapshot.jobs
    cache.pods.drop("a")
    cache.pods.put(decoded(manifests.member("c"), "c"))
    (after,) = cache.view().snapshot.jobs
    cache.load_pods(decoded(bound_member(name, "g", f"n-{name}"), name, 2) for name in "bc")
    running = RunningJob(before.key, "x", before.pods, ("n-b", "n-c"), started=60, namespace="x")
    assert after.key == before.key
    assert cache.view().snapshot.usage.running == {
        node: {before.key: running} for node in running.nodes
    }


def test_a_standby_that_never_takes_a_view_does_not_grow():
    def churn(numbers):
        for n in map(str, numbers):
            cache.pods.put(decoded(manifests.member(n, n), n))
            cache.pods.put(decoded(bound_member(n, n, "a"), n, 2))
            cache.pods.drop(n)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    cache = ClusterCache()
    sharing._first_seen.cache_clear()  # replacing entries that were never traced looks like growth
    tracemalloc.start()
    try:
        sizes = [churn(range(end - 2500, end)) for end in range(2500, 15_001, 2500)]
        # A bounded cache grows at first, and now and then rehashes. A leak shows in every step.
        assert min(sizes[-1] - sizes[-2], sizes[-2] - sizes[-3]) < 20_000
    finally:
        tracemalloc.stop()
