"""A job that may preempt is not thwarted by what happens beside it, nor takes what is not due."""

import pytest
from msgspec.structs import replace

from caei.admission.model.constraints import Requirement, Term
from caei.admission.model.jobs import Shape
from caei.admission.model.pod_rules import PodRules
from caei.admission.model.snapshot import Policy
from tests.support.builders import (
    GPU,
    POD_RULES,
    amounts,
    decided,
    job,
    node,
    occupied,
    reserving,
    running,
    shape,
    started,
    stopped,
)

BY_TENANT, NOW, WEEK = Policy("tenant", preemption=True), 1_000_000, 7 * 86400
NODES = [node(name, 8, gpu=8) for name in "abcd"]


def play(jobs, waiting, nodes=NODES, policy=BY_TENANT, **fields):
    return decided(occupied(nodes, jobs, waiting, **{"now": NOW, **fields}), policy)


def ours(key, gpu=0, **fields):
    return job(key, gpu=gpu, **{"tenant": "new", "created": NOW, **fields})


def halves(names="abcd", **fields):
    """The hog has two jobs on each node, and those on the first are the youngest."""
    return [
        running(f"{name}{half}", name, 4, NOW - 60 - age, **fields)
        for age, name in enumerate(names)
        for half in (1, 2)
    ]


def test_a_victim_that_ends_by_itself_leaves_the_winner_to_stop_the_other():
    first = play(halves(), waiting := [ours("new", 8)])
    assert stopped(first) == {"a1", "a2"}
    assert stopped(play(halves()[1:], waiting, memory=first.memory)) == {"a2"}


def test_for_each_victim_that_never_ends_the_winner_waits_twice_as_long_to_stop_another():
    jobs, waiting, now, pauses = halves(), [ours("new", 4)], NOW, []
    decision = play(jobs, waiting)
    for _ in range(3):
        [preemption], victims = decision.preemptions, stopped(decision)
        going = {"gone_by": (now := preemption.deadline), "stopped_for": "new"}
        jobs = [replace(each, **going) if each.key in victims else each for each in jobs]
        missed = play(jobs, waiting, memory=decision.memory, now=now)
        assert (stopped(missed), missed.memory.holds) == (set(), ())
        pauses.append(missed.memory.review_at - now)
        decision = play(jobs, waiting, memory=missed.memory, now=missed.memory.review_at)
        assert len(stopped(decision) - victims) == 1
    assert pauses == [60, 120, 240]


@pytest.mark.parametrize("is_older", [False, True])
def test_a_small_job_that_starts_does_not_hold_up_its_tenants_large_one(is_older):
    decision = play(
        halves(), [ours("small", cpu=1, created=NOW - is_older), ours("large", 8)][::-1]
    )
    assert (started(decision), stopped(decision)) == ({"small"}, {"a1", "a2"})


def test_a_job_that_finds_no_victims_does_not_hold_up_a_smaller_one():
    waiting = [ours("seven", 7, created=NOW - 9), ours("four", 4)]
    decision = play(halves("a"), waiting, NODES[:1])
    assert [each.job.key for each in decision.preemptions] == ["four"]


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_room_won_within_a_namespace_is_not_given_to_a_job_that_prefers_it(incomes):
    nodes = [node("a", gpu=8, zone="a"), node("b", gpu=8, zone="b")]
    low = running("low", "a", 4, NOW - 9, "new", namespace="new")
    wish = PodRules(preferred_nodes=((1, Term((Requirement("zone", "In", ("a",)),))),))
    rival = replace(job("rival", tenant="other"), pods=(Shape(amounts(gpu=4), pod_rules=wish),))
    waiting = [ours("urgent", 8, priority=9, namespace="new"), rival]
    policy = Policy(incomes, preemption=True)
    decision = play(
        [low, running("old", "b", 4, 0)], waiting, nodes, policy, limits={"new": {GPU: 8}}
    )
    assert (stopped(decision), [each.nodes for each in decision.admissions]) == ({"low"}, [("b",)])


@pytest.mark.parametrize(("fast_held", "count"), [(4, 0), (6, 2)])
def test_what_a_tenant_holds_of_nodes_that_nobody_wants_costs_it_none_of_the_others(
    fast_held, count
):
    def holding(tenant, name, kind, count):
        pods = (shape(gpu=1, kind=kind),)
        return [
            replace(running(f"{tenant}{name}{n}", name, 1, NOW - 9, tenant), pods=pods)
            for n in range(count)
        ]

    nodes = [node("f", gpu=8, kind="fast"), node("s", gpu=16, kind="slow")]
    jobs = holding("hog", "f", "fast", fast_held) + holding("hog", "s", "slow", 16)
    jobs += holding("new", "f", "fast", 8 - fast_held)
    waiting = [ours(f"w{n}", 1, on={"kind": "fast"}) for n in range(8)]
    assert len(stopped(play(jobs, waiting, nodes))) == count


def test_room_or_a_victim_that_takes_a_week_to_be_free_counts_for_nothing():
    slow = running("a", "a", 8, NOW - 9, gone_by=NOW + WEEK, grace=WEEK)
    jobs = [slow, running("b", "b", 8, NOW - 9, grace=WEEK), *halves("cd")]
    assert stopped(play(jobs, [ours("new", 8)])) == {"c1", "c2"}


def test_a_winners_spread_does_not_rest_on_a_job_that_has_yet_to_buy_its_room():
    spread = (Shape(amounts(gpu=4), pod_rules=POD_RULES[2]),)
    nodes = [node("a", gpu=4, zone="a"), node("b", gpu=8, zone="b"), node("c", gpu=99, zone="b")]
    jobs = [running("going", "a", 4, 0, gone_by=NOW + 9), running("young", "b", 4, NOW - 9)]
    jobs += [running("old", "c", 99, 0), replace(running("peer", "b", 4, 0, "new"), pods=spread)]
    waiting = [replace(ours(key), pods=spread) for key in ("first", "second")]
    assert stopped(play(jobs, waiting, nodes)) == set()


def test_a_winner_is_not_sold_the_room_that_a_later_winner_gives_back():
    jobs = [running("fixed", "a", 4, NOW, is_preemptible=False), *halves("bc")]
    first, second = ours("first", 4, priority=1), ours("second", 8, priority=1)
    policy, memory = Policy(preemption=True), reserving(second, "a", end=NOW + 9)
    decision = play(jobs, [first, second], NODES[:3], policy, memory=memory)
    assert (len(decision.preemptions), started(decision)) == (2, set())


def test_a_tenants_hopeless_jobs_do_not_use_up_the_searches_of_another():
    nodes = [*NODES, node("x", 999, pool="x")]
    full = replace(running("full", "x", 0, NOW, is_preemptible=False), pods=(shape(999),))
    flood = [job(f"f{n}", 99 - n, on={"pool": "x"}, tenant="flood") for n in range(50)]
    assert stopped(play([*halves(), full], [*flood, ours("new", 8)], nodes)) == {"a1", "a2"}
