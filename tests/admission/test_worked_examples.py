"""The numbers in the worked examples of round.md and preemption.md."""

from fractions import Fraction

import pytest

from caei.admission.model.snapshot import Policy
from tests.support.builders import (
    DAY,
    HOUR,
    NOW,
    decided,
    ending,
    job,
    node,
    occupied,
    reserved,
    running,
    started,
    starts_by,
    stopped,
)

TENANTS = Policy(incomes="tenant")
PREEMPTS = Policy(incomes="tenant", preemption=True)


def test_a_gpu_costs_a_quarter_and_three_jobs_start():
    sizes = {"train": 6, "tune": 4, "eval": 2, "test": 1}
    jobs = [job(name, gpu=gpus, created=NOW) for name, gpus in sizes.items()]
    decision = decided(occupied([node("a", gpu=8)], [], jobs, now=NOW), Policy())
    costs = {each.job.key: each.cost for each in decision.admissions}
    assert costs == pytest.approx({"tune": 1, "eval": 0.5, "test": 0.25}, abs=1e-3)


def test_the_tenant_that_holds_less_gets_all_six_gpus():
    held = [running("v", "a", 8, NOW, "vision"), running("s", "a", 2, NOW, "speech")]
    tenants = ["vision", "speech"] * 4
    jobs = [job(f"j{n}", gpu=2, tenant=name, created=NOW) for n, name in enumerate(tenants)]
    decision = decided(occupied([node("a", gpu=16)], held, jobs, now=NOW), TENANTS)
    assert [each.job.tenant for each in decision.admissions] == ["speech"] * 3


@pytest.mark.parametrize(("waited", "is_due"), [(5 * HOUR - 60, False), (5 * HOUR, True)])
def test_the_lab_drains_a_node_after_five_hours(waited, is_due):
    held = [running(name, name, 7, NOW - 135 * 60) for name in "abcd"]
    jobs = [job("wide", gpu=8, created=NOW - waited), job("small", gpu=1, created=NOW)]
    nodes = [node(name, gpu=8) for name in "abcd"]
    decision = decided(occupied(nodes, held, jobs, now=NOW), Policy())
    assert (started(decision), "wide" in reserved(decision)) == ({"small"}, is_due)


@pytest.mark.parametrize(
    ("gpus", "pods", "run_time", "wait"),
    [
        (4, 1, HOUR, 2 * HOUR),
        (4, 1, None, 2 * DAY),
        (8, 1, HOUR, 2 * HOUR),
        (8, 1, None, DAY),
        (8, 3, HOUR, HOUR / 2),
        (8, 3, None, DAY / 2),
    ],
)
def test_the_waits_for_a_start_time(gpus, pods, run_time, wait):
    def has_a_start_time(waited):
        fields = {"created": NOW - waited} | ({"run_time": run_time} if run_time else {})
        jobs = [
            job("waits", gpu=gpus, pods=pods, **fields),
            job("small", gpu=1, created=NOW, run_time=60),
        ]
        nodes, held = [node(n, gpu=8) for n in "abcd"], [ending(n, 7, HOUR) for n in "abcd"]
        return "waits" in starts_by(decided(occupied(nodes, held, jobs, now=NOW), Policy()))

    assert (has_a_start_time(wait - 60), has_a_start_time(wait)) == (False, True)


@pytest.mark.parametrize(
    ("weight", "wanted", "taken"), [(1, 8, 8), (1, 12, 0), (3, 4, 4), (3, 8, 0)]
)
def test_vision_keeps_as_much_as_speech_for_its_weight(weight, wanted, taken):
    held = [running(f"v{n}", "a", 4, NOW, "vision") for n in range(4)]
    jobs, weights = (
        [job("s", gpu=wanted, tenant="speech", created=NOW)],
        {"vision": Fraction(weight)},
    )
    before = occupied([node("a", gpu=16)], held, jobs, now=NOW, weights=weights)
    assert 4 * len(stopped(decided(before, PREEMPTS))) == taken


@pytest.mark.parametrize(("hours", "victims"), [(20, 1), (24.9, 1), (25.1, 0), (30, 0)])
def test_a_wait_of_ten_hours_pays_for_twenty_five_hours_of_work(hours, victims):
    held = [running(name, name, 8, NOW - hours * HOUR, "vision") for name in "ab"]
    jobs = [job("s", gpu=8, tenant="speech", created=NOW - 10 * HOUR)]
    before = occupied([node(name, gpu=8) for name in "ab"], held, jobs, now=NOW)
    assert len(stopped(decided(before, PREEMPTS))) == victims
