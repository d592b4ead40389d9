"""Gangs with wishes at several levels. A node's name spells its zone, block, rack and number."""

import itertools
import random
from collections import Counter

import pytest
from msgspec.structs import replace

from caei.admission.model.gang_topology import Bond
from caei.admission.model.levels import Levels
from caei.admission.model.nodes import NodeSet
from caei.admission.model.snapshot import Policy
from caei.admission.model.usage import Usage
from tests.support.builders import (
    DAY,
    HOST_PORT,
    NOW,
    decided,
    job,
    node,
    occupied,
    refusals,
    running,
    shape,
    snapshot,
    stopped,
)

LABELS = ("zone", "block", "rack")


def racks(labels=LABELS, **sizes):
    """The names of blocks and racks repeat, as they do in Kueue's examples."""
    return [
        node(f"{rack}{n}", gpu=8, **dict(zip(labels, rack, strict=True)))
        for rack, size in sizes.items()
        for n in range(size)
    ]


def gang(pods, required="", preferred="", slices=("", 1), key="g", each=None, **fields):
    def shape_at(position):
        made = each or shape(gpu=8)
        in_slice = Bond(slices[0], True, str(position // slices[1]), is_slice=True)
        for bond in (Bond(required, True), Bond(preferred, False), in_slice):
            made = bond.applied_to(made, key) if bond.key else made
        return made

    return replace(job(key, **fields), pods=tuple(map(shape_at, range(pods))))


def placed(nodes, *jobs, levels=()):
    """The rack of each pod of the first job, if it starts."""
    state = replace(snapshot([], jobs), node_set=NodeSet(nodes, Levels(levels)))
    found = {each.job.key: each.nodes for each in decided(state, Policy()).admissions}
    return [name[:3] for name in found.get(jobs[0].key, ())]


def on(*names, age):
    """A running job on each of these nodes."""
    return [replace(running(name, "n", 8, DAY - age), nodes=(name,)) for name in names]


def test_a_required_zone_and_a_preferred_rack_both_hold():
    assert Counter(placed(racks(aax=1, aay=3, aaz=2, bax=2), gang(3, "zone", "rack"))) == {"aay": 3}
    assert placed(racks(aax=2, bax=2), gang(3, "zone", "rack")) == []


@pytest.mark.parametrize(
    ("other_zone", "used"),
    [
        ({"bax": 1, "bay": 4}, {"bay"}),  # one rack
        ({"bax": 2, "bay": 2, "bbx": 1}, {"bax", "bay"}),  # one block
        ({"bax": 3, "bbx": 2}, {"bax", "bbx"}),  # fewer racks
        ({"bax": 2, "bay": 1, "bbx": 1, "bby": 1}, {"aax", "aay", "abx"}),  # no closer
    ],
)
def test_a_required_zone_is_chosen_for_its_preferred_rack(other_zone, used):
    nodes = racks(aax=2, aay=1, abx=1, **other_zone)
    assert set(placed(nodes, gang(4, "zone", "rack"))) == used


def test_the_one_zone_with_a_whole_rack_is_found_among_many():
    zones = {f"{chr(ord('a') + n)}a{rack}": 1 for n in range(20) for rack in "vwxyz"[: 2 + n // 6]}
    assert placed(racks(**zones | {"jav": 2}), gang(2, "zone", "rack")) == ["jav"] * 2


def test_a_gang_moves_to_its_preferred_rack_when_not_all_jobs_can_be_placed_anew():
    nodes = racks(aaw=1, aax=1, aay=2, bax=2)
    picky = job("picky", gpu=8, pods=2, on={"zone": "b"})
    assert placed(nodes, gang(2, "zone", "rack"), picky) == ["aay"] * 2


@pytest.mark.parametrize(
    ("pods", "used"),
    [
        (3, {"aax"}),  # one rack
        (4, {"abx", "aby"}),  # one block, though aax and any other rack would be as few
        (7, {"aax", "abx", "aby"}),  # one zone
        (9, {"aax", "abx", "aby", "bax"}),
    ],
)
def test_a_preference_falls_back_level_by_level(pods, used):
    nodes = racks(aax=3, abx=2, aby=2, bax=2, cax=1)
    assert set(placed(nodes, gang(pods, preferred="rack"))) == used


def test_of_two_blocks_a_preference_takes_the_one_with_fewer_racks():
    nodes = racks(aaw=1, aax=1, aay=1, aaz=1, abx=3, aby=3)
    assert set(placed(nodes, gang(4, preferred="rack"))) == {"abx", "aby"}


def test_racks_of_one_name_in_two_blocks_are_two():
    nodes = racks(aax=1, abx=1)
    assert placed(nodes, gang(2, "rack")) == []
    assert len(placed(nodes, gang(2, "rack"), levels=("zone", "rack"))) == 2


def test_listed_levels_may_have_any_names():
    levels = ("hall", "row", "cabinet")
    nodes = racks(levels, aax=3, aby=2, abz=2)
    wish = gang(4, preferred="cabinet")
    assert set(placed(nodes, wish, levels=levels)) == {"aby", "abz"}
    assert "aax" in placed(nodes, wish)


@pytest.mark.parametrize("seed", range(150))
def test_slices_start_exactly_when_they_can(seed):
    rng = random.Random(seed)
    sizes = {"".join(each): rng.randint(0, 5) for each in itertools.product("ab", "a", "xyz")}
    pods, size, required = rng.randint(2, 11), rng.randint(1, 4), rng.choice(["", "zone"])
    each = shape(gpu=8).changed(pod_rules=rng.choice([None, HOST_PORT]))
    wish = gang(pods, required, rng.choice(["", "block"]), ("rack", size), each=each)
    runs = [range(first, min(pods, first + size)) for first in range(0, pods, size)]

    def fits(left, room):
        return not left or any(
            fits(left[1:], room | {rack: free - len(left[0])})
            for rack, free in room.items()
            if free >= len(left[0])
        )

    zones = ["a", "b"] if required else [""]
    can = any(fits(runs, {r: n for r, n in sizes.items() if r.startswith(z)}) for z in zones)
    found = placed(racks(**sizes), wish)
    assert bool(found) == can
    assert not found or all(len({found[pod] for pod in run}) == 1 for run in runs)
    assert not required or len({rack[0] for rack in found}) <= 1


def test_the_audit_refuses_a_slice_in_two_racks_of_one_name():
    state = snapshot(racks(aax=2, abx=2), [gang(4, slices=("rack", 2))])
    decision = decided(state, Policy())
    split = replace(decision.admissions[0], nodes=("aax0", "abx0", "aax1", "abx1"))
    assert "its slice topology rack" in refusals(
        state, Policy(), replace(decision, admissions=[split])
    )


def test_a_reservation_for_slices_takes_the_racks_with_least_to_drain():
    busy = on("aax2", "aax3", "aaz0", "aaz1", "aay0", age=1)
    jobs = [gang(4, "zone", slices=("rack", 2)), job("small", gpu=1, created=1)]
    state = occupied(racks(aax=4, aay=2, aaz=2, bax=2), busy, jobs, now=DAY)
    [hold] = decided(state, Policy(reserve_fraction=1)).memory.holds
    assert {frozenset(hold.nodes[:2]), frozenset(hold.nodes[2:])} == {
        frozenset(["aax0", "aax1"]),
        frozenset(["aay0", "aay1"]),
    }


def test_a_timed_reservation_waits_for_whole_slices():
    ends = {"aax0": 100, "aay0": 100, "aaz0": 100, "baz0": 100, "aax1": 200, "aay1": 300}
    usage = Usage()
    for name, seconds in (ends | {"aaz1": 9000}).items():
        usage.count(replace(*on(name, age=1), ends=(NOW + seconds,)), +1)
    nodes = [*racks(aax=2, aay=2, aaz=2, baz=1), node("spare", gpu=1)]
    jobs = [gang(4, slices=("rack", 2), run_time=60), job("small", gpu=1, created=1)]
    state = replace(snapshot(nodes, jobs, now=NOW), usage=usage)
    [hold] = decided(state, Policy(reserve_fraction=1)).memory.holds
    assert hold.start - NOW == 300
    assert sorted(hold.nodes) == ["aax0", "aax1", "aay0", "aay1"]


@pytest.mark.parametrize("required", ["", "zone"])
def test_victims_make_room_for_whole_slices(required):
    """The cheapest victim and the one free node are each alone in their racks."""
    busy = [
        *on("aav0", age=1),
        *on("aax0", "aax1", "aay0", "aay1", age=50),
        *on("aaz0", "aaz1", "abz0", "abz1", "abz2", "abz3", age=9000),
    ]
    wish = gang(4, required, slices=("rack", 2), tenant="poor", created=DAY)
    nodes = racks(aav=1, aaw=1, aax=2, aay=2, aaz=2, abz=4)
    decision = decided(occupied(nodes, busy, [wish], now=DAY), Policy("tenant", preemption=True))
    assert stopped(decision) == {"aax0", "aax1", "aay0", "aay1"}
