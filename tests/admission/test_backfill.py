"""Reservations with a start time, the jobs that may use their room, and prices over time."""

import math

import pytest
from msgspec.structs import replace

from caei.admission.forecast import forecast
from caei.admission.model.jobs import Admission, Shape, Via
from caei.admission.model.memory import Memory
from caei.admission.model.snapshot import Policy
from caei.admission.outlook.room import room_for
from caei.simulator.replay import policies, replay
from caei.simulator.workload import Submission, Workload
from tests.support.builders import (
    DAY,
    HOST_PORT,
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
    shape,
    started,
    starts_by,
    stopped,
)

NODES = [node(name, gpu=8) for name in "ab"]
BIG = job("big", gpu=8, created=NOW - 2 * DAY)
BUSY = [ending("a", 4, 2 * HOUR), ending("b", 8, 9 * HOUR)]
DUE = reserving(BIG, "a", start=NOW + 2 * HOUR, end=NOW + 2 * HOUR + 30)


def play(busy, jobs, policy=None, nodes=NODES, **fields):
    return decided(occupied(nodes, busy, jobs, **{"now": NOW, **fields}), policy or Policy())


def lasting(seconds, key="small", gpu=1, **fields):
    return job(key, gpu=gpu, run_time=seconds, **{"created": NOW, **fields})


def test_a_reservation_gets_the_nodes_that_come_free_first_and_the_time():
    decision = play([ending("a", 4, 9 * HOUR), ending("b", 8, 2 * HOUR)], [BIG])
    assert (reserved(decision), starts_by(decision)) == ({"big": ["b"]}, {"big": 2 * HOUR})


@pytest.mark.parametrize("incomes", ["job", "tenant"])
@pytest.mark.parametrize(
    ("seconds", "starts"), [(600, True), (2 * HOUR, True), (2 * HOUR + 1, False), (math.inf, False)]
)
def test_a_job_may_use_reserved_room_only_if_it_ends_by_then(incomes, seconds, starts):
    decision = play(BUSY, [BIG, lasting(seconds)], Policy(incomes), memory=DUE)
    assert (bool(started(decision)), starts_by(decision)) == (starts, {"big": 2 * HOUR})


def test_long_jobs_share_what_the_reservation_does_not_need_and_short_ones_the_rest():
    holder = replace(BIG, pods=(shape(gpu=6),))
    jobs = [lasting(each, f"{each}-{n}") for each in (600, math.inf) for n in range(2)]
    jobs.append(lasting(DAY, "third"))
    memory = reserving(holder, "a", start=NOW + 2 * HOUR, end=NOW + 3 * HOUR)
    decision = play([ending("a", 3, 2 * HOUR), BUSY[1]], [holder, *jobs], memory=memory)
    assert started(decision) == {"600-0", "600-1", "inf-0", "inf-1"}


def test_a_reservation_moves_up_when_a_job_ends_early_and_back_only_for_a_higher_priority():
    assert starts_by(play([BUSY[0], ending("b", 8, HOUR)], [BIG], memory=DUE)) == {"big": HOUR}
    urgent = lasting(5 * HOUR, priority=1)
    assert starts_by(play(BUSY, [BIG, urgent], memory=DUE)) == {"big": 5 * HOUR}


def test_a_pod_that_outstays_its_run_time_is_as_unknown_as_one_that_declared_nothing():
    memory = reserving(BIG, "a", start=NOW - 60, end=NOW - 30)
    decision = play([ending("a", 4, -60), BUSY[1]], [BIG], memory=memory)
    assert (reserved(decision), starts_by(decision)) == ({"big": ["b"]}, {"big": 9 * HOUR})
    decision = play([ending("a", 4, -60), running("b", "b", 8, 0)], [BIG], memory=memory)
    assert (reserved(decision), starts_by(decision)) == ({"big": ["a"]}, {})


def test_a_drain_gets_a_time_once_its_last_unknown_job_has_gone():
    memory, unknown = reserving(BIG, "a", end=NOW + HOUR), running("unknown", "a", 1, NOW)
    assert starts_by(play([*BUSY, unknown], [BIG], memory=memory)) == {}
    assert starts_by(play(BUSY, [BIG], memory=memory)) == {"big": 2 * HOUR}


