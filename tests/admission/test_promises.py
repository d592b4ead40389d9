"""What a round promises, on seeded random clusters, checked by plain loops."""

import random
from collections import Counter
from functools import cache

import pytest
from msgspec.structs import replace

from caei.admission.fleet import Fleet
from caei.admission.model import Policy
from caei.admission.round import decide
from tests.builders import random_snapshot


@cache
def rounds(policy):
    snapshots = [random_snapshot(seed) for seed in range(150)]
    return [(snapshot, decide(snapshot, policy)) for snapshot in snapshots]


@pytest.fixture(params=[Policy(), Policy(price_floor=0)], ids=["floor", "no floor"])
def policy(request):
    return request.param


def free_room(snapshot, admissions):
    free = {node.name: Counter(node.allocatable) for node in snapshot.fleet.nodes}
    for name, used in snapshot.used.items():
        free[name] -= Counter(used)
    for admission in admissions:
        for shape, name in zip(admission.job.pods, admission.nodes, strict=True):
            free[name].subtract(shape.demand)
    return free


def fits(shape, node, room):
    return node.suits(shape.constraints) and all(
        room.get(g, 0) >= n for g, n in shape.demand.items()
    )


def waiting_pods(snapshot, decision):
    return [job for job in snapshot.jobs if job.key in decision.waiting and len(job.pods) == 1]


def cost(job, sale):
    return sum(sale.prices.get(good, 0) * amount for good, amount in job.demand.items())


def test_the_market_itself_decides_and_is_often_contested(policy):
    assert [decision.fault for _, decision in rounds(policy) if decision.fault] == []
    assert sum(any(sale.losers for sale in d.sales) for _, d in rounds(policy)) > 50


def test_safe(policy):
    for snapshot, decision in rounds(policy):
        assert all(
            min(room.values(), default=0) >= 0
            for room in free_room(snapshot, decision.admissions).values()
        )
        nodes = {node.name: node for node in snapshot.fleet.nodes}
        for each in decision.admissions:
            for shape, name in zip(each.job.pods, each.nodes, strict=True):
                assert nodes[name].suits(shape.constraints)


def test_priced(policy):
    for _, decision in rounds(policy):
        for sale in decision.sales:
            assert len(sale.winners) >= sale.leontief_welfare
            assert all(cost(job, sale) <= 1 for job in sale.winners)
            assert all(cost(job, sale) >= 1 for job in sale.losers)
            won = [(job.created, job.key) for job in sale.winners if cost(job, sale) == 1]
            lost = [(job.created, job.key) for job in sale.losers if cost(job, sale) == 1]
            assert all(older < younger for older in won for younger in lost)


def test_no_envy(policy):
    for snapshot, decision in rounds(policy):
        sales = {sale.priority: sale for sale in decision.sales}
        for each in decision.admissions:
            sale = sales[each.job.priority]
            room = free_room(
                snapshot, [other for other in decision.admissions if other is not each]
            )
            for job in waiting_pods(snapshot, decision):
                if job.priority == sale.priority and cost(job, sale) < cost(each.job, sale):
                    assert not any(fits(*job.pods, n, room[n.name]) for n in snapshot.fleet.nodes)


def test_no_waste(policy):
    for snapshot, decision in rounds(policy):
        room = free_room(snapshot, decision.admissions)
        for job in waiting_pods(snapshot, decision):
            assert not any(fits(*job.pods, node, room[node.name]) for node in snapshot.fleet.nodes)


def test_deterministic(policy):
    rng = random.Random(0)
    for snapshot, decision in rounds(policy)[:60]:
        jobs = rng.sample(snapshot.jobs, len(snapshot.jobs))
        shuffled = replace(snapshot, jobs=jobs, fleet=Fleet(snapshot.fleet.nodes[::-1]))
        assert decide(shuffled, policy) == decision
