"""What a round says of closed nodes, and of a search for victims that found none."""

import pytest
from msgspec.structs import replace

from caei.admission.model.constraints import Taint
from caei.admission.model.jobs import Job
from caei.admission.model.scopes import WHOLE
from caei.admission.model.snapshot import Policy
from caei.admission.model.waits import Miss, Reason
from caei.admission.model.windows import Booking, Window
from caei.cli.jobs.victims import CAUSES
from caei.simulator.workload import GPU
from tests.support.builders import (
    DAY,
    HOST_PORT,
    HOUR,
    decided,
    job,
    node,
    occupied,
    running,
    shape,
    snapshot,
    stopped,
)

NOW = 1_000_000
CORDON = (Taint("node.kubernetes.io/unschedulable"),)


def closed(name, closure="cordoned", taints=CORDON, **room):
    return replace(node(name, taints=taints, **room), is_open=False, closure=closure)


def wait_of(waiting, *nodes):
    return decided(snapshot([node("open", cpu=4, gpu=4), *nodes], [waiting]), Policy()).waiting["j"]


@pytest.mark.parametrize(
    ("waiting", "reason"),
    [
        (job("j", gpu=8), Reason.TOO_LARGE),
        (job("j", gpu=4, pods=5), Reason.TOO_LARGE),
        (job("j", memory=1), Reason.TOO_LARGE),
        (job("j", gpu=1, on={"pool": "fast"}), Reason.NO_ELIGIBLE_NODE),
        (Job("j", (shape(cpu=1), shape(gpu=8))), Reason.TOO_LARGE),
    ],
)
def test_a_job_that_needs_closed_nodes_is_told_which(waiting, reason):
    room = {"gpu": 8, "memory": 1, "pool": "fast"}
    wait = wait_of(waiting, closed("a", **room), closed("b", "not ready", **room), closed("tiny"))
    assert wait.message.endswith("cannot hold it, and a is cordoned and b is not ready")
    assert (wait.reason, "back in service" in wait.remedy) == (reason, True)


@pytest.mark.parametrize(
    ("waiting", "other"),
    [
        (job("j", gpu=9), closed("a", gpu=8)),
        (job("j", gpu=10**30), closed("a", gpu=8)),
        (job("j", gpu=4, pods=4), closed("a", gpu=8)),
        (Job("j", (shape(gpu=8), shape(gpu=7))), closed("a", gpu=8)),
        (job("j", gpu=8, on={"pool": "fast"}), closed("a", gpu=8)),
        (job("j", gpu=8), closed("a", gpu=8, taints=(*CORDON, Taint("theirs")))),
        (job("j", gpu=8), closed("being-deleted", "", gpu=8)),
    ],
)
def test_a_closed_node_that_would_not_help_is_not_blamed(waiting, other):
    assert wait_of(waiting, other) == wait_of(waiting)


def hog(age=60, **fields):
    return [running(f"h{n}", "ab"[n // 8], 1, NOW - age, **fields) for n in range(16)]


def new(gpu=8, **fields):
    return job("new", gpu=gpu, **{"tenant": "new", "created": NOW, **fields})


def with_a_port(each):
    return replace(each, pods=tuple(type(p)(p.demand, p.constraints, HOST_PORT) for p in each.pods))


BORROWER = new(is_preemptible=True)
PORTS = [with_a_port(running(f"port-{n}", n, 0, NOW, is_preemptible=False)) for n in "ab"]
BOOKED = {  # a booking outranks the guarantee, which therefore is not the cause
    "bookings": (Booking(Window(NOW - 1, NOW + DAY), "lab", ((GPU, 8),)),),
    "guarantees": {"hog": {WHOLE: {GPU: 16}}},
    "disruptions": {"b": 0},
}
MISSES = [
    (Miss.EXEMPT, "tenant", hog(is_preemptible=False), new(), {}),
    (Miss.EXEMPT, "tenant", hog(stops=3), new(), {}),
    (Miss.GUARANTEE, "tenant", hog(), BORROWER, {"guarantees": {"hog": {WHOLE: {GPU: 16}}}}),
    (Miss.GUARANTEE, "tenant", hog(), BORROWER, {"guarantees": {"hog": {WHOLE: {GPU: 12}}}}),
    (Miss.DISRUPTION_BUDGET, "tenant", hog(budgets=("b",)), new(namespace="lab"), BOOKED),
    (Miss.PRIORITY, "job", hog(), new(), {}),
    (Miss.OWN_TENANT, "tenant", hog(), new(tenant="hog"), {}),
    (Miss.OVER_SHARE, "tenant", hog(), new(4, pods=3), {}),
    (Miss.SHARE, "tenant", hog(), new(4, pods=3, created=NOW - DAY), {}),
    (Miss.SHARE, "tenant", hog(), new(), {"weights": {"hog": 3}}),
    (Miss.WORK, "tenant", hog(25 * HOUR), new(), {}),
    (Miss.WORK, "job", hog(11 * DAY), new(priority=1), {}),
    (Miss.DISRUPTION_BUDGET, "tenant", hog(budgets=("b",)), new(), {"disruptions": {"b": 7}}),
    (Miss.PLACEMENT, "tenant", [*hog(), *PORTS], with_a_port(new(1)), {}),
    (
        Miss.NAMESPACE,
        "job",
        hog(tenant="new", namespace="new"),
        new(namespace="new"),
        {"limits": {"new": {GPU: 16}}},
    ),
]


@pytest.mark.parametrize(("miss", "incomes", "jobs", "waiting", "fields"), MISSES)
def test_a_search_for_victims_that_fails_says_why_until_the_next(
    miss, incomes, jobs, waiting, fields
):
    before = occupied([node(name, gpu=8) for name in "ab"], jobs, [waiting], now=NOW, **fields)
    decision = decided(before, policy := Policy(incomes, preemption=True))
    assert (stopped(decision), decision.memory.no_victims) == (set(), {"new": miss})
    later = replace(before, now=NOW + 0.5, memory=decision.memory)
    assert decided(later, policy).memory.no_victims == {"new": miss}
    assert decided(replace(later, jobs=[]), policy).memory.no_victims == {}


def test_why_has_words_for_every_miss():
    assert set(CAUSES) == set(Miss) == {miss for miss, *_ in MISSES}


def test_a_job_too_large_for_its_closed_nodes_is_not_told_to_correct_its_selector():
    wait = wait_of(job("j", gpu=16, on={"pool": "fast"}), closed("a", gpu=8, pool="fast"))
    assert (wait.reason, "would not fit on them anyway" in wait.message) == (Reason.TOO_LARGE, True)
