import random

import pytest
from msgspec.structs import replace

from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.devices.goods import BEING_JUDGED, NO_PLACE
from caei.kube.cache.devices.inventory import MAX_NODE_DEVICES
from caei.kube.cache.devices.wishes import MAX_BUNDLES, MAX_WISHES
from caei.kube.names import LIMIT
from caei.kube.objects.devices import sandbox
from caei.simulator.workload import GPU
from tests.support.devices import Driver, asking, claim, device, gpus, partitioned, using
from tests.support.manifests import named, pod
from tests.support.scenario import put, started_on, store_of

DRA = Driver("test")


def cache_of(items, **options):
    cache = ClusterCache(**options)
    for store in cache.devices.values():
        store.keep(set())
    for each in items:
        put(cache, each)
    return cache


def in_team(item):
    item["metadata"]["namespace"] = "team"
    return item


def test_a_selector_is_evaluated_once_for_each_distinct_device(monkeypatch):
    devices, evaluate = [], sandbox.evaluate
    monkeypatch.setattr(
        sandbox, "evaluate", lambda e, some: devices.extend(some) or evaluate(e, some)
    )
    hosts = [each for n in range(20) for each in DRA.host(f"n{n}", gpus(4, numa=n % 2))]
    cache = cache_of([*DRA.classes()[:1], *hosts])
    for n in range(10):
        put(
            cache,
            in_team(claim(f"c{n}", asking(DRA.gpu, 1 + n % 2, f"{DRA.attribute('numa')} == 1"))),
        )
        put(cache, in_team(pod(f"p{n}", **using(f"c{n}"))))
        assert len(decide(cache.view().snapshot, Policy()).admissions) == n + 1
    assert len(devices) == 2


def claiming(cache, name, *requests, namespace="team", **fields):
    """Add a pod with a claim of its own."""
    for each in (claim(name, *requests), pod(name, **using(name), **fields)):
        each["metadata"]["namespace"] = namespace
        put(cache, each)


def waits(cache):
    return {job.key: wait for job, wait in cache.view().blocked}


def test_claims_past_the_limit_wait_until_there_are_fewer_and_no_other_tenants_do():
    cache = cache_of([*DRA.classes(), *DRA.host("a", gpus(1))])
    for n in range(MAX_WISHES + 1):
        claiming(cache, last := f"p{n}", asking(DRA.gpu, 1, f"{n} >= 0"))
    assert waits(cache) == {last: NO_PLACE}
    claiming(cache, "theirs", asking(DRA.gpu, 1, "true"), namespace="other")
    assert waits(cache) == {last: NO_PLACE, f"p{MAX_WISHES - 1}": NO_PLACE}
    cache.pods.drop("p0")
    cache.pods.drop("p1")
    assert waits(cache) == {}


def naming(number):
    return asking(DRA.gpu, 1, f"{DRA.attribute('index')} == {number}")


def numbered(count):
    return DRA.host("a", [device(f"gpu-{n}", index=n) for n in range(count)])


def test_neither_a_gang_nor_a_tenant_waits_for_a_place_that_will_never_come():
    cache, size = cache_of([*DRA.classes()[:1], *numbered(60)]), MAX_BUNDLES + 1
    for n in range(size):
        claiming(cache, f"p{n}", naming(n), namespace=f"t{n}")
    keys = {"labels": {"caei.dev/gang": "g", "caei.dev/gang-size": str(size)}}
    for n in range(size):
        claiming(cache, f"m{n}", naming(size + n), **keys)
    assert waits(cache) == {}
    assert sum(job.demand[GPU] for job in cache.view().snapshot.jobs) == 2 * size


def judged(cache):
    """Let the judge of a live cache answer what it has been asked so far."""
    judge = cache._resolver.devices.goods.matcher.judge
    while judge._tasks:
        cache.judge()


def test_slices_that_keep_changing_neither_hold_a_claim_up_nor_lower_its_charge():
    cache = cache_of([*DRA.classes()[:1], *DRA.host("a", gpus(2))], is_live=True)
    claiming(cache, "p", asking(DRA.gpu, "All", LARGE))
    assert waits(cache) == {"p": BEING_JUDGED}
    for generation in range(2, 6):
        judged(cache)
        for each in (*DRA.host("b", gpus(8)), *DRA.slices("a", gpus(2), generation)):
            put(cache, each)
        (job,) = cache.view().snapshot.jobs
    assert job.charge[GPU] == 8


def test_a_selector_that_another_tenant_asked_for_first_is_judged_in_its_own_turn():
    cache = cache_of([*DRA.classes()[:1], *DRA.host("a", gpus(2))], is_live=True)
    for n in range(3):
        claiming(cache, f"slow{n}", asking(DRA.gpu, 1, f"{SLOW} || {n} < 0"))
    claiming(cache, "z", asking(DRA.gpu, 1, LARGE))
    cache.view()
    claiming(cache, "theirs", asking(DRA.gpu, 1, LARGE), namespace="other")
    while "theirs" in waits(cache):
        cache.judge()
    assert "slow2" in waits(cache)


