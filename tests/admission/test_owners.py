"""Guarantees, limits and bookings on selected nodes, and fillers."""

import random
from collections import Counter

import pytest
from msgspec.structs import replace

from caei.admission.model.constraints import ANY_TAINT, Requirement, Taint
from caei.admission.model.guarantees import in_force
from caei.admission.model.jobs import RunningJob
from caei.admission.model.preemption import MAX_STOPS, Ground
from caei.admission.model.scopes import WHOLE, Scope
from caei.admission.model.snapshot import Policy
from caei.admission.model.waits import Reason
from caei.admission.model.windows import Booking, Window
from caei.simulator.replay import policies, replay
from caei.simulator.workload import GPU, Submission, Workload
from tests.support.builders import (
    DAY,
    HOUR,
    NOW,
    decided,
    job,
    node,
    occupied,
    reserved,
    running,
    shape,
    started,
    stopped,
)

VISION = Scope.of(Requirement("pool", "In", ("vision",)))
NODES = [node("a", gpu=8, pool="vision"), node("b", gpu=8)]
both_modes = pytest.mark.parametrize("incomes", ["job", "tenant"])


def cluster(running_jobs, waiting, scope=WHOLE, gpus=8, **fields):
    fields = {"guarantees": {"owner": {scope: {GPU: gpus}}}, "now": NOW, **fields}
    return occupied(NODES, running_jobs, waiting, **fields)


def asking(key, gpu, tenant="owner", **fields):
    return job(key, gpu=gpu, tenant=tenant, namespace=tenant, **{"created": NOW, **fields})


@both_modes
def test_a_job_within_a_guarantee_goes_before_cheaper_older_and_more_urgent_ones(incomes):
    others = [asking(f"o{n}", 1, "other", priority=9, created=0) for n in range(8)]
    before = cluster([running("r", "b", 8, 0)], [*others, asking("own", 8), asking("more", 8)])
    assert started(decided(before, Policy(incomes))) == {"own"}


@both_modes
def test_without_preemption_nodes_are_kept_for_it_at_once(incomes):
    busy = [running("r", "a", 4, NOW - 9 * DAY), running("s", "b", 8, NOW - 9 * DAY)]
    decision = decided(cluster(busy, [asking("own", 8)], VISION), Policy(incomes))
    assert reserved(decision) == {"own": ["a"]}
    after = cluster(busy, [asking("own", 8), asking("small", 1, "other")], VISION)
    assert started(decided(replace(after, memory=decision.memory), Policy(incomes))) == set()


@both_modes
def test_it_stops_borrowers_on_its_own_nodes_whatever_work_that_destroys(incomes):
    busy = [running("old", "a", 8, NOW - 99 * DAY, priority=9), running("young", "b", 8, NOW - 1)]
    decision = decided(cluster(busy, [asking("own", 1)], VISION), Policy(incomes, preemption=True))
    assert stopped(decision) == {"old"}
    assert decision.preemptions[0].victims[0].ground is Ground.GUARANTEE


def test_a_job_past_its_guarantee_has_only_the_usual_rights():
    busy = [running("own", "a", 8, 0, "owner"), running("other", "b", 8, NOW - 99 * DAY)]
    assert stopped(decided(cluster(busy, [asking("more", 8)]), Policy(preemption=True))) == set()


@both_modes
def test_an_owner_within_its_guarantee_is_not_stopped(incomes):
    busy = [running(name, name, 8, NOW - 1, "owner") for name in "ab"]
    urgent, policy = [asking("new", 8, "other", priority=9)], Policy(incomes, preemption=True)
    assert stopped(decided(cluster(busy, urgent, gpus=16), policy)) == set()
    assert len(stopped(decided(cluster(busy, urgent, gpus=8), policy))) == 1


@pytest.mark.parametrize(
    ("fields", "may_borrow"),
    [
        ({}, False),
        ({"is_preemptible": True}, True),
        ({"run_time": HOUR + 40}, True),
        ({"run_time": 2 * HOUR}, False),
        ({"created": NOW - 7 * DAY}, True),
        ({"created": NOW - 7 * DAY, "held_for": DAY}, False),
    ],
)
def test_with_preemption_it_is_lent_only_to_what_gives_it_back(fields, may_borrow):
    before = cluster([running("r", "b", 8, 0)], [asking("j", 4, "other", **fields)], VISION)
    decision = decided(before, Policy(preemption=True))
    assert bool(decision.admissions) == may_borrow
    assert may_borrow or decision.waiting["j"].reason is Reason.GUARANTEED
    assert started(decided(before, Policy())) == {"j"}


