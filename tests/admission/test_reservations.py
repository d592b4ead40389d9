"""Who gets nodes drained, when, and for how much idle room."""

import math
from itertools import permutations

import numpy as np
import pytest
from msgspec.structs import replace

from caei.admission.model.allowance import Allowance
from caei.admission.model.jobs import Job, Shape, Via
from caei.admission.model.memory import Memory
from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.simulator.replay import policies, replay
from caei.simulator.workload import Submission, Workload
from tests.support.builders import (
    DAY,
    HOST_PORT,
    HOUR,
    amounts,
    decided,
    job,
    node,
    occupied,
    reserved,
    reserving,
    running,
    shape,
    snapshot,
    started,
)

NOW = 100 * DAY
NODES = [node(name, gpu=8) for name in "abc"]
BIG, SMALL = job("big", gpu=8, created=NOW - 8 * DAY), job("small", gpu=1, created=NOW)


def aged(**ages):
    """On each node, so many GPUs that have run for so long."""
    return [running(name, name, gpu, NOW - age) for name, (gpu, age) in ages.items()]


HALF_FULL = aged(a=(4, 60), b=(4, 60), c=(4, 60))


def play(busy, jobs, policy=None, nodes=NODES, **fields):
    return decided(occupied(nodes, busy, jobs, **{"now": NOW, **fields}), policy or Policy())


def test_only_a_job_that_has_been_overtaken_gets_the_closest_node():
    busy = aged(a=(6, 60), b=(3, 60), c=(7, 60))
    assert reserved(play(busy, [BIG])) == {}
    assert reserved(play(busy, [BIG, replace(SMALL, created=0)])) == {}
    assert play(busy, [BIG, SMALL]).waiting["big"].message == "b is being kept for it"


def test_the_node_with_young_jobs_is_reserved_though_it_is_fuller():
    busy = aged(a=(1, 9 * DAY), b=(7, 60), c=(1, 9 * DAY))
    assert reserved(play(busy, [BIG, SMALL])) == {"big": ["b"]}


def test_no_node_is_kept_that_a_service_will_never_leave():
    used, jobs = {"a": amounts(1), "b": amounts(2)}, [job("big", 8), job("small", 1)]
    before = snapshot([node("a", 8), node("b", 8)], jobs, used, {"a": amounts(1)}, now=HOUR)
    assert reserved(decide(before, Policy())) == {"big": ["b"]}


@pytest.mark.parametrize(
    ("age", "nodes", "settings", "due"),
    [
        (60, 3, {}, 900),
        (600, 3, {"reserve_after": 5}, 5),
        (900 + DAY, 100, {}, 0.4 * DAY),
        (900 + HOUR, 2, {}, 5 * HOUR),
        (50 * DAY, 100, {}, 7 * DAY),
        (50 * DAY, 2, {}, 35 * DAY),
        (50 * DAY, 3, {"reserve_within": 0}, 900),
    ],
)
def test_the_older_the_running_jobs_and_the_wider_the_job_the_longer_it_waits(
    age, nodes, settings, due
):
    nodes = [node(f"n{n}", gpu=8) for n in range(nodes)]
    busy = [running(each.name, [each.name], 4, NOW - age) for each in nodes]
    for waited in (due - 1, due + 1):
        jobs = [replace(BIG, created=NOW - waited), SMALL]
        assert bool(reserved(play(busy, jobs, Policy(**settings), nodes))) == (waited > due)


@pytest.mark.parametrize(("fraction", "count"), [(0, 1), (0.03, 1), (0.7, 2), (1, 3)])
def test_the_first_in_line_always_gets_its_nodes_and_others_up_to_the_fraction(fraction, count):
    jobs = [*(replace(BIG, key=f"big{n}") for n in range(5)), SMALL]
    assert len(reserved(play(HALF_FULL, jobs, Policy(reserve_fraction=fraction)))) == count


