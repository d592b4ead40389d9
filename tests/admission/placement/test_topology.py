import itertools
import random
from collections import Counter

import pytest
from msgspec.structs import replace

from caei.admission.model.gang_topology import GangTopology
from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from tests.support.builders import job, node, occupied, reserved, running, snapshot, stopped

DAY = 86400


def nodes_in(**racks):
    """A rack's nodes are named by the letters given."""
    return [node(name, gpu=8, rack=rack) for rack, names in racks.items() for name in names]


def gang(key, pods, is_required, **fields):
    made = job(key, gpu=8, pods=pods, **fields)
    return replace(
        made, pods=tuple(GangTopology("rack", is_required).applied_to(p, key) for p in made.pods)
    )


def decided(state, **policy):
    decision = decide(state, Policy(**policy))
    assert decision.faults == []
    return decision


def test_a_gang_of_two_takes_the_one_rack_that_holds_it():
    state = snapshot(nodes_in(x="a", y="bd", z="c"), [gang("g", 2, is_required=False)])
    assert sorted(decided(state).admissions[0].nodes) == ["b", "d"]


@pytest.mark.parametrize("seed", range(60))
def test_a_gang_takes_the_tightest_rack_or_else_the_fewest(seed):
    rng = random.Random(seed)
    rack_of = {f"n{n}": rng.choice("uvwxyz") for n in range(rng.randint(6, 24))}
    sizes, pods, is_required = (
        Counter(rack_of.values()),
        rng.randint(2, 6 + 6 * (seed % 3 == 0)),
        seed % 2,
    )
    nodes = [node(name, gpu=8, rack=rack) for name, rack in rack_of.items()]
    admissions = decided(snapshot(nodes, [gang("g", pods, is_required)])).admissions
    used = {rack_of[name] for each in admissions for name in each.nodes}
    if enough := [size for size in sizes.values() if size >= pods]:
        assert [sizes[rack] for rack in used] == [min(enough)]
    elif is_required or pods > len(nodes):
        assert not used
    else:
        totals = itertools.accumulate(sorted(sizes.values(), reverse=True))
        assert len(used) == 1 + sum(total < pods for total in totals)


@pytest.mark.parametrize("racks", [3, 100])
def test_jobs_with_no_wish_fill_the_racks_in_use_first(racks):
    nodes = [node(f"n{n:03}", gpu=8, rack=f"r{n % racks}") for n in range(4 * racks)]
    used = {nodes[-1].name: {"nvidia.com/gpu": 8}}
    admissions = decided(snapshot(nodes, [job(f"j{n}", gpu=8) for n in range(7)], used)).admissions
    counts = Counter(int(each.nodes[0][1:]) % racks for each in admissions)
    assert (counts[racks - 1], len(counts)) == (3, 2)


def test_a_reservation_is_in_the_rack_with_least_to_drain():
    busy = [running(name, name, 8, DAY - 1) for name in "abd"]
    jobs = [gang("g", 3, is_required=True), job("small", gpu=1, created=1)]
    state = occupied(nodes_in(x="abc", y="def", z="g"), busy, jobs, now=DAY)
    assert reserved(decided(state))["g"] == list("def")


def test_victims_are_chosen_in_the_one_rack_that_costs_least():
    ages = dict(zip("bcdefgh", (5000, 9000, 20, 30, 40, 1, 2), strict=True))
    busy = [running(name, name, 8, DAY - age) for name, age in ages.items()]
    jobs = [gang("g", 3, is_required=True, tenant="poor", created=DAY)]
    state = occupied(nodes_in(x="abc", y="def", z="gh"), busy, jobs, now=DAY)
    assert stopped(decided(state, incomes="tenant", preemption=True)) == set("def")