def test_a_tenants_own_guarantee_never_keeps_it_out_and_anothers_still_does():
    policy, wide = Policy(preemption=True), asking("wide", 8, pods=2)
    assert started(decided(cluster([], [wide]), policy)) == {"wide"}
    halves = {name: {WHOLE: {GPU: 8}} for name in ("owner", "other")}
    assert started(decided(cluster([], [wide], guarantees=halves), policy)) == set()
    nodes = [node(name, 64, gpu=8) for name in "ab"]
    drivers = [
        job(f"{name}{n}", 40, tenant=name, created=NOW)
        for name in ("owner", "guest")
        for n in range(2)
    ]
    assert started(decided(occupied(nodes, [], drivers, guarantees=halves, now=NOW), policy)) == {
        "owner0"
    }


def test_an_owner_at_its_guarantee_may_add_a_narrow_firm_job_and_no_wide_one():
    halves = {name: {WHOLE: {GPU: 8}} for name in ("owner", "other")}
    for gpus, starts in ((1, {"bare"}), (8, set())):
        before = cluster(
            [running("old", "a", 8, 0, "owner")], [asking("bare", gpus)], guarantees=halves
        )
        assert started(decided(before, Policy(preemption=True))) == starts


def with_a_filler(before):
    before.usage.used["a"] = before.usage.fillers["a"] = {GPU: 8}
    return before


def test_a_fillers_room_is_guaranteed_like_free_room_and_spares_a_victim():
    busy, policy = [running("r", "b", 8, NOW - DAY)], Policy(preemption=True)
    assert (
        started(decided(with_a_filler(cluster(busy, [asking("bare", 8, "other")], VISION)), policy))
        == set()
    )
    decision = decided(
        with_a_filler(cluster(busy, [asking("own", 8), asking("next", 8)], gpus=16)), policy
    )
    assert (len(started(decision)), stopped(decision)) == (1, {"r"})
    assert stopped(decided(with_a_filler(cluster(busy, [asking("own", 8)])), policy)) == set()


def test_guarantees_that_exceed_their_nodes_share_the_shortage():
    declared = {"x": {WHOLE: {GPU: 16}}, "y": {WHOLE: {GPU: 8}}, "z": {VISION: {GPU: 4}}}
    found = {
        each.tenant: (each.named[GPU], each.is_scaled)
        for each in in_force(cluster([], [], guarantees=declared))
    }
    assert found == {"x": (8, True), "y": (4, True), "z": (4, False)}


def test_a_tenants_guarantees_inside_each_other_count_once():
    rack = Scope.of(Requirement("rack", "Exists"))
    nodes = [
        node("a", gpu=8, pool="vision", rack="1"),
        node("b", gpu=8, pool="vision"),
        node("c", gpu=16),
    ]
    declared = {"x": {rack: {GPU: 8}, VISION: {GPU: 16}}, "y": {WHOLE: {GPU: 16}}}
    assert [each.is_scaled for each in in_force(occupied(nodes, [], [], guarantees=declared))] == [
        False
    ] * 3


def test_a_cordon_costs_an_owner_only_that_node():
    nodes = [replace(node("a", gpu=8), is_open=False), node("b", gpu=8)]
    busy = [running("own", "a", 8, 0, "owner"), running("borrower", "b", 8, 0)]
    before = occupied(
        nodes, busy, [asking("next", 8)], guarantees={"owner": {WHOLE: {GPU: 16}}}, now=NOW
    )
    assert stopped(decided(before, Policy(preemption=True))) == {"borrower"}


def test_a_guarantee_of_cores_gives_way_to_one_of_gpus():
    etl = RunningJob("etl", "etl", (shape(64),), ("a",), 0, is_preemptible=True)
    declared = {"etl": {WHOLE: {"cpu": 64}}, "owner": {WHOLE: {GPU: 8}}}
    waiting = [job("own", 8, gpu=8, tenant="owner", created=NOW)]
    before = occupied(
        [node("a", 64, gpu=8), node("b", 64)], [etl], waiting, guarantees=declared, now=NOW
    )
    assert stopped(decided(before, Policy(preemption=True))) == {"etl"}


@pytest.mark.parametrize(
    ("first", "wish"),
    [
        (node("a", 64, gpu=8, taints=(Taint("x"),)), {"tolerations": ANY_TAINT}),
        (node("a", 16, gpu=8), {}),
        (node("a", 64, gpu=8, model="rare"), {"model": "rare"}),
    ],
    ids=["tainted", "few cores", "wanted by another"],
)
def test_room_is_kept_where_it_serves_the_owner_and_is_least_in_the_way(first, wish):
    bare = job("bare", 1, gpu=8, on=wish, tenant="other", created=NOW)
    before = occupied(
        [first, node("b", 64, gpu=8)], [], [bare], guarantees={"owner": {WHOLE: {GPU: 8}}}, now=NOW
    )
    assert [each.nodes for each in decided(before, Policy(preemption=True)).admissions] == [("a",)]


