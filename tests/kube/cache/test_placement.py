"""Pods' rules follow the other objects that they depend on."""

import copy
import random
from collections import Counter

import pytest

from caei.admission.model.snapshot import Policy
from caei.admission.model.waits import Reason
from caei.admission.round import decide
from caei.kube.cache.cluster import ClusterCache
from caei.kube.objects.placement.sizes import MAX_REQUIREMENTS, MAX_RULES
from tests.support import placement as make
from tests.support.manifests import named, pod
from tests.support.scenario import APPS, TEAM, Scenario, put, started_on, store_of


def listed(items):
    cache = ClusterCache()
    for store in cache.storage.values():
        store.keep(set())
    for item in items:
        put(cache, item)
    return cache


def drop(cache, item):
    store, meta = store_of(cache, item["kind"])[0], item["metadata"]
    is_claim = item["kind"] in ("PersistentVolumeClaim", "CSIStorageCapacity")
    store.drop(f"{meta['namespace']}/{meta['name']}" if is_claim else meta["name"])


def seen_by_a_round(cache):
    view = cache.view()
    return (
        {job.key: Counter(job.pods) for job in view.snapshot.jobs},
        {each.job.key: each.wait.reason for each in view.blocked},
        view.snapshot.usage.marks,
        view.snapshot.node_set.topology.nodes,
    )


def test_after_any_history_the_cache_is_as_one_that_has_just_listed():
    for seed in range(12):
        rng, scenario = random.Random(seed), Scenario(seed, size=40)
        spaces = [named("v1", "Namespace", name) for name in scenario.namespaces]
        objects = [*spaces, *scenario.setting, *scenario.pods]
        hosts = [each["metadata"]["name"] for each in objects if each["kind"] == "Node"]
        cache, present = listed(objects), dict(enumerate(objects))
        for version in range(2, 200):
            item = copy.deepcopy(objects[number := rng.randrange(len(objects))])
            if number in present and item["kind"] != "Namespace" and rng.random() < 0.5:
                drop(cache, present.pop(number))
            else:
                if item["kind"] in ("Pod", "Namespace"):
                    changed = {"app": rng.choice(APPS), TEAM: rng.choice("01")}
                    item["metadata"]["labels"] = item["metadata"].get("labels", {}) | changed
                if item["kind"] == "Pod" and rng.random() < 0.5:
                    item = started_on(item, rng.choice(hosts))
                put(cache, present.setdefault(number, item) | item, version)
                present[number] = item
            if version % 20 == 0:
                fresh = listed(rng.sample(list(present.values()), len(present)))
                assert seen_by_a_round(cache) == seen_by_a_round(fresh), (seed, version)
        for item in present.values():
            drop(cache, item)
        assert seen_by_a_round(cache) == ({}, {}, {}, [])


KEYS = [f"k{n}" for n in range(MAX_REQUIREMENTS + 1)]
ABSENT = {"matchExpressions": [{"key": key, "operator": "DoesNotExist"} for key in KEYS]}
TOO_MUCH = {
    "terms": make.apart(*(make.term(make.HOST, app=key) for key in KEYS[: MAX_RULES + 1])),
    "selector": {"nodeSelector": dict.fromkeys(KEYS, "v")},
    "required": {"affinity": {"nodeAffinity": {make.REQUIRED: {"nodeSelectorTerms": [ABSENT]}}}},
    "preferred": {"affinity": {"nodeAffinity": {make.PREFERRED: [{"preference": ABSENT}]}}},
}


@pytest.mark.parametrize("fields", TOO_MUCH.values(), ids=TOO_MUCH)
def test_a_pod_with_too_many_rules_waits_and_the_others_start(fields):
    view = listed([make.host("a"), pod("odd", **fields), pod("plain")]).view()
    assert {each.job.key: each.wait.reason for each in view.blocked} == {"odd": Reason.OVER_LIMIT}
    assert [each.job.key for each in decide(view.snapshot, Policy()).admissions] == ["plain"]


def test_a_planned_place_that_is_ruled_out_for_a_while_is_not_sold():
    cache = listed([make.host("a", cpu=1), pod("first")])
    cache.assume(decide(cache.view().snapshot, Policy()).admissions)
    put(cache, make.host("a", cpu=1, taints=[{"key": "brief", "effect": "NoSchedule"}]), 2)
    for item in (make.host("b", cpu=1), pod("second", tolerations=[{"operator": "Exists"}])):
        put(cache, item)
    assert decide(cache.view().snapshot, Policy()).admissions == []


def test_a_misplaced_pod_that_binds_on_plan_starts_a_round():
    cache = listed([make.host("a", cpu=1), first := pod("first")])
    admitted = started_on(first, "a")
    put(cache, admitted | {"spec": admitted["spec"] | {"nodeName": ""}}, 2)
    put(cache, make.host("a", cpu=1, unschedulable=True), 2)
    for item in (make.host("b", cpu=1), pod("second")):
        put(cache, item)
    assert decide(cache.view().snapshot, Policy()).admissions == []
    revision = cache.revision
    put(cache, admitted, 3)
    assert cache.revision > revision
    assert [each.nodes for each in decide(cache.view().snapshot, Policy()).admissions] == [("b",)]