def test_only_a_higher_priority_takes_a_reservation_away():
    for priority, holder in ((0, "big"), (1, "rival")):
        jobs = [BIG, replace(BIG, key="rival", created=0, priority=priority), SMALL]
        assert list(reserved(play(HALF_FULL, jobs, memory=reserving(BIG, "a")))) == [holder]


def test_a_reservation_on_a_vanished_node_is_replaced_at_once():
    assert reserved(play(HALF_FULL, [BIG], memory=reserving(BIG, "gone"))) == {"big": ["a"]}


def test_a_holder_starts_wherever_it_fits_first_and_its_room_is_sold_in_the_same_round():
    jobs = [BIG, *(replace(SMALL, key=f"s{n}") for n in range(9))]
    decision = play(aged(a=(4, 60), c=(8, 60)), jobs, memory=reserving(BIG, "a"))
    assert (decision.admissions[0].nodes, len(decision.admissions)) == (("b",), 5)


@pytest.mark.parametrize(("age", "chosen"), [(9 * DAY, "b"), (3 * HOUR, "a")])
def test_at_the_end_of_its_term_a_reservation_leaves_a_job_that_runs_on_and_on(age, chosen):
    busy = aged(a=(1, age), b=(7, 60), c=(8, 60))
    assert reserved(play(busy, [BIG], memory=reserving(BIG, "a", end=NOW + 1))) == {"big": ["a"]}
    assert reserved(play(busy, [BIG], memory=reserving(BIG, "a", end=NOW))) == {"big": [chosen]}


def test_two_holders_whose_rules_clash_do_not_keep_each_other_out():
    pods = (Shape(amounts(gpu=4), pod_rules=HOST_PORT),)
    first, second = replace(BIG, key="first", pods=pods), replace(BIG, key="second", pods=pods)
    memory = Memory(reserving(first, "a").holds + reserving(second, "a").holds)
    assert started(play([], [first, second], nodes=NODES[:1], memory=memory)) == {"first"}


def test_a_reservation_that_an_earlier_release_made_on_two_sets_of_nodes_keeps_both():
    memory = Memory(reserving(BIG, "a").holds + reserving(BIG, "b").holds)
    decision = play(HALF_FULL, [BIG, job("half", gpu=4, pods=2)], memory=memory)
    assert (reserved(decision), started(decision)) == ({"big": ["a", "b"]}, set())


def balance_after(seconds, jobs):
    """Of the 24 GPUs, the 4 on node a are kept idle."""
    busy, memory = aged(a=(4, 60), b=(8, 60), c=(8, 60)), reserving(BIG, "a")
    allowance = play(busy, [BIG, *jobs], memory=memory).memory.allowance
    return allowance.balance_after(seconds) if allowance else 0.01 * DAY


@pytest.mark.parametrize(("gpus", "charged"), [([], 0), ([5], 0), ([1], 1), ([2] * 9, 4)])
def test_only_idle_room_that_a_waiting_job_could_have_used_is_charged(gpus, charged):
    jobs = [job(f"j{n}", gpu=each, created=NOW) for n, each in enumerate(gpus)]
    spent = max(0, 1000 * (charged / 24 - 0.01))
    assert balance_after(1000, jobs) == pytest.approx(0.01 * DAY - spent)


def overdrawn(before, nodes, until):
    """A snapshot in which these nodes' allowance is back at 0 only at some time."""
    idle = Allowance.full(before.node_set, 0).charging(np.array(nodes), 1.01)
    seconds = 0.01 * (DAY + until) / 1.01
    return replace(
        before, memory=replace(before.memory, allowance=idle.at(seconds, before.node_set))
    )