@pytest.mark.parametrize(("fellow", "starts"), [("a", {"gang"}), ("b", set())])
def test_a_gangs_replacement_borrows_only_where_its_gang_runs(fellow, starts):
    rest = asking("gang", 4, "other", resumes=True, on={"pool": "vision"})
    before = cluster([running("gang", fellow, 4, 0, "other", is_preemptible=False)], [rest], VISION)
    assert started(decided(before, Policy(preemption=True))) == starts


def test_a_limit_on_some_nodes_leaves_the_others_open():
    jobs = [asking(f"j{n}", 2) for n in range(8)]
    before = cluster([], jobs, guarantees={}, scoped_limits={"owner": {VISION: {GPU: 4}}})
    decision = decided(before, Policy())
    assert Counter(each.nodes[0] for each in decision.admissions) == {"a": 2, "b": 4}


def test_a_booking_is_made_on_the_selected_nodes():
    booking = Booking(Window(NOW + 60, NOW + DAY), "lab", ((GPU, 8),), VISION)
    for scope, nodes in ((VISION, ("a",)), (Scope.of(Requirement("pool", "DoesNotExist")), ("b",))):
        before = cluster([], [], guarantees={}, bookings=[replace(booking, scope=scope)])
        assert decided(before, Policy()).memory.bookings[0].hold.nodes == nodes


def test_a_fillers_room_is_used_last_and_only_by_a_job_that_would_evict_it():
    def nodes_of(*jobs):
        before = with_a_filler(cluster([], jobs, guarantees={}))
        return {each.job.key: each.nodes[0] for each in decided(before, Policy()).admissions}

    first = asking("first", 8, priority=1)
    assert nodes_of(first) == {"first": "b"}
    assert nodes_of(first, asking("next", 8)) == {"first": "b", "next": "a"}
    meek = asking("never", 8, may_preempt=False), asking("low", 8, priority=-9)
    assert nodes_of(first, *meek) == {"first": "b"}


@both_modes
def test_firm_jobs_leave_every_guarantee_its_amount(incomes):
    """Round after round, on nodes whose GPUs are all that is scarce."""
    for seed in range(40):
        rng, nodes, held = random.Random(seed), [node(f"{n}", gpu=8) for n in range(5)], Counter()
        owned = {tenant: rng.choice([2, 8, 12]) for tenant in "xyz"}
        terms = {"guarantees": {t: {WHOLE: {GPU: n}} for t, n in owned.items()}, "now": NOW}
        jobs = [
            asking(f"j{n}", rng.choice([1, 4, 8]), rng.choice("wxyz"), pods=rng.choice([1, 1, 2]))
            for n in range(20)
        ]
        before = occupied(nodes, [], jobs, **terms)
        for _ in range(4):
            decision = decided(before, Policy(incomes, preemption=True))
            for each in decision.admissions:
                held[each.job.tenant] += each.job.demand[GPU]
                firm = RunningJob(each.job.key, each.job.tenant, each.job.pods, each.nodes, NOW)
                before.usage.count(firm)
            before = replace(
                before,
                jobs=list(decision.waiting.jobs),
                usage=before.usage.copy(),
                memory=decision.memory,
            )
            assert 40 - held.total() >= (Counter(owned) - held).total(), seed
        assert held


def owners_and_borrowers(seed):
    """Three owners and a tenant with none, who all ask for more than there is."""
    rng, nodes = random.Random(seed), [node(f"n{n}", gpu=8) for n in range(5)]
    guarantees = {tenant: {WHOLE: {GPU: n}} for tenant, n in zip("xyz", (16, 8, 8), strict=True)}
    jobs = [
        Submission(
            asking(f"j{n}", 1 if tenant != "w" else rng.choice([1, 4, 8]), tenant, created=90 * n),
            rng.choice([600, 2 * HOUR, 6 * HOUR]),
        )
        for n in range(150)
        for tenant in rng.choices("wxyz", [3, 1 + n // 40, 1, 1])
    ]
    return Workload(nodes, jobs, guarantees=guarantees)


@both_modes
@pytest.mark.parametrize("seed", range(4))
def test_through_a_whole_replay_an_owner_gets_its_room_back_at_once(incomes, seed):
    decide = policies(Policy(preemption=True))[f"caei-{incomes}"]
    result = replay(owners_and_borrowers(seed), decide, 30)
    owed = result.waits(lambda job: job.key in result.within_guarantee)
    assert (result.fallbacks, len(result.starts)) == (0, 150)
    assert len(owed) > 20
    assert max(result.starts[key] - 90 * int(key[1:]) for key in result.within_guarantee) <= 90
    assert 1 < max(map(len, result.runs.values())) <= MAX_STOPS + 1
