"""What a round promises, on seeded random clusters, checked by plain loops."""

import math
import random
from collections import Counter
from functools import cache

import pytest
from msgspec.structs import replace

from caei.admission.model.constraints import Constraints, Toleration
from caei.admission.model.jobs import Job, Shape, Via
from caei.admission.model.nodes import NodeSet
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.waits import Reason
from caei.simulator.cluster import SimulatedCluster
from caei.simulator.workload import Submission, Workload
from tests.support.builders import POD_RULES, amounts, random_snapshot, started
from tests.support.large import AsIfLarge, decide


@cache
def rounds(policy):
    snapshots = [random_snapshot(seed) for seed in range(150)]
    return [(snapshot, decide(snapshot, policy)) for snapshot in snapshots]


def as_packed(policy):
    """A move to a preferred node may open room, which is the next round's to sell."""
    return [
        (snapshot, decision)
        for snapshot, decision in rounds(policy)
        if not any(p.pod_rules.has_preferences for a in decision.admissions for p in a.job.pods)
    ]


BY_TENANT = Policy(incomes="tenant")
POLICIES = {"job": Policy(), "floor": Policy(price_floor=0), "tenant": BY_TENANT}
POLICIES |= {"large job": AsIfLarge(), "large tenant": AsIfLarge("tenant")}


@pytest.fixture(params=POLICIES.values(), ids=POLICIES)
def policy(request):
    return request.param


def free_room(snapshot, admissions):
    free = {node.name: Counter(node.allocatable) for node in snapshot.node_set.nodes}
    for name, used in snapshot.usage.used.items():
        free[name] -= Counter(used)
    for admission in admissions:
        for shape, name in zip(admission.job.pods, admission.nodes, strict=True):
            free[name].subtract(shape.demand)
    return free


def fits(shape, node, room):
    return node.suits(shape.constraints) and all(
        room.get(g, 0) >= n for g, n in shape.demand.items()
    )


def unreserved(snapshot):
    kept = {n for each in snapshot.reservation_state.reservations.values() for n in each.nodes}
    return [node for node in snapshot.node_set.nodes if node.name not in kept]


def is_plain(job):
    first, *others = job.pods
    return not (others or first.constraints.is_driver or first.pod_rules.filters)


def waiting_pods(snapshot, decision):
    return [job for job in snapshot.jobs if job.key in decision.waiting and is_plain(job)]


def price_of(demand, constraints, market, node_set):
    def nodes(rule):
        return {node.name for node in node_set.nodes if node.suits(rule)}

    pools = {""} | {
        name
        for name, members in market.pools.items()
        if nodes(constraints) <= set().union(*map(nodes, members))
    }
    return sum(
        p * demand.get(good, 0) for (good, pool), p in market.prices.items() if pool in pools
    )


def costs(market, snapshot, decision, policy):
    """What each buyer pays, in incomes."""
    node_set, buyers = snapshot.node_set, [*market.winners, *market.losers]
    own = {
        j.key: sum(price_of(s.demand, s.constraints, market, node_set) for s in j.pods)
        for j in buyers
    }
    if policy.incomes == "job":
        return own
    spent = Counter()
    for constraints, tenants in snapshot.usage.by_rule.items():
        spent.update(
            {t: price_of(held, constraints, market, node_set) for t, held in tenants.items()}
        )
    for job in (each.job for each in decision.admissions if each.via is Via.RESERVATION):
        spent[job.tenant] += sum(
            price_of(s.demand, s.constraints, market, node_set) for s in job.pods
        )
    for job in sorted(buyers, key=lambda job: (-job.priority, job.created, job.key)):
        spent[job.tenant] += own[job.key]
        own[job.key] = spent[job.tenant] / snapshot.weight(job.tenant)
    return own


def test_the_market_itself_decides_and_is_often_contested(policy):
    assert [decision.fault for _, decision in rounds(policy) if decision.fault] == []
    assert sum(any(market.losers for market in d.markets) for _, d in rounds(policy)) > 50


def test_the_snapshots_have_every_feature(policy):
    seen = Counter()
    for snapshot, decision in rounds(policy):
        seen.update({wait.reason for wait in decision.waiting.values()})
        jobs = [each.job for each in decision.admissions]
        seen["resumed"] += any(job.resumes for job in jobs)
        seen["gang"] += any(len(job.pods) > 1 for job in jobs)
        seen["driver"] += any(job.pods[0].constraints.is_driver for job in jobs)
        seen["holder"] += any(job.key in snapshot.reservation_state.reservations for job in jobs)
        seen.update({shape.pod_rules for job in jobs for shape in job.pods})
    features = ["resumed", "gang", "driver", "holder", Reason.RESERVED, Reason.DRIVER_LIMIT]
    features += [*POD_RULES, Reason.PLACEMENT_RULE]
    assert [each for each in features if seen[each] < 5] == []


