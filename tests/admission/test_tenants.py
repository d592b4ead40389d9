"""No tenant can use up what a round has only so much of."""

from fractions import Fraction

import pytest
from msgspec.structs import replace

from caei.admission.model.constraints import Constraints
from caei.admission.model.jobs import Job, Shape
from caei.admission.model.pod_rules import Avoid, Mark, PodRules, Role
from caei.admission.model.ration import Ration
from caei.admission.model.snapshot import Policy
from caei.admission.model.waits import Reason
from caei.admission.outlook.order import asking_for_nodes, lacking_nodes
from caei.admission.reasons import OUT_OF_STEPS
from caei.simulator.workload import GPU
from tests.support.builders import (
    NOW,
    amounts,
    decided,
    job,
    node,
    occupied,
    running,
    shape,
    snapshot,
    started,
)

both_incomes = pytest.mark.parametrize("incomes", ["job", "tenant"])
DRIVER = Shape(amounts(cpu=2), Constraints(driver_share=0.25))


def driver(key, tenant):
    return replace(job(key, tenant=tenant, namespace=tenant), pods=(DRIVER,))


def test_a_ration_keeps_each_tenants_part_and_has_an_end():
    ration = Ration(8, lambda tenant: 0.25)
    ration.spend("hog", ration.left("hog"))
    assert (ration.left("hog"), ration.left("other")) == (0, 2)
    for tenant in "abcdefgh":
        assert ration.left(tenant) == 2
        ration.spend(tenant, ration.left(tenant))
    assert ration.left("other") == 0


@both_incomes
def test_the_next_drivers_place_goes_to_the_tenant_that_has_none(incomes):
    holds = [replace(running(f"r{n}", "a", 0, 0), pods=(DRIVER,)) for n in range(3)]
    waiting = [*(driver(f"d{n}", "hog") for n in range(16)), driver("theirs", "other")]
    before = occupied([node("a", cpu=32)], holds, waiting)
    assert started(decided(before, Policy(incomes))) == {"theirs"}


@both_incomes
@pytest.mark.parametrize(("limit", "drivers"), [(12, 1), (16, 2), (2, 1)])
def test_drivers_leave_room_under_a_limit_for_their_executors(incomes, limit, drivers):
    waiting = [driver(f"d{n}", "t") for n in range(9)]
    before = snapshot([node("a", cpu=400)], waiting, limits={"t": {"cpu": limit}})
    decision = decided(before, Policy(incomes))
    assert len(started(decision)) == drivers
    assert decision.waiting["d8"].reason is Reason.DRIVER_LIMIT


@both_incomes
def test_drivers_at_their_limit_take_no_places_from_others(incomes):
    held = replace(running("r", "a", 0, 0, "capped", namespace="capped"), pods=(shape(cpu=99),))
    waiting = [*(driver(f"d{n}", "capped") for n in range(9)), driver("theirs", "other")]
    limits, weights = {"capped": {"cpu": 99}}, {"capped": Fraction(1000)}
    nodes = [node("a", cpu=99), node("b", cpu=8, own="x")]
    small = Shape(DRIVER.demand, Constraints((("own", "x"),), driver_share=0.25))
    waiting = [replace(each, pods=(small,)) for each in waiting]
    before = occupied(nodes, [held], waiting, limits=limits, weights=weights)
    assert started(decided(before, Policy(incomes))) == {"theirs"}


def hopeless_gang(number, pods=12):
    """Unlike pods that each need a zone to themselves, and one zone too few."""
    mark = Mark(Role.CONFLICT, f"g{number}")
    rules = PodRules((mark,), (Avoid("its anti-affinity", mark, "zone"),))
    shapes = tuple(Shape(amounts(cpu=1 + number + n), None, rules) for n in range(pods))
    return Job(f"hog-{number}", shapes, "hog", created=-1)


@both_incomes
def test_a_tenants_hard_gangs_leave_another_its_search(incomes):
    nodes = [node(f"n{n}", cpu=100 + n, zone=f"z{n % 11}") for n in range(22)]
    nodes += [node(name, gpu=10) for name in "ab"]
    # Largest first does not pack these: 5, 3, 2 and 4, 4, 2 does.
    theirs = Job("theirs", tuple(shape(gpu=n) for n in (5, 4, 4, 3, 2, 2)), "other")
    decision = decided(snapshot(nodes, [*map(hopeless_gang, range(12)), theirs]), Policy(incomes))
    assert started(decision) == {"theirs"}
    assert decision.waiting["hog-11"] == OUT_OF_STEPS


def test_failed_searches_for_victims_leave_another_tenant_its_own():
    nodes = [node("a", gpu=8), *(node(f"n{n}", gpu=8, own=str(n)) for n in range(20))]
    safe = [running(f"s{n}", [f"n{n}"], 8, 0, is_preemptible=False) for n in range(20)]
    hopeless = [job(f"h{n}", gpu=8, on={"own": str(n)}, tenant="x", priority=9) for n in range(20)]
    waiting = [*hopeless, job("theirs", gpu=8, tenant="other", priority=1)]
    before = occupied(nodes, [*safe, running("victim", "a", 8, NOW)], waiting, now=NOW)
    decision = decided(before, Policy(preemption=True))
    assert [each.job.key for each in decision.preemptions] == ["theirs"]
    assert len(decision.memory.next_search) == 8


@both_incomes
@pytest.mark.parametrize("cores", [10_000, 900], ids=["all fit", "contended"])
def test_a_burst_does_not_keep_another_tenant_from_the_writers(incomes, cores):
    waiting = [*(job(f"j{n}", cpu=2, tenant="hog") for n in range(999)), job("theirs", cpu=1)]
    before = snapshot([node("a", cpu=cores)], waiting, max_starts=4)
    assert started(decided(before, Policy(incomes))) == {"j0", "j1", "j2", "theirs"}


def asking(waiting, most, already=(), timeouts=None, **fields):
    before, policy = snapshot([node("a", gpu=1)], waiting, scarcity={GPU: 1}, **fields), Policy()
    waits = lacking_nodes(decided(before, policy))
    return [j.key for j in asking_for_nodes(waits, already, timeouts or {}, most, before, policy)]


def test_tenants_share_the_pods_that_may_ask_for_nodes_by_weight():
    waiting = [job(f"{name}{n}", gpu=2, tenant=name) for name in "ab" for n in range(20)]
    found = asking(waiting, 8, {f"a{n}" for n in range(10, 18)}, weights={"b": Fraction(3)})
    assert set(found) == {"a10", "a11", *(f"b{n}" for n in range(6))}


def test_a_gang_asks_whole_and_leaves_others_their_part():
    waiting = [job("gang", gpu=2, pods=99, tenant="a"), job("more", gpu=2, pods=100, tenant="a")]
    assert asking(waiting, 10) == ["gang"]
    assert asking([*waiting, job("theirs", gpu=2, tenant="b")], 10)[:2] == ["theirs", "gang"]


def test_with_too_few_places_a_tenant_that_has_timed_out_gives_way():
    waiting = [job(name, gpu=2, tenant=name) for name in "ab"]
    assert (asking(waiting, 1), asking(waiting, 1, timeouts={"a": 1})) == (["a"], ["b"])
