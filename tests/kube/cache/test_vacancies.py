"""A gang's tenant pays for the places that its replacements may take ahead of the market."""

import json

from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.objects.gangs import gang_annotations
from caei.simulator.workload import GPU
from tests.support.devices import Driver, asking, claim, gpus, using
from tests.support.manifests import member, node, pod
from tests.support.scenario import put, started_on


def admit(cache, pods):
    """Run a round, and bind the admitted ones of these pods with all that the controller writes."""
    bound, by_name = {}, {each["metadata"]["name"]: each for each in pods}
    for each in pods:
        each["metadata"].setdefault("namespace", "a")
        put(cache, each)
    for admission, group in cache.assume(
        decide(cache.view().snapshot, Policy("tenant")).admissions
    ):
        for its, name in zip(group.pods, admission.nodes, strict=True):
            bound[its.name] = made = started_on(by_name[its.name], name)
            made["metadata"]["annotations"] |= gang_annotations(
                its.gang, group.owners, group.requests
            )
            made["metadata"]["annotations"][names.ADMITTED_AS] = cache.admitted_as(its)
            assert not (its.gang and cache.view().snapshot.usage.vacant)  # while it is starting
            put(cache, made, 2)
    return bound


def gpus_of(cache):
    usage = cache.view().snapshot.usage
    return usage.by_tenant.get("a", {}).get(GPU, 0), usage.in_use_by("a").get(GPU, 0)


def test_deleting_most_of_a_gang_does_not_make_its_tenant_poor():
    cache = ClusterCache()
    put(cache, node("n", 99, gpu=16))
    admit(cache, [member("keeper"), member("large", gpu=8)])
    cache.pods.drop("large")
    assert gpus_of(cache) == (8, 0)
    theirs = pod("theirs", gpu=9)
    theirs["metadata"]["namespace"] = "b"
    assert list(admit(cache, [pod("more", gpu=8), theirs])) == ["theirs"]
    cache.pods.drop("keeper")
    assert gpus_of(cache) == (0, 0)


def test_a_member_that_is_ending_or_has_succeeded_is_not_paid_for_twice():
    cache = ClusterCache()
    put(cache, node("n", 99, gpu=16))
    large = admit(cache, [member("keeper"), member("large", gpu=8)])["large"]
    ending = large["metadata"] | {"deletionTimestamp": "2026-01-01T00:00:00Z"}
    put(cache, large | {"metadata": ending}, 3)
    assert gpus_of(cache) == (8, 8)
    cache.pods.drop("large")
    finished = cache.finished_gang_pods("test")
    cache.pods = finished
    put(cache, large | {"status": {"phase": "Succeeded"}}, 4)
    assert gpus_of(cache) == (0, 0)


def test_a_replacement_with_a_claim_does_not_fill_a_place_without_one():
    cache, dra = ClusterCache(), Driver("test")
    for store in cache.devices.values():
        store.keep(set())
    its = claim("c", asking(dra.gpu, 8))
    its["metadata"]["namespace"] = "a"
    for each in (*dra.classes(), *dra.host("n", gpus(8)), its):
        put(cache, each)
    kept = admit(cache, [member("keeper"), member("small")])["keeper"]
    assert json.loads(kept["metadata"]["annotations"][names.ADMITTED_AS])["charge"]["cpu"] == 1000
    cache.pods.drop("small")
    for each in (member("large", **using("c")), member("same")):
        each["metadata"]["namespace"] = "a"
        put(cache, each)
    first = [job for job in cache.view().snapshot.jobs if job.resumes]
    assert [each.name for job in first for each in cache.pods_of(job.key)] == ["same"]
