"""Who is stopped for whom, case by case."""

import math
from fractions import Fraction

import pytest
from msgspec.structs import replace

from caei.admission.model.holds import Cause, Hold
from caei.admission.model.jobs import Job, Shape
from caei.admission.model.memory import Memory
from caei.admission.model.preemption import Victim
from caei.admission.model.snapshot import Policy
from caei.admission.model.waits import Reason
from caei.admission.round import decide
from tests.support.builders import (
    HOST_PORT,
    amounts,
    decided,
    job,
    node,
    occupied,
    refusals,
    running,
    shape,
    started,
    stopped,
)

BY_TENANT, BY_JOB = Policy("tenant", preemption=True), Policy("job", preemption=True)
HOUR, NOW = 3600, 1_000_000
NODES = [node(name, gpu=8) for name in "ab"]


def hog(age=60, **fields):
    """Sixteen one-GPU jobs of one tenant, each a little younger than the last."""
    return [running(f"h{n}", "ab"[n // 8], 1, NOW - age + n, **fields) for n in range(16)]


def newcomer(gpu=8, waited=0, **fields):
    return job("new", gpu=gpu, **{"tenant": "new", "created": NOW - waited, **fields})


def play(jobs, waiting, policy=BY_TENANT, nodes=NODES, **fields):
    return decided(occupied(nodes, jobs, waiting, **{"now": NOW, **fields}), policy)


def test_a_tenant_gets_its_share_back_from_the_youngest_jobs():
    decision = play(hog(), [newcomer()])
    assert stopped(decision) == {f"h{n}" for n in range(8, 16)}
    assert decision.waiting["new"].reason is Reason.PREEMPTING
    assert stopped(play(hog(), [newcomer()], Policy("tenant"))) == set()


@pytest.mark.parametrize(("weight", "count"), [(1, 8), (3, 12), (Fraction(1, 3), 4)])
def test_a_flood_stops_jobs_only_up_to_its_weighted_share(weight, count):
    flood = [job(f"f{n}", gpu=1, tenant="new", created=NOW) for n in range(100)]
    assert len(stopped(play(hog(), flood, weights={"new": Fraction(weight)}))) == count


@pytest.mark.parametrize(
    ("age", "waited", "checkpoints", "count"),
    [(23, 0, math.inf, 8), (25, 0, math.inf, 0), (25, 11, math.inf, 8), (999, 0, 1800, 8)],
)
def test_the_budget_is_a_day_and_a_tenth_of_the_wait(age, waited, checkpoints, count):
    jobs = hog(age * HOUR, checkpoint_interval=checkpoints)
    assert len(stopped(play(jobs, [newcomer(waited=waited * HOUR)]))) == count


@pytest.mark.parametrize(("waited", "count"), [(0, 0), (9 * HOUR, 0), (11 * HOUR, 8)])
def test_past_its_share_a_job_has_only_its_wait_to_spend(waited, count):
    third = job("other", gpu=99, tenant="third")
    assert len(stopped(play(hog(HOUR), [newcomer(waited=waited), third]))) == count


@pytest.mark.parametrize("policy", [BY_TENANT, BY_JOB])
@pytest.mark.parametrize(("priority", "count"), [(1, 1), (0, 0), (-1, 0)])
def test_among_its_own_only_a_higher_priority_stops_an_equal(policy, priority, count):
    waiting = [newcomer(1, HOUR, tenant="hog", priority=priority)]
    assert len(stopped(play(hog(), waiting, policy))) == count


@pytest.mark.parametrize(
    ("policy", "created", "count"), [(BY_TENANT, NOW, 8), (BY_TENANT, 0, 0), (BY_JOB, NOW, 0)]
)
def test_a_large_job_displaces_younger_and_smaller_ones_of_its_tenant(policy, created, count):
    waiting = [newcomer(waited=HOUR, tenant="hog")]
    assert len(stopped(play(hog(created=created), waiting, policy))) == count


def test_with_job_incomes_no_share_is_owed_and_with_tenant_incomes_priority_buys_none():
    assert not stopped(play(hog(), [newcomer()], BY_JOB))
    assert not stopped(play(hog(), [newcomer(pods=2, priority=9)]))


@pytest.mark.parametrize("fields", [{"is_preemptible": False}, {"stops": 3}])
def test_some_jobs_are_never_stopped(fields):
    assert not stopped(play(hog(**fields), [newcomer()]))


def test_a_job_that_may_not_preempt_holds_up_nobody():
    waiting = [newcomer(waited=9, may_preempt=False), replace(newcomer(1), key="next")]
    assert [each.job.key for each in play(hog(), waiting).preemptions] == ["next"]


def test_nothing_is_stopped_unless_every_rule_then_holds():
    server = replace(running("server", "a", 0, NOW), pods=(Shape({}, pod_rules=HOST_PORT),))
    wanting = replace(newcomer(), pods=(Shape(amounts(gpu=4), pod_rules=HOST_PORT),))
    jobs = hog()[:8]
    assert not stopped(
        play([*jobs, replace(server, is_preemptible=False)], [wanting], nodes=NODES[:1])
    )
    assert stopped(play([*jobs, server], [wanting], nodes=NODES[:1])) == {
        "server",
        *(f"h{n}" for n in range(4, 8)),
    }


def test_one_whole_gang_goes_rather_than_a_pod_of_several():
    nodes = [node(name, gpu=8, pool=str(name in "abcd")) for name in "abcdef"]
    gangs = [running("x", "ce", 8, NOW - 50), running("y", "df", 8, NOW - 50)]
    jobs = [*gangs, running("whole", "ab", 8, NOW - 60)]
    assert stopped(play(jobs, [newcomer(pods=2, on={"pool": "True"})], nodes=nodes)) == {"whole"}


@pytest.mark.parametrize(("allowed", "wanted", "count"), [(1, 3, 0), (1, 1, 1), (3, 3, 3)])
def test_victims_under_one_disruption_budget_are_judged_together(allowed, wanted, count):
    jobs, fields = hog(budgets=("pdb",)), {"disruptions": {"pdb": allowed}}
    assert len(stopped(play(jobs, [newcomer(wanted)], **fields))) == count
    several = [replace(newcomer(1), key=f"new{n}") for n in range(5)]
    assert len(stopped(play(jobs, several, **fields))) == allowed


def under_way(first, gone=0):
    """The running jobs, with the victims terminating and some of them gone."""
    deadline, victims = first.preemptions[0].deadline, sorted(stopped(first))
    return [
        replace(each, gone_by=deadline, stopped_for="new") if each.key in victims else each
        for each in hog()
        if each.key not in victims[:gone]
    ]


def test_the_room_is_held_as_it_comes_free_and_goes_to_the_winner():
    first = play(hog(), [newcomer()])
    rivals = [job("back", gpu=1, tenant="hog"), job("urgent", gpu=1, priority=9, may_preempt=False)]
    for gone, starts in [(0, set()), (7, set()), (8, {"new"})]:
        state = {"memory": first.memory}
        later = play(under_way(first, gone), [newcomer(), *rivals], **state)
        assert (started(later), stopped(later)) == (starts, set())


@pytest.mark.parametrize("has_restarted", [False, True])
def test_if_victims_stay_the_room_is_given_back_and_nothing_more_is_stopped_at_once(has_restarted):
    first = play(hog(), [newcomer(4)])
    assert first.memory.review_at == first.preemptions[0].deadline == NOW + 30
    fields = {} if has_restarted else {"memory": first.memory}
    waiting = [newcomer(4), *(job(f"s{n}", gpu=1, tenant="hog") for n in range(5))]
    later = play(under_way(first, gone=3), waiting, now=NOW + 30, **fields)
    assert (len(started(later)), stopped(later)) == (3, set())
    assert later.memory.next_search["new"] == NOW + 90


def test_a_successor_finishes_a_preemption_that_was_begun():
    state = (first := play(hog(), [newcomer()])).memory
    jobs = [each for each in hog() if each.key not in ("h8", "h9")]
    waiting = [newcomer(), job("back", gpu=1, tenant="hog")]
    later = play(jobs, waiting, memory=state)
    assert (started(later), stopped(later)) == (set(), stopped(first) - {"h8", "h9"})


def test_nobody_is_stopped_for_room_that_is_coming_free():
    jobs = [replace(each, gone_by=NOW + 9) if n < 8 else each for n, each in enumerate(hog())]
    assert not stopped(play(jobs, [newcomer()]))


def corruptions():
    def protected(snapshot, plan):
        return occupied(NODES, hog(is_preemptible=False), snapshot.jobs, now=NOW), plan

    def too_few(snapshot, plan):
        return snapshot, replace(plan, victims=plan.victims[1:])

    def too_many(snapshot, plan):
        return snapshot, replace(plan, victims=(*plan.victims, Victim(hog()[0], "", 0)))

    def too_dear(snapshot, plan):
        return replace(snapshot, now=NOW + 30 * HOUR), plan

    def forbidden(snapshot, plan):
        return snapshot, replace(plan, job=replace(plan.job, may_preempt=False))

    def past_a_budget(snapshot, plan):
        victims = tuple(replace(v, job=replace(v.job, budgets=("pdb",))) for v in plan.victims)
        before = occupied(NODES, hog(budgets=("pdb",)), snapshot.jobs, disruptions={"pdb": 7})
        return before, replace(plan, victims=victims)

    return [
        (protected, "not to be stopped"),
        (too_few, "would not fit"),
        (too_many, "no right"),
        (too_dear, "budget"),
        (forbidden, "may not"),
        (past_a_budget, "disruption"),
    ]


@pytest.mark.parametrize(("corrupt", "complaint"), corruptions())
def test_the_audit_catches(corrupt, complaint):
    snapshot = occupied(NODES, hog(), [newcomer()], now=NOW)
    decision = decide(snapshot, BY_TENANT)
    snapshot, decision.preemptions[0] = corrupt(snapshot, decision.preemptions[0])
    assert complaint in refusals(snapshot, BY_TENANT, decision)


def test_a_gang_of_unlike_pods_clears_room_for_each():
    gang = Job("new", (shape(gpu=6), shape(gpu=2, pool="b")), "new", created=NOW)
    nodes = [node("a", gpu=8), node("b", gpu=8, pool="b")]
    assert len(stopped(play(hog(), [gang], nodes=nodes))) == 8


def test_the_last_waiting_job_goes_while_its_victims_terminate():
    victim = running("victim", "a", 8, NOW - 9, gone_by=NOW + 9)
    state = Memory((Hold("gone", Cause.PREEMPTION, victim.pods, ("a",), end=NOW + 9),))
    before = occupied(NODES, [victim], [], now=NOW, memory=state)
    decision = decide(before, Policy("tenant", preemption=True))
    assert (decision.faults, decision.memory.holds) == ([], ())


def test_a_tenant_loses_nothing_on_account_of_a_job_that_has_not_started():
    """`next` will have the room that is coming free, unless it is outbid for it."""
    fixed = {"poor": ("a", 4), "rich": ("c", 8), "third": ("d", 4)}
    jobs = [running(t, *place, NOW, t, is_preemptible=False) for t, place in fixed.items()]
    jobs += [running("leaving", "a", 4, NOW, gone_by=NOW + 9), running("big", "b", 8, NOW, "rich")]
    jobs += [running(f"small{n}", "d", 1, NOW, "poor") for n in range(4)]
    waiting = [job("first", gpu=8, tenant="new"), job("next", gpu=4, tenant="poor")]
    waiting.append(job("last", gpu=1, tenant="rich"))
    before = occupied([node(name, gpu=8) for name in "abcd"], jobs, waiting, now=NOW)
    decision = decide(before, Policy("tenant", preemption=True))
    assert (decision.faults, stopped(decision)) == ([], {"big"})
