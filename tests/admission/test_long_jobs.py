"""Packing by lifetime, and reservations that pay."""

import math

import pytest

from caei.admission.model.reservations import ReservationState
from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.simulator.replay import policies, replay
from caei.simulator.workload import Submission, Workload
from tests.support.builders import job, node, occupied, running, started

HOUR, DAY = 3600, 86400
NOW = 100 * DAY
NODES = [node(name, gpu=8) for name in "abc"]


def aged(**ages):
    """On each node, so many GPUs that have run for so long."""
    return [running(name, name, gpu, NOW - age) for name, (gpu, age) in ages.items()]


@pytest.mark.parametrize("policy", ["caei-job", "caei-tenant", "drf"])
@pytest.mark.parametrize(("age", "chosen"), [(HOUR, "b"), (3 * DAY, "a")])
def test_a_small_job_goes_beside_an_old_one_and_else_where_it_fits_best(policy, age, chosen):
    before = occupied(NODES, aged(a=(1, age), b=(6, 60)), [job("small", gpu=1)], now=NOW)
    (admission,) = policies(Policy())[policy](before).admissions
    assert admission.nodes == (chosen,)


def reserved(ages, waited, **settings):
    jobs = [job("big", gpu=8, created=NOW - waited), job("small", gpu=1, created=NOW)]
    decision = decide(occupied(NODES, ages, jobs, now=NOW), Policy(**settings))
    assert started(decision) == {"small"}
    return [each.nodes for each in decision.reservation_state.reservations.values()]


def test_the_node_with_young_jobs_is_reserved_though_it_is_fuller():
    assert reserved(aged(a=(1, 9 * DAY), b=(7, 60), c=(1, 9 * DAY)), 8 * DAY) == [["b"]]


@pytest.mark.parametrize(
    ("age", "settings", "due"),
    [
        (60, {}, 900),
        (600, {"reserve_after": 5}, 5),
        (DAY, {}, 0.8 * DAY),
        (50 * DAY, {}, 7 * DAY),
        (50 * DAY, {"reserve_within": 0}, 900),
    ],
)
def test_the_older_the_running_jobs_the_longer_a_reservation_waits(age, settings, due):
    ages = aged(a=(4, age), b=(4, age), c=(4, age))
    assert not reserved(ages, due - 1, **settings)
    assert reserved(ages, due + 1, **settings)


@pytest.mark.parametrize(("age", "winner"), [(HOUR, "big"), (3 * DAY, "small")])
def test_a_head_start_comes_early_only_among_brief_jobs(age, winner):
    jobs = [job("big", gpu=8, created=NOW - HOUR), job("small", gpu=1, created=NOW)]
    state = ReservationState(frozenset(["big"]), {"big": NOW - HOUR})
    before = occupied(NODES, aged(a=(8, age), b=(8, age)), jobs, now=NOW, reservation_state=state)
    assert started(decide(before, Policy())) == {winner}


@pytest.mark.parametrize("policy", ["caei-job", "caei-tenant"])
def test_no_job_starves_among_jobs_that_run_for_weeks(policy):
    """One of the stream arrives whenever one ends, so no node ever drains by itself."""
    stream = [job(f"s{n}", gpu=1, tenant="stream", created=n * DAY) for n in range(200)]
    submissions = [Submission(each, 24 * DAY) for each in stream]
    submissions.append(Submission(job("big", gpu=8, tenant="big", created=30 * DAY), DAY))
    workload, settings = Workload(NODES, submissions), Policy(overdue_after=math.inf)
    assert replay(workload, policies(settings)[policy], HOUR).starts["big"] < (30 + 8 + 24) * DAY
    assert replay(workload, policies(settings)["backfill"], HOUR).starts["big"] > 199 * DAY