def test_no_reservation_is_made_until_the_allowance_has_refilled_but_one_that_stands_goes_on():
    before = occupied(NODES, HALF_FULL, [BIG, SMALL], now=NOW)
    assert reserved(decide(overdrawn(before, [True] * 3, NOW + 9), Policy())) == {}
    assert reserved(decide(overdrawn(before, [True] * 3, NOW - 9), Policy())) != {}
    holding = replace(before, memory=reserving(BIG, "a", end=NOW))
    assert reserved(decide(overdrawn(holding, [True] * 3, NOW + 9), Policy())) != {}


def test_a_pool_that_has_overdrawn_its_allowance_leaves_another_pool_its_own():
    nodes = [node(name, gpu=8, pool=name) for name in "ab"]
    jobs = [job(f"{k}{n}", gpu=n, on={"pool": k}, created=-n) for k in "ab" for n in (8, 1)]
    before = occupied(nodes, HALF_FULL[:2], jobs, now=NOW)
    decision = decide(overdrawn(before, [True, False], 2 * NOW), Policy(reserve_fraction=1))
    assert reserved(decision) == {"b8": ["b"]}


@pytest.mark.parametrize(
    ("waited", "holds", "winner"),
    [(HOUR, 0, "big"), (HOUR, 1, "big"), (60, 0, "small"), (HOUR, 8, "small")],
)
def test_a_job_that_is_larger_than_all_its_tenant_holds_gets_a_head_start(waited, holds, winner):
    busy = [
        running("own", "a", holds, NOW, "big"),
        running("x", "a", 8 - holds, NOW),
        *aged(b=(8, 9)),
    ]
    jobs = [replace(BIG, tenant="big", created=NOW - waited), SMALL]
    (admission,) = play(busy, jobs, Policy("tenant")).admissions
    assert (admission.job.key, admission.via is Via.RESERVATION) == (winner, winner == "big")


def test_among_overdue_jobs_the_tenants_take_turns():
    flood = [job(f"f{n}", gpu=1, tenant="flood", created=n) for n in range(99)]
    jobs = [*flood, *(job(f"m{n}", gpu=1, tenant="modest", created=999) for n in range(99))]
    assert started(play([], jobs)) == {f"{each}{n}" for each in "fm" for n in range(12)}


@pytest.mark.parametrize("policy", ["caei-job", "caei-tenant"])
def test_no_job_starves_among_jobs_that_run_for_weeks(policy):
    """One of the stream arrives whenever one ends, so no node ever drains by itself.

    A job that is a third of the cluster waits 10/3 times `reserveWithin`, and then for the drain.
    """
    stream = [job(f"s{n}", gpu=1, tenant="stream", created=n * DAY) for n in range(200)]
    submissions = [Submission(each, 24 * DAY) for each in stream]
    submissions.append(Submission(job("big", gpu=8, tenant="big", created=30 * DAY), DAY))
    workload, settings = Workload(NODES, submissions), Policy(overdue_after=math.inf)
    assert replay(workload, policies(settings)[policy], HOUR).starts["big"] < (30 + 25 + 24) * DAY
    assert replay(workload, policies(settings)["backfill"], HOUR).starts["big"] > 199 * DAY


@pytest.mark.parametrize("policy", ["caei-job", "caei-tenant"])
def test_a_job_that_runs_for_months_does_not_keep_a_reserved_cluster_idle(policy):
    """The whole-node job is overtaken by one that stays. Small ones keep arriving."""
    small = [job(f"s{n}", gpu=1, tenant="small", created=n * HOUR) for n in range(200)]
    submissions = [Submission(each, 1.5 * HOUR) for each in small[:20]]
    submissions += [Submission(each, 60) for each in small[20:]]
    submissions.append(Submission(job("whole", gpu=8, tenant="big", created=1), 60))
    submissions.append(Submission(job("stays", gpu=1, tenant="big", created=950), 90 * DAY))
    result = replay(Workload(NODES[:1], submissions), policies(Policy())[policy], 60)
    assert HOUR < max(result.waits(lambda each: each.tenant == "small")) < DAY
    assert "whole" in result.starts


