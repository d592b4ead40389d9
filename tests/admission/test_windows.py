"""Maintenance of nodes, and bookings."""

import math

import pytest
from msgspec.structs import replace

from caei.admission.model.constraints import Taint
from caei.admission.model.jobs import Admission, Via
from caei.admission.model.preemption import Ground
from caei.admission.model.snapshot import Policy
from caei.admission.model.waits import Reason
from caei.admission.model.windows import Booking, Window
from tests.support.builders import (
    DAY,
    GPU,
    HOUR,
    NOW,
    amounts,
    decided,
    ending,
    job,
    node,
    occupied,
    refusals,
    reserved,
    reserving,
    running,
    snapshot,
    started,
    starts_by,
    stopped,
)

NODES = [node(name, 64, gpu=8) for name in "ab"]
PREEMPTING = Policy(preemption=True)


def window(start):
    return Window(NOW + start, NOW + start + 4 * HOUR)


def closing(start):
    return replace(NODES[0], maintenance=(window(start),))


def booking(start, gpus=8, namespace="lab"):
    return Booking(window(start), namespace, ((GPU, gpus),))


def play(jobs, busy=(), policy=None, nodes=NODES, **fields):
    return decided(occupied(nodes, busy, jobs, **{"now": NOW, **fields}), policy or Policy())


def gpus(count, key="j", namespace="other", **fields):
    return job(key, gpu=count, tenant=namespace, namespace=namespace, **{"created": NOW, **fields})


def booked(decision):
    """For each booking, the GPUs that it holds on each node."""
    holds = (each.hold for each in decision.memory.bookings)
    return [h and {n: p.demand[GPU] for p, n in zip(h.pods, h.nodes, strict=True)} for h in holds]


@pytest.mark.parametrize("kind", [Reason.MAINTENANCE, Reason.BOOKED])
@pytest.mark.parametrize(
    ("start", "run_time", "starts"),
    [
        (HOUR, HOUR, True),
        (HOUR, HOUR + 1, False),
        (3 * DAY, 7 * DAY, False),
        (DAY, math.inf, True),
        (DAY - 1, math.inf, False),
        (0, 1, False),
        (-4 * HOUR, math.inf, True),
    ],
)
def test_a_job_starts_before_a_window_only_if_it_ends_in_time(kind, start, run_time, starts):
    plan = {"nodes": [closing(start)]}
    if kind is Reason.BOOKED:
        plan = {"nodes": NODES[:1], "bookings": [booking(start)]}
    decision = play([gpus(1, run_time=run_time)], **plan)
    assert [wait.reason for wait in decision.waiting.values()] == [kind] * (not starts)
    assert starts or decision.memory.review_at <= window(start).end


def test_drain_ahead_sets_how_early_undeclared_jobs_are_kept_off():
    assert started(play([gpus(1)], policy=Policy(drain_ahead=HOUR), nodes=[closing(2 * HOUR)]))
    assert not started(play([gpus(1)], policy=Policy(drain_ahead=0), nodes=[closing(0)]))


def test_nothing_is_stopped_for_maintenance_or_on_a_node_that_is_about_to_have_it():
    busy = [running("a", "a", 8, NOW), running("b", "b", 8, NOW - HOUR)]
    nodes = [closing(2 * HOUR), NODES[1]]
    assert stopped(play([gpus(8, priority=9)], busy[:1], PREEMPTING, nodes[:1])) == set()
    assert stopped(play([gpus(8, priority=9, created=0)], busy, PREEMPTING, nodes)) == {"b"}
    assert stopped(play([gpus(8, priority=9, run_time=600)], busy, PREEMPTING, nodes)) == {"a"}


def test_a_job_that_cannot_end_before_maintenance_is_given_its_end_as_a_start():
    decision = play([gpus(8, created=0, run_time=2 * HOUR)], nodes=[closing(HOUR)])
    assert starts_by(decision) == {"j": 5 * HOUR}


def test_a_drain_leaves_a_node_that_gets_maintenance():
    big, busy = gpus(8, created=0), [running(name, name, 4, NOW) for name in "ab"]
    memory = reserving(big, "a", end=NOW + HOUR)
    decision = play([big], busy, nodes=[closing(HOUR), NODES[1]], memory=memory)
    assert reserved(decision) == {"j": ["b"]}


@pytest.mark.parametrize("start", [0, HOUR])
def test_the_audit_refuses_a_job_in_a_window(start):
    for plan in ({"nodes": [closing(start)]}, {"nodes": NODES[:1], "bookings": [booking(start)]}):
        before = snapshot(jobs=[late := gpus(1, run_time=DAY)], now=NOW, **plan)
        decision = decided(before, Policy())
        decision.waiting = decision.waiting.take(decision.waiting.jobs.ages[:0])
        decision.admissions = [Admission(late, ("a",), 0, Via.LEFTOVER)]
        assert ("book" if before.bookings else "maintenance") in refusals(
            before, Policy(), decision
        )