def test_a_far_start_is_passed_over_for_a_drain_of_jobs_that_may_end_soon():
    busy = [ending("a", 1, 9000 * DAY), running("b", "b", 4, NOW)]
    decision = play(busy, [BIG, lasting(60)])
    assert (reserved(decision), starts_by(decision)) == ({"big": ["b"]}, {})


def test_a_start_waits_for_the_pod_whose_port_it_needs():
    holder = replace(BIG, pods=(Shape(amounts(gpu=5), pod_rules=HOST_PORT),))
    port = replace(ending("a", 1, 5 * HOUR, "port"), pods=(Shape(amounts(), pod_rules=HOST_PORT),))
    assert starts_by(play([*BUSY, port], [holder])) == {"big": 5 * HOUR}


def test_a_timed_reservation_is_charged_only_for_the_jobs_with_no_run_time():
    assert play(BUSY, [BIG, lasting(5 * HOUR)], memory=DUE).memory.allowance is None
    decision = play(BUSY, [BIG, lasting(math.inf, gpu=4)], memory=DUE)
    assert decision.memory.allowance.balance_after(2 * HOUR) < 0


def test_in_debt_a_timed_reservation_is_made_only_if_every_waiting_job_has_a_run_time():
    charged = play(BUSY, [BIG, lasting(math.inf, gpu=4)], memory=DUE).memory
    later = {"now": NOW + 1.5 * HOUR, "memory": Memory(allowance=charged.allowance)}
    assert reserved(play(BUSY, [BIG], **later)) == {}
    assert reserved(play(BUSY, [replace(BIG, run_time=HOUR)], **later)) == {"big": ["a"]}


def test_a_tenant_cannot_keep_undeclared_jobs_out_for_a_month():
    plug, wide = job("plug", gpu=1, run_time=30 * DAY), job("wide", gpu=8, created=1)
    others = [job(f"s{n}", gpu=1, tenant="other", created=(n + 2) * HOUR) for n in range(100)]
    submissions = [Submission(plug, 30 * DAY), Submission(wide, 60)]
    workload = Workload(NODES[:1], submissions + [Submission(each, 600) for each in others])
    result = replay(workload, policies(Policy())["caei-tenant"], 60)
    assert max(result.waits(lambda each: each.tenant == "other")) < DAY


def test_the_audit_refuses_a_job_that_delays_a_reservation():
    before = occupied(NODES, BUSY, [BIG, late := lasting(5 * HOUR)], now=NOW, memory=DUE)
    decision = decided(before, Policy())
    decision.waiting = decision.waiting.take(decision.waiting.jobs.has({"big"}).nonzero()[0])
    decision.admissions = [Admission(late, ("a",), 0, Via.LEFTOVER)]
    assert refusals(before, Policy(), decision) == "small delays big"


def test_jobs_that_end_together_go_on_the_same_nodes():
    busy = [ending("a", 4, 20 * HOUR), ending("b", 2, 600)]
    for seconds, chosen in ((500, "b"), (10 * HOUR, "a"), (math.inf, "a")):
        assert play(busy, [lasting(seconds)]).admissions[0].nodes == (chosen,)
    jobs = [lasting((600, DAY)[n % 2], f"j{n}", gpu=2) for n in range(8)]
    found = {(each.job.run_time, *each.nodes) for each in play([], jobs).admissions}
    assert len(found) == 2


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_a_shorter_job_is_cheaper_and_one_of_a_day_or_more_costs_what_an_undeclared_one_does(
    incomes,
):
    def winner(*seconds):
        jobs = [lasting(each, f"j{n}", gpu=8, tenant=f"t{n}") for n, each in enumerate(seconds)]
        return started(play([], jobs, Policy(incomes), NODES[:1]))

    assert winner(math.inf, 5 * HOUR, HOUR, 2 * HOUR) == {"j2"}
    assert winner(math.inf, DAY) == winner(9 * DAY, math.inf) == {"j0"}


