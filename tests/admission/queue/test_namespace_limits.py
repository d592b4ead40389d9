"""`caei.dev/limit` in the round."""

import math
import random
from collections import Counter

import pytest
from msgspec.structs import replace

from caei.admission.model.snapshot import Policy
from caei.admission.model.waits import Reason
from caei.admission.outlook.order import lacking_nodes
from caei.admission.round import decide
from caei.simulator.cluster import SimulatedCluster
from caei.simulator.workload import Submission, Workload
from tests.support.builders import (
    GPU,
    decided,
    job,
    node,
    occupied,
    refusals,
    reserving,
    running,
    started,
    stopped,
)
from tests.support.generator import filled

NODES, FIVE = [node(name, 8, gpu=8) for name in "ab"], {"t": {GPU: 5}}
OURS = {"tenant": "t", "namespace": "t"}


@pytest.fixture(params=["job", "tenant"])
def policy(request):
    return Policy(request.param, preemption=True, overdue_after=math.inf)


def play(policy, holding, waiting, nodes=NODES, now=10, **fields):
    return decided(occupied(nodes, holding, waiting, limits=FIVE, now=now, **fields), policy)


def ones(count, **fields):
    return [job(f"p{n}", gpu=1, **OURS | fields) for n in range(count)]


def holders(count, **fields):
    return [running(f"r{n}", "a", 1, n, **OURS | fields) for n in range(count)]


def test_the_oldest_start_up_to_the_limit_and_the_rest_say_why(policy):
    others = [job("other", gpu=6, tenant="t", namespace="u"), job("cpu", 1, **OURS)]
    decision = play(policy, [], [*ones(10), *others])
    assert started(decision) == {"p0", "p1", "p2", "p3", "p4", "other", "cpu"}
    assert {wait.reason for wait in decision.waiting.values()} == {Reason.NAMESPACE_LIMIT}
    assert "limit of 5 GPUs" in decision.waiting["p9"].message


def test_when_one_ends_exactly_one_starts(policy):
    assert started(play(policy, holders(4), ones(50))) == {"p0"}
    assert started(play(policy, holders(7), [*ones(3), job("cpu", 1, **OURS)])) == {"cpu"}


def test_a_job_that_can_never_start_holds_up_nobody(policy):
    hopeless = [job("huge", gpu=6, **OURS), job("lost", gpu=4, on={"zone": "z"}, **OURS)]
    assert len(started(play(policy, [], [*hopeless, *ones(9)], now=10**6))) == 5


def test_no_node_is_asked_for_past_the_limit(policy):
    decision = play(policy, [], ones(10), nodes=[node("cpu-only", 8)])
    assert sorted(lacking_nodes(decision)) == ["p0", "p1", "p2", "p3", "p4"]


def test_a_reservation_does_not_pass_the_limit_and_keeps_no_room_for_it(policy):
    waiting = [job("kept", gpu=4, **OURS), job("other", gpu=8)]
    decision = play(policy, holders(2), waiting, memory=reserving(waiting[0], "b"))
    assert (started(decision), decision.memory.holds) == ({"other"}, ())


def test_a_large_job_does_not_starve_behind_small_ones(policy):
    stream = [job(f"s{n}", gpu=1, created=n * 20, **OURS) for n in range(300)]
    jobs = [Submission(each, 70) for each in [*stream, job("large", gpu=5, created=100, **OURS)]]
    cluster = SimulatedCluster(Workload(NODES, jobs, limits=FIVE))
    while "large" not in cluster.starts:
        cluster.advance(cluster.now + 10)
        cluster.carry_out(decide(cluster.snapshot(), replace(policy, reserve_after=200)))
        assert cluster.usage.by_namespace.get("t", {}).get(GPU, 0) <= 5
    assert 300 <= cluster.starts["large"] <= 380


def test_at_the_limit_only_its_own_lower_priority_makes_way(policy):
    others = [running("x", "b", 1, 9, priority=-5), running("y", "b", 1, 9, "t", namespace="u")]
    urgent = job("urgent", gpu=2, priority=9, **OURS)
    decision = play(policy, [*holders(5), *others], [*ones(2), urgent])
    assert (stopped(decision), started(decision)) == ({"r3", "r4"}, set())
    state, going = decision.memory, holders(5, gone_by=99)[3:]
    again = play(policy, [*holders(3), *going], [*ones(2), urgent], memory=state)
    assert (stopped(again), started(again)) == (set(), set())
    assert started(play(policy, holders(3), [*ones(2), urgent], memory=state)) == {"urgent"}
    assert stopped(play(policy, [*holders(5, priority=9), *others], [urgent])) == set()


def test_a_tenant_wins_its_share_back_only_up_to_its_limit():
    hog = [running(f"h{n}", "ab"[n // 8], 1, n / 10) for n in range(16)]
    assert len(stopped(play(Policy("tenant", preemption=True), hog, ones(20)))) == 5


def test_the_audit_refuses_a_start_past_the_limit(policy):
    before = occupied(NODES, [], ones(6))
    found = refusals(replace(before, limits=FIVE), policy, decide(before, policy))
    assert found == f"p5 puts t over its limit of {GPU}"


def test_limits_hold_on_random_clusters(policy):
    seen = Counter()
    for seed in range(120):
        rng, before = random.Random(seed), filled(seed)
        held = before.usage.by_namespace
        limits = {
            name: {good: held.get(name, {}).get(good, 0) + rng.choice([-1, 0, 2, 8])}
            for name, good in zip("xy", rng.sample(["cpu", GPU, "pods"], 2), strict=True)
        }
        limits = {name: {g: max(0, n) for g, n in each.items()} for name, each in limits.items()}
        decision = decide(replace(before, limits=limits), policy)
        assert decision.faults == []
        for name, limit in limits.items():
            ((good, most),) = limit.items()
            jobs = [each.job for each in decision.admissions if each.job.namespace == name]
            added = sum(each.demand.get(good, 0) for each in jobs)
            assert not added or held.get(name, {}).get(good, 0) + added <= most
            seen["starts"] += bool(added)
        seen.update({wait.reason for wait in decision.waiting.values()})
        for each in decision.preemptions:
            ((good, most),) = limits.get(name := each.job.namespace, {"none": 0}).items()
            seen["stops"] += held.get(name, {}).get(good, 0) + each.job.demand.get(good, 0) > most
    assert min(seen[each] for each in ("starts", "stops", Reason.NAMESPACE_LIMIT)) >= 5, seen
