import random

import pytest
from msgspec.structs import replace

from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.devices.goods import MAX_WISHES
from caei.kube.cache.devices.inventory import MAX_NODE_DEVICES
from caei.kube.objects.devices.selectors import Selector
from tests.support.devices import Driver, asking, claim, gpus, partitioned, using
from tests.support.manifests import pod
from tests.support.scenario import put, started_on, store_of

DRA = Driver("test")


def cache_of(items):
    cache = ClusterCache()
    for store in cache.devices.values():
        store.keep(set())
    for each in items:
        put(cache, each)
    return cache


def in_team(item):
    item["metadata"]["namespace"] = "team"
    return item


def test_a_selector_is_evaluated_once_for_each_distinct_device(monkeypatch):
    calls, evaluate = [], Selector._evaluate
    monkeypatch.setattr(Selector, "_evaluate", lambda *a: calls.append(a) or evaluate(*a))
    hosts = [each for n in range(20) for each in DRA.host(f"n{n}", gpus(4, numa=n % 2))]
    cache = cache_of([*DRA.classes()[:1], *hosts])
    for n in range(10):
        put(
            cache,
            in_team(claim(f"c{n}", asking(DRA.gpu, 1 + n % 2, f"{DRA.attribute('numa')} == 1"))),
        )
        put(cache, in_team(pod(f"p{n}", **using(f"c{n}"))))
        assert len(decide(cache.view().snapshot, Policy()).admissions) == n + 1
    assert len(calls) == 1 + 2  # the class reads only the driver


def test_claims_past_the_limit_are_left_to_kube_scheduler_until_there_are_fewer():
    cache = cache_of([*DRA.classes(), *DRA.host("a", gpus(1))])
    for n in range(MAX_WISHES + 1):
        put(cache, in_team(claim(f"c{n}", asking(DRA.gpu, 1, f"{n} >= 0"))))
        put(cache, in_team(pod(last := f"p{n}", **using(f"c{n}"))))
    cache.view()
    assert "unlike device claims" in cache.pending_pod(last).devices.unjudged
    cache.pods.drop("p0")
    cache.view()
    assert not cache.pending_pod(last).devices.unjudged


def _random_object(rng):
    name, host = str(rng.randrange(5)), rng.choice("ab")
    match rng.randrange(6):
        case 0:
            return rng.choice(DRA.classes(rng.choice(["nvidia.com/gpu", None])))
        case 1:
            devices = rng.choice([gpus(3), partitioned("gpu-0"), gpus(2, taint="worn")])
            return rng.choice(DRA.host(host, devices) + DRA.slices(host, devices, 2))
        case 2 | 3:
            made = claim(
                name, rng.choice([asking(DRA.gpu), asking(DRA.any, 2), DRA.profile("half")])
            )
            result = {
                "request": "r0",
                "driver": DRA.name,
                "pool": host,
                "device": f"gpu-{rng.randrange(3)}",
            }
            status = {"allocation": {"devices": {"results": [result]}}}
            return in_team(made | {"status": rng.choice([{}, status])})
    made = in_team(pod(f"p{name}", **rng.choice([{"gpu": 1}, using(str(rng.randrange(5)))])))
    return rng.choice([made, started_on(made, host)])


def _seen(cache):
    view = cache.view()
    snapshot, jobs = view.snapshot, sorted((j.key, j.pods) for j in view.snapshot.jobs)
    usage = replace(snapshot.usage, running={}), {job.key: wait for job, wait in view.blocked}
    return snapshot.node_set.nodes, jobs, usage


@pytest.mark.parametrize("seed", range(25))
def test_after_any_events_the_cache_equals_one_built_from_a_list(seed):
    rng, objects = random.Random(seed), {}
    start = [*DRA.classes(), *DRA.host("a", gpus(3)), *DRA.host("b", partitioned("gpu-0"))]
    cache = cache_of([])
    for version, item in enumerate([*start, *(_random_object(rng) for _ in range(60))], 1):
        key, meta = (item["kind"], item["metadata"]["name"]), item["metadata"]
        store = store_of(cache, item["kind"])[0]
        if objects.pop(key, None) and (is_pod := item["kind"] == "Pod") | (rng.random() < 0.2):
            store.drop(
                meta["name"] if is_pod or "namespace" not in meta else f"team/{meta['name']}"
            )
        else:
            put(cache, objects.setdefault(key, item), version)
        if version % 3 == 0:
            assert _seen(cache) == _seen(cache_of(objects.values()))
            assert decide(cache.view().snapshot, Policy()).faults == []


@pytest.mark.parametrize("excess", [0, 3])
def test_a_nodes_devices_count_up_to_the_limit(caplog, excess):
    cache = cache_of([*DRA.classes()[:1], *DRA.host("a", gpus(MAX_NODE_DEVICES + excess))])
    assert cache.view().snapshot.node_set.total["nvidia.com/gpu"] == MAX_NODE_DEVICES
    assert ("node 'a' has more than 2048 devices: 3 of" in caplog.text) is bool(excess)
    assert len(caplog.records) == bool(excess)