TEN = str(list(range(10)))
SLOW = (
    f"{TEN}.all(a, {TEN}.all(b, {TEN}.all(c, !'abc'.matches('(.{{0,9}}a){{1,99}}x' + string(c)))))"
)
ENDLESS = "".join(f"{TEN}.all(v{n}, " for n in range(5)) + "true" + ")" * 5
LARGE = f"device.capacity['{DRA.name}'].memory == quantity('80Gi')"
WORN = {"tolerations": [{"key": "worn", "operator": "Exists"}]}
MOST = {
    "one": ([asking(DRA.gpu)], 1),
    "a selector": ([asking(DRA.gpu, 2, LARGE)], 2),
    "an unknown function": ([asking(DRA.gpu, 2, "!isURL('a')")], 2),
    "a slow selector": ([asking(DRA.gpu, 2, SLOW)], 2),
    "too many iterations": ([asking(DRA.gpu, 2, ENDLESS)], 2),
    "all of the largest node": ([asking(DRA.gpu, "All", **WORN)], 8),
    "all that a failing selector could match": ([asking(DRA.gpu, "All", "!isURL('a')")], 8),
    "the largest alternative": ([[asking(DRA.gpu, 3), asking(DRA.gpu, 1)]], 3),
    "a class with the same devices": ([asking(DRA.any, 3)], 3),
    "a class with other devices": ([DRA.profile("half")], 0),
    "tainted ones": ([asking(DRA.gpu, 2, **WORN)], 2),
    "a part of a capacity": ([asking(DRA.gpu, capacity={"requests": {"memory": "1Gi"}})], 1),
    "too many requests": ([asking(DRA.gpu)] * 17, 17),
    "admin access": ([asking(DRA.gpu, adminAccess=True)], 0),
}


@pytest.mark.parametrize(("requests", "most"), MOST.values(), ids=MOST)
def test_a_claim_is_charged_the_most_gpus_that_it_could_take(requests, most):
    hosts = *DRA.host("a", gpus(4)), *DRA.host("b", gpus(8, taint="worn"))
    cache = cache_of([*DRA.classes(), *hosts, *DRA.host("c", partitioned("g"))])
    claiming(cache, "p", *requests)
    (job,) = cache.view().snapshot.jobs
    assert job.charge.get(GPU, 0) == most


def test_a_selector_that_cannot_be_judged_still_pays_for_its_device():
    cache = cache_of([*DRA.classes(), *DRA.host("a", gpus(1))])
    for name in "pq":
        claiming(cache, name, asking(DRA.gpu, 1, "!isURL('a')"))
    assert len(decide(cache.view().snapshot, Policy()).admissions) == 1


@pytest.mark.parametrize("class_name", [DRA.gpu, DRA.any])
def test_a_pod_is_charged_in_every_state_from_its_admission_on(class_name):
    def charged():
        usage = cache.view().snapshot.usage
        assert usage.used.get("a", {}).get(GPU, 0) <= 1
        return usage.by_namespace["team"].get(GPU)

    cache = cache_of([*DRA.classes(), *DRA.host("a", gpus(2))])
    its, waiting = in_team(claim("c", asking(class_name))), in_team(pod("p", **using("c")))
    put(cache, its)
    put(cache, waiting)
    cache.assume(decide(cache.view().snapshot, Policy()).admissions)
    assert charged() == 1
    bound = started_on(waiting, "a")
    unbound = bound | {"spec": bound["spec"] | {"nodeName": ""}}
    put(cache, unbound, 2)
    assert charged() == 1
    refusal = {"conditions": [{"type": "PodScheduled", "reason": "Unschedulable"}]}
    put(cache, unbound | {"status": refusal}, 3)
    cache.expire(0)
    cache.expire(9999)
    assert (len(cache.view().stuck), charged()) == (1, 1)
    result = {"request": "r0", "driver": DRA.name, "pool": "a", "device": "gpu-0"}
    put(cache, its | {"status": {"allocation": {"devices": {"results": [result]}}}}, 4)
    assert charged() == 1
    put(cache, bound, 5)
    assert charged() == 1


def test_a_limit_may_name_the_class_and_holds_where_claims_cannot_be_read():
    limit = {"annotations": {LIMIT: f"deviceclass.resource.kubernetes.io/{DRA.gpu}=1"}}
    team = named("v1", "Namespace", "team") | {"metadata": {"name": "team", **limit}}
    cache = cache_of([team, *DRA.classes(), *DRA.host("a", gpus(4))])
    for name in "pq":
        claiming(cache, name, asking(DRA.gpu))
    assert len(decide(cache.view().snapshot, Policy()).admissions) == 1
    cache.devices["ResourceClaim"].lose()
    assert ["cannot keep to" in wait.message for wait in waits(cache).values()] == [True, True]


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