def test_a_stream_of_short_jobs_wins_a_tenant_no_more_than_its_share():
    short = [lasting(60, f"s{n}", tenant="short") for n in range(40)]
    long = [lasting(math.inf, f"l{n}", tenant="long") for n in range(40)]
    decision = play([], short + long, Policy("tenant"))
    assert sum(each.job.tenant == "short" for each in decision.admissions) == 8


@pytest.mark.parametrize(("gpus", "modest_gpus"), [(4, 5), (4, 1), (8, 8), (1, 1), (2, 1)])
def test_a_flood_of_short_jobs_does_not_take_every_reservation(gpus, modest_gpus):
    flood = [job(f"f{n}", gpu=gpus, tenant="flood", run_time=600, created=n) for n in range(300)]
    modest = job("modest", gpu=modest_gpus, tenant="modest", run_time=4 * HOUR, created=HOUR)
    submissions = [Submission(each, 300 + n % 7 * 40) for n, each in enumerate(flood)]
    workload = Workload(NODES[:1], [*submissions, Submission(modest, HOUR)])
    assert replay(workload, policies(Policy())["caei-tenant"], 30).starts["modest"] < 10 * HOUR


PREEMPTING, URGENT = Policy(preemption=True), job("urgent", gpu=8, priority=9, created=NOW)


def test_a_victim_that_ends_within_the_hour_is_waited_for_and_its_room_is_held():
    busy = [ending("a", 4, 1800), running("b", "b", 8, NOW)]
    decision = play(busy, [URGENT], PREEMPTING)
    assert (stopped(decision), decision.memory.holds[0].end) == (set(), NOW + 1830)
    assert "will soon end" in decision.waiting["urgent"].message
    later = play(busy, [URGENT, lasting(60)], PREEMPTING, now=NOW + 900, memory=decision.memory)
    assert (stopped(later), started(later), later.memory.holds) == (
        set(),
        set(),
        decision.memory.holds,
    )
    assert started(play(busy[1:], [URGENT], PREEMPTING, memory=later.memory)) == {"urgent"}


def test_of_the_jobs_in_a_winners_way_only_those_that_end_later_are_stopped():
    busy = [ending("a", 4, 1800, "soon"), ending("a", 4, 2 * HOUR, "later")]
    assert stopped(play(busy, [URGENT], PREEMPTING, NODES[:1])) == {"later"}


def test_the_audit_refuses_to_stop_a_job_that_ends_in_time():
    before = occupied(NODES[:1], [ending("a", 8, 2 * HOUR)], [URGENT], now=NOW)
    decision = decided(before, PREEMPTING)
    assert "ends by itself in time" in refusals(
        replace(before, now=NOW + 1.5 * HOUR), PREEMPTING, decision
    )


def test_the_forecast_plays_the_line_through_and_stops_at_a_job_that_declared_nothing():
    times = [HOUR, HOUR, math.inf, HOUR]
    jobs = [lasting(each, f"j{n}", gpu=8, priority=-n) for n, each in enumerate(times)]
    found = forecast(occupied(NODES[:1], BUSY[:1], jobs, now=NOW), Policy())
    assert found == {f"j{n}": NOW + (n + 2) * HOUR for n in range(3)}
    assert forecast(occupied(NODES[:1], [running("a", "a", 4, 0)], jobs, now=NOW), Policy()) == {}


def test_the_room_for_a_shorter_run_time_is_known():
    before = occupied(NODES, BUSY, [BIG], now=NOW, memory=DUE)
    [fit] = room_for(before, Policy(), [shape(gpu=2)])
    assert (fit.pods, fit.until) == (0, [(NOW + 2 * HOUR, 2)])


def test_easy_lets_a_job_pass_only_if_it_does_not_delay_the_first():
    times = {"runs": (6, 1000), "first": (8, 100), "long": (2, 2000), "short": (2, 900)}
    jobs = [job(k, gpu=n, run_time=t, created=at) for at, (k, (n, t)) in enumerate(times.items())]
    workload = Workload(NODES[:1], [Submission(each, each.run_time) for each in jobs])
    easy = policies(Policy())["easy"]
    assert replay(workload, easy, 1).starts == {"runs": 0, "short": 3, "first": 1000, "long": 1100}
    assert replay(workload.with_run_times(lambda _: 0), easy, 1).starts["short"] == 1100