def test_a_booking_takes_the_fewest_nodes_with_their_share_of_cores():
    decision = play([job("cores", 40), job("more", 40)], bookings=[booking(0, 12)])
    assert (sorted(booked(decision)[0].values()), started(decision)) == ([4, 8], set())
    assert started(play([job("half", 32, gpu=4)], bookings=[booking(0, 12)])) == {"half"}


def test_a_booking_takes_nodes_that_will_be_free_and_that_have_no_taint():
    nodes = [*NODES, node("c", 64, gpu=8, taints=(Taint("reserved"),))]
    busy = [ending("a", 1, 2 * HOUR), ending("b", 8, 600)]
    assert booked(play([], busy, nodes=nodes, bookings=[booking(HOUR)])) == [{"b": 8}]


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        ({"bookings": [booking(HOUR, 17)]}, "the ready nodes have only 16 GPUs"),
        ({"limits": {"lab": {GPU: 4}}}, "its namespace's limit is only 4 GPUs"),
        ({"nodes": [closing(4 * HOUR), NODES[1]]}, "leave only 8 GPUs"),
        ({"busy": [ending("a", 1, DAY)]}, "leave only 15 GPUs"),
    ],
)
def test_a_booking_that_cannot_be_met_says_why_and_holds_nothing(plan, cause):
    decision = play([gpus(7, run_time=2 * HOUR)], **{"bookings": [booking(HOUR, 16)], **plan})
    assert (booked(decision), started(decision)) == ([None], {"j"})
    assert cause in decision.memory.bookings[0].complaint


def test_a_booking_that_has_its_nodes_keeps_them_from_a_new_one_that_starts_earlier():
    first, second = booking(2 * HOUR, 16), booking(HOUR, 8, "rival")
    memory = play([], bookings=[first]).memory
    assert booked(play([], bookings=[second, first], memory=memory)) == [{"a": 8, "b": 8}, None]
    assert None not in booked(play([], bookings=[first, booking(6 * HOUR, 16, "rival")]))


def test_a_booking_warns_if_declared_jobs_will_make_it_late():
    [late] = play([], [ending("a", 1, 2 * HOUR)], bookings=[booking(HOUR, 16)]).memory.bookings
    assert late.hold
    assert "past its start" in late.complaint


def test_a_booking_moves_off_a_lost_node():
    memory = play([], bookings=[booking(HOUR)]).memory
    assert booked(play([], nodes=NODES[1:], bookings=[booking(HOUR)], memory=memory)) == [{"b": 8}]


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_its_namespace_gets_the_booked_room_first_and_no_more_than_that_ahead_of_others(incomes):
    ours = [gpus(2, f"lab{n}", "lab") for n in range(9)]
    theirs = [gpus(1, f"other{n}", priority=1) for n in range(20)]
    decision = play(ours + theirs, policy=Policy(incomes), bookings=[booking(0)])
    assert sorted(each.job.tenant for each in decision.admissions) == ["lab"] * 4 + ["other"] * 8


def test_after_a_restart_a_booking_is_where_its_namespace_runs():
    busy = [running("ours", "b", 8, NOW, "lab", namespace="lab")]
    decision = play([gpus(8)], busy, bookings=[booking(-60)])
    assert (booked(decision), started(decision)) == ([{"b": 8}], {"j"})


def test_a_gang_may_be_larger_than_its_booking():
    assert started(play([gpus(8, namespace="lab", pods=2)], bookings=[booking(0)])) == {"j"}


@pytest.mark.parametrize(("policy", "lent"), [(Policy(), set()), (PREEMPTING, {"job"})])
def test_booked_room_is_lent_only_to_work_that_can_be_stopped(policy, lent):
    jobs = [gpus(1, "bare"), gpus(1, "job", is_preemptible=True)]
    assert started(play(jobs, policy=policy, bookings=[booking(0, 16)])) == lent
    assert not started(play(jobs, policy=policy, bookings=[booking(HOUR, 16)]))


def test_a_booking_stops_what_is_in_its_way_whatever_its_priority_and_age():
    busy = [running(n, n, 8, NOW - 30 * DAY, priority=9, ends=(NOW + 900,)) for n in "ab"]
    jobs = [gpus(8, f"j{n}", "lab") for n in range(2)]
    decision = play(jobs, busy, PREEMPTING, bookings=[booking(0)])
    [[victim]] = [each.victims for each in decision.preemptions]
    assert ({victim.job.key: 8}, victim.ground) == (*booked(decision), Ground.BOOKING)
    assert stopped(play(jobs, busy, PREEMPTING, bookings=[booking(HOUR)])) == set()
    assert stopped(play(jobs, busy, Policy(), bookings=[booking(0)])) == set()


def test_nobody_else_wins_booked_room_by_stopping_a_borrower():
    busy = [running("a", "a", 8, NOW)]
    decision = play([gpus(8, priority=9)], busy, PREEMPTING, NODES[:1], bookings=[booking(0)])
    assert stopped(decision) == set()