def test_a_young_job_for_which_a_drain_does_not_pay_leaves_an_old_one_its_turn():
    young = replace(BIG, key="young", tenant="poor", created=NOW - HOUR)
    jobs = [replace(BIG, tenant="hog"), young, replace(SMALL, tenant="hog")]
    busy = aged(a=(4, 2 * HOUR), b=(4, 2 * HOUR), c=(4, 2 * HOUR))
    assert list(reserved(play(busy, jobs, Policy("tenant")))) == ["big"]


def test_a_late_gang_that_needs_more_than_the_fraction_lets_no_younger_job_go_before():
    holder, young = (job(key, gpu=8, created=NOW - DAY) for key in ("holder", "young"))
    jobs = [replace(BIG, pods=BIG.pods * 2), holder, young, SMALL]
    memory, policy = reserving(holder, "a", end=NOW + 9), Policy(reserve_fraction=0.7)
    assert list(reserved(play(HALF_FULL, jobs, policy, memory=memory))) == ["holder"]
    assert list(reserved(play(HALF_FULL, [jobs[0], young, SMALL], policy))) == ["big"]


@pytest.mark.parametrize(("tenant", "count"), [("other", 2), ("parked", 1)])
def test_a_reservation_that_is_stuck_on_one_node_holds_up_no_other_tenant(tenant, count):
    nodes = [node(name, gpu=8, host=name) for name in "abc"]
    parked = job("parked", gpu=8, on={"host": "a"}, tenant="parked")
    jobs, memory = [parked, replace(BIG, tenant=tenant), SMALL], reserving(parked, "a", end=NOW + 9)
    assert len(reserved(play(HALF_FULL, jobs, nodes=nodes, memory=memory))) == count


def test_one_nodes_debt_does_not_stop_a_job_that_can_run_anywhere():
    before = occupied(NODES, HALF_FULL, [BIG, SMALL], now=NOW)
    assert reserved(decide(overdrawn(before, [True, False, False], 2 * NOW), Policy())) != {}


@pytest.mark.parametrize("order", [*permutations(range(2))])
def test_a_gang_is_charged_in_each_pool_whichever_pod_comes_first(order):
    nodes = [node("a", gpu=8, pool="gpu"), node("b", 8, pool="cpu")]
    pods = shape(gpu=8, pool="gpu"), shape(1, pool="cpu")
    gang = Job("gang", tuple(pods[n] for n in order))
    memory = reserving(gang, *("ab"[n] for n in order), end=NOW + 9)
    allowance = play(HALF_FULL[:1], [gang, SMALL], nodes=nodes, memory=memory).memory.allowance
    assert allowance.balance_after(DAY) < 0


def test_the_rest_of_a_gang_keeps_its_room_from_a_higher_priority_but_not_for_ever():
    rest, urgent = replace(BIG, resumes=True, created=NOW), replace(SMALL, priority=9)
    memory = reserving(rest, "a", end=NOW + 9)
    before = occupied(NODES[:1], HALF_FULL[:1], [rest, urgent], now=NOW, memory=memory)
    assert started(decide(before, Policy())) == set()
    assert reserved(decide(overdrawn(before, [True], NOW + 30 * DAY), Policy())) == {}


@pytest.mark.parametrize(("waited", "gpus", "count"), [(8, 0, 1), (6, 0, 0), (8, 8, 0)])
def test_what_a_tenant_holds_of_other_goods_does_not_starve_its_job(waited, gpus, count):
    nodes, big = [*NODES, node("d", 64, gpu=gpus)], replace(BIG, created=NOW - waited * DAY)
    elsewhere = replace(running("etl", "d", 0, NOW, "lab"), pods=(shape(64, gpu=gpus),))
    jobs = [replace(big, tenant="lab"), SMALL]
    assert len(reserved(play([*HALF_FULL, elsewhere], jobs, Policy("tenant"), nodes))) == count