def test_a_reserved_nodes_room_is_sold_to_no_equal_or_lower_priority(policy):
    checked = 0
    for snapshot, decision in rounds(policy):
        reservations = snapshot.reservation_state.reservations
        for job in (job for job in waiting_pods(snapshot, decision) if job.key in reservations):
            (shape,), (name,) = job.pods, reservations[job.key].nodes
            if any(
                node.name == name and node.suits(shape.constraints)
                for node in snapshot.node_set.nodes
            ):
                sold = [a for a in decision.admissions if a.via is not Via.RESERVATION]
                left = free_room(snapshot, [a for a in sold if a.job.priority <= job.priority])[
                    name
                ]
                untouched = free_room(snapshot, [])[name]
                assert all(
                    left[good] >= min(n, untouched[good]) for good, n in shape.demand.items()
                )
                checked += 1
    assert checked > 10


def test_safe(policy):
    for snapshot, decision in rounds(policy):
        assert all(
            min(room.values(), default=0) >= 0
            for room in free_room(snapshot, decision.admissions).values()
        )
        nodes = {node.name: node for node in snapshot.node_set.nodes}
        for each in decision.admissions:
            for shape, name in zip(each.job.pods, each.nodes, strict=True):
                assert nodes[name].suits(shape.constraints)


def test_priced(policy):
    for snapshot, decision in rounds(policy):
        for market in decision.markets:
            cost = costs(market, snapshot, decision, policy)
            if policy.incomes == "tenant":
                assert market.leontief_welfare is None
            else:
                assert len(market.winners) >= market.leontief_welfare
            assert all(cost[job.key] <= 1 for job in market.winners)
            assert all(cost[job.key] >= 1 for job in market.losers)
            won = [(job.created, job.key) for job in market.winners if cost[job.key] == 1]
            lost = [(job.created, job.key) for job in market.losers if cost[job.key] == 1]
            assert all(older < younger for older in won for younger in lost)


def test_no_envy(policy):
    for snapshot, decision in as_packed(policy):
        for market in decision.markets:
            cost = costs(market, snapshot, decision, policy)
            left = [job for job in [*market.winners, *market.losers] if job.key in decision.waiting]
            if policy.incomes == "tenant":  # the rest stand in line behind these
                left = {job.tenant: job for job in left[::-1]}.values()
            for each in (each for each in decision.admissions if each.job.key in cost):
                room = free_room(snapshot, [a for a in decision.admissions if a is not each])
                for job in left:
                    if is_plain(job) and cost[job.key] < cost[each.job.key]:
                        assert not any(
                            fits(*job.pods, n, room[n.name]) for n in unreserved(snapshot)
                        )


def test_no_gain_from_flooding():
    floods = 0
    for snapshot, decision in rounds(BY_TENANT):
        losers = [job for market in decision.markets for job in market.losers]
        for left in [job for job in losers if job.key in decision.waiting][:1]:
            extra = [
                replace(
                    job,
                    key=f"flood-{job.key}",
                    tenant=left.tenant,
                    priority=0,
                    created=10,
                    resumes=False,
                )
                for job in snapshot.jobs
            ]
            flooded = decide(replace(snapshot, jobs=[*snapshot.jobs, *extra]), BY_TENANT)
            others = {a.job.key for a in decision.admissions if a.job.tenant != left.tenant}
            assert others <= started(flooded)
            floods += 1
    assert floods > 50


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_no_starvation(incomes):
    """Under an endless stream of cheap jobs, and without the rule for the overdue."""
    policy = Policy(incomes, reserve_after=2, overdue_after=math.inf)
    for seed in range(8):
        rng, before = random.Random(seed), random_snapshot(seed)
        nodes = before.node_set.nodes[:3]
        jobs = [replace(job, priority=0) for job in before.jobs[:6]]
        possible = {j.key for j in jobs if decide(Snapshot(NodeSet(nodes), [j]), policy).admissions}
        tiny = Shape(amounts(2), Constraints(tolerations=(Toleration(operator="Exists"),)))
        stream = [Job(f"s{n}", (tiny,), "stream", created=n // 6) for n in range(1200)]
        submissions = [Submission(job, rng.randint(5, 12)) for job in [*jobs, *stream]]
        cluster = SimulatedCluster(Workload(nodes, submissions))
        while possible - cluster.starts.keys():
            cluster.advance(cluster.now + 1)
            assert cluster.now < 200, seed
            decision = decide(cluster.snapshot(), policy)
            assert decision.fault is None
            cluster.carry_out(decision)


def test_no_waste(policy):
    for snapshot, decision in as_packed(policy):
        room = free_room(snapshot, decision.admissions)
        for job in waiting_pods(snapshot, decision):
            assert not any(fits(*job.pods, node, room[node.name]) for node in unreserved(snapshot))


def test_deterministic(policy):
    rng = random.Random(0)
    for snapshot, decision in rounds(policy)[:60]:
        jobs = rng.sample(snapshot.jobs, len(snapshot.jobs))
        shuffled = replace(snapshot, jobs=jobs, node_set=NodeSet(snapshot.node_set.nodes[::-1]))
        assert decide(shuffled, policy) == decision
