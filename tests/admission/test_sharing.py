"""Tenants, pools, gangs, drivers and reservations, over time where that matters."""

import random
from fractions import Fraction
from functools import partial

import numpy as np
import pytest

from caei.admission.model.jobs import Job, Via
from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.simulator.cluster import SimulatedCluster
from caei.simulator.replay import replay
from caei.simulator.workload import Submission, Workload
from tests.support.builders import GPU, amounts, job, node, shape, snapshot, started

BY_TENANT = Policy(incomes="tenant")
HOUR = 3600


def play(nodes, jobs, policy, until, **fields):
    """Jobs run for 5 to 15 minutes. Gives the cluster, and each minute's holdings by tenant."""
    rng = random.Random(0)
    submissions = [Submission(each, rng.uniform(300, 900)) for each in jobs]
    cluster, history = SimulatedCluster(Workload(nodes, submissions, **fields)), []
    for now in range(0, until, 60):
        cluster.advance(now)
        decision = decide(cluster.snapshot(), policy)
        assert decision.faults == []
        cluster.carry_out(decision)
        by_constraints = cluster.usage.by_constraints.items()
        history.append(
            {(t, rule): n for rule, tenants in by_constraints for t, n in tenants.items()}
        )
    return cluster, history


def held(history, tenant, good):
    return np.mean(
        [sum(n.get(good, 0) for (t, _), n in each.items() if t == tenant) for each in history]
    )


@pytest.mark.parametrize(("flood_size", "head_start"), [(4, 0), (1, 0), (1, 600)])
def test_a_flood_gets_no_more(flood_size, head_start):
    flood = [job(f"f{n}", flood_size, tenant="flood") for n in range(6000)]
    modest = [job(f"m{n}", 4, tenant="modest", created=head_start) for n in range(60)]
    nodes = [node(f"n{n}", 8) for n in range(4)]
    history = play(nodes, flood + modest, BY_TENANT, 2 * HOUR)[1][60:]
    assert held(history, "flood", "cpu") <= 1.1 * held(history, "modest", "cpu")


@pytest.mark.parametrize("idle_nodes", [0, 50])
def test_weights_set_the_shares_also_in_a_pool_beside_idle_nodes(idle_nodes):
    nodes = [node(f"a{n}", 64, gpu=8, model="a100") for n in range(3)]
    nodes += [node(f"t{n}", 64, gpu=4, model="t4") for n in range(idle_nodes)]
    jobs = [
        job(f"{tenant}{n}", cpu, gpu=1, on={"model": "a100"}, tenant=tenant)
        for tenant, cpu in [("heavy", 6), ("light", 1)]
        for n in range(300)
    ]
    jobs += [job(f"side{n}", 1, gpu=1, on={"model": "t4"}, tenant="heavy") for n in range(20)]
    history = play(nodes, jobs, BY_TENANT, HOUR, weights={"heavy": Fraction(2)})[1]
    pool = [
        {k: v for k, v in each.items() if ("model", "a100") in k[1].selector} for each in history
    ]
    assert held(pool, "heavy", GPU) / held(pool, "light", GPU) == pytest.approx(2, rel=0.1)


def test_what_a_tenant_leaves_idle_goes_to_the_others():
    jobs = [job("a", 1, tenant="a"), *(job(f"b{n}", 1, tenant="b") for n in range(20))]
    assert len(started(decide(snapshot([node("n", 10)], jobs), BY_TENANT))) == 10


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_a_contended_pool_has_its_own_price(incomes):
    nodes = [node("a", 64, gpu=8, model="a100", os="x"), node("t", 64, gpu=200, os="x")]
    jobs = [job(f"a{n}", 1, gpu=1, on={"model": "a100", "os": "x"}) for n in range(9)]
    decision = decide(snapshot(nodes, [*jobs, job("any", 1, gpu=1)]), Policy(incomes))
    (market,) = decision.markets
    assert market.prices[GPU, "model=a100"] > 100 * market.prices.get((GPU, ""), 0)
    assert len(decision.admissions) == 9


@pytest.mark.parametrize(
    ("policy", "standing"), [(BY_TENANT, {"tenant": "idle"}), (Policy(), {"priority": 1})]
)
def test_a_large_job_of_higher_rank_does_not_wait_for_1500_older_ones(policy, standing):
    jobs = [job(f"s{n}", gpu=1) for n in range(1500)] + [job("big", gpu=8, created=60, **standing)]
    cluster, _ = play([node(f"n{n}", gpu=8) for n in range(2)], jobs, policy, HOUR)
    assert cluster.starts["big"] <= 60 + policy.reserve_after + 900 + 120


def test_a_gang_of_different_shapes_starts_whole_or_not_at_all():
    gang = Job("gang", (shape(2), shape(1, gpu=8), shape(1, gpu=8)))
    nodes = [node("cpu", 2), node("g1", 1, gpu=8), node("g2", 1, gpu=8)]
    assert decide(snapshot(nodes, [gang]), Policy()).admissions[0].nodes == ("cpu", "g1", "g2")
    assert not decide(snapshot(nodes, [gang], used={"g2": amounts(1)}), Policy()).admissions
    assert (
        "3 pods do not fit" in decide(snapshot(nodes[:2], [gang]), Policy()).waiting["gang"].message
    )


def test_the_rest_of_a_gang_goes_first():
    jobs = [job("cheap", 1, priority=9), job("rest", 2, pods=2, resumes=True)]
    assert started(decide(snapshot([node("n", 4)], jobs), Policy())) == {"rest"}


def test_a_gang_gets_nodes_kept_while_the_others_go_on_admitting():
    stream = [job(f"s{n}", 1, created=10 * n) for n in range(700)]
    jobs = [job("gang", 8, pods=2, created=900), *stream]
    cluster, _ = play([node(f"n{n}", 8) for n in range(5)], jobs, Policy(reserve_after=60), HOUR)
    start = cluster.starts["gang"]
    assert sum(start - 300 < moment < start for moment in cluster.starts.values()) > 5


def test_an_overdue_job_goes_ahead_of_the_market():
    jobs = [job("old", 4), job("cheap", 1, created=99)]
    (admission,) = decide(
        snapshot([node("n", 4)], jobs, now=100), Policy(overdue_after=50)
    ).admissions
    assert (admission.job.key, admission.via) == ("old", Via.RESERVATION)


def test_a_replay_ends_when_a_job_can_never_fit():
    workload = Workload([node("n", 1)], [Submission(job(k, n), 5) for k, n in [("x", 2), ("y", 1)]])
    assert replay(workload, partial(decide, policy=Policy()), 30).starts == {"y": 0}