def test_a_reservation_is_not_promised_room_that_comes_free_within_a_booking():
    busy = [ending("a", 8, HOUR, namespace="lab")]
    decision = play([gpus(8, created=0)], busy, nodes=NODES[:1], bookings=[booking(0)])
    assert starts_by(decision) == {"j": 4 * HOUR}


def test_a_booking_leaves_services_their_room():
    used = {"a": amounts(1, gpu=1)}
    before = snapshot(NODES, [], used, used, now=NOW, bookings=[booking(0)])
    assert booked(decided(before, Policy())) == [{"b": 8}]


def test_a_booking_of_gpus_and_few_cores_has_cores_on_each_of_its_nodes():
    both = Booking(window(0), "lab", (("cpu", 32), (GPU, 16)))
    jobs = [job(f"j{n}", 16, gpu=8, namespace="lab") for n in range(2)]
    assert len(started(play(jobs, bookings=[both]))) == 2


def test_a_node_whose_cores_services_have_used_up_is_not_booked():
    used = {"a": amounts(64)}
    before = snapshot(NODES[:1], [], used, used, now=NOW, bookings=[booking(0)])
    assert booked(decided(before, Policy())) == [None]


@pytest.mark.parametrize("start", [HOUR, 3 * HOUR])
def test_a_start_time_moves_when_a_window_is_planned_in_its_way(start):
    big, busy = gpus(8, run_time=4 * HOUR), [ending("a", 8, 2 * HOUR), ending("b", 8, 4 * HOUR)]
    memory = reserving(big, "a", start=NOW + 2 * HOUR, end=NOW + DAY)
    for plan in ({"nodes": [closing(start), NODES[1]]}, {"bookings": [booking(start + HOUR)]}):
        decision = play([big], busy, memory=memory, **plan)
        [its] = booked(decision) or [{"a": 8}]
        assert reserved(decision)["j"] != list(its)


def test_the_next_booking_goes_elsewhere_if_it_can_and_otherwise_is_named_as_the_cause():
    bookings, ours = [booking(0), booking(20 * HOUR, namespace="next")], [gpus(1, namespace="lab")]
    assert started(play(ours, [running("b", "b", 8, NOW)], bookings=bookings)) == {"j"}
    assert play(ours, nodes=NODES[:1], bookings=bookings).waiting["j"].reason is Reason.BOOKED


@pytest.mark.parametrize("start", [0, HOUR])
def test_with_preemption_a_booking_is_late_only_for_jobs_that_cannot_be_stopped(start):
    for can_be_stopped in (True, False):
        busy = [ending("a", 8, DAY, is_preemptible=can_be_stopped)]
        [found] = play([], busy, PREEMPTING, NODES[:1], bookings=[booking(start)]).memory.bookings
        assert bool(found.complaint) != can_be_stopped


def test_a_tiny_booking_takes_no_large_gang_past_the_market():
    jobs = [gpus(8, namespace="lab", pods=2), gpus(8, "urgent", priority=9)]
    assert started(play(jobs, bookings=[booking(0, 1)])) == {"urgent"}


@pytest.mark.parametrize("policy", [Policy(), PREEMPTING])
@pytest.mark.parametrize("start", [0, HOUR])
def test_using_a_booking_takes_nothing_from_another_on_the_same_node(policy, start):
    plan = {"nodes": NODES[:1], "bookings": [booking(0, 4, "x"), booking(start, 4, "y")]}
    busy = [ending("a", 4, DAY, namespace="x", tenant="x")]
    decision = play([gpus(4, run_time=DAY)], busy, policy, **plan)
    assert (booked(decision), started(decision)) == ([{"a": 4}] * 2, set())
    assert not any(each.complaint for each in decision.memory.bookings)


def test_a_booking_that_is_edited_keeps_its_place_ahead_of_one_that_was_refused():
    memory = play([], bookings=[booking(2 * HOUR, 16)]).memory
    edited = play([], bookings=[booking(HOUR, 8, "rival"), booking(2 * HOUR, 12)], memory=memory)
    assert [each.booking.namespace for each in edited.memory.bookings if each.hold] == ["lab"]


def test_a_booking_waits_for_a_whole_node_rather_than_take_two_halves():
    busy = [ending("a", 4, 30 * DAY), running("b", "b", 1, NOW)]
    assert booked(play([], busy, bookings=[booking(2 * DAY)])) == [{"b": 8}]


@pytest.mark.parametrize(("start", "second"), [(2 * HOUR, None), (5 * HOUR, {"a": 8})])
def test_a_namespaces_bookings_stay_within_its_limit_together(start, second):
    plan = {"bookings": [booking(HOUR), booking(start)], "limits": {"lab": {GPU: 8}}}
    assert booked(play([], **plan)) == [{"a": 8}, second]
