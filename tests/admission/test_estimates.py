"""When a job is likely to start, and what would start now."""

import pytest

from caei.admission.model.snapshot import Policy
from caei.admission.outlook.pace import Pace
from caei.admission.outlook.room import room_for
from caei.admission.round import decide
from caei.simulator.cluster import SimulatedCluster
from caei.simulator.workload import Submission, Workload
from tests.support.builders import GPU, job, node, reserving, shape, snapshot


def pace_after(seconds, jobs, incomes="tenant"):
    cluster, pace = SimulatedCluster(Workload([node("a", gpu=4)], jobs)), Pace()
    for now in range(10, seconds + 1, 10):
        cluster.advance(now)
        cluster.carry_out(decision := decide(before := cluster.snapshot(), Policy(incomes)))
        pace.record(before, Policy(incomes), decision)
    return pace


def flood(tenant, seconds):
    jobs = (job(f"{tenant}{n}", gpu=1, tenant=tenant, created=n / 100) for n in range(200))
    return [Submission(each, seconds) for each in jobs]


def test_each_tenants_line_has_its_own_pace():
    lines = list(pace_after(1000, flood("fast", 50) + flood("slow", 400)).lines())
    assert len(lines) == 2
    for line, jobs in lines:
        gap = {"fast": 50, "slow": 400}[jobs[0].tenant] / 2  # each holds two GPUs
        for place in (9, 29, 59):
            low, likely, high = line.estimate(jobs[place], 1000)
            assert low < (place + 1) * gap < high
            assert likely == pytest.approx((place + 1) * gap, rel=0.6)


def test_there_is_no_estimate_until_a_job_has_waited_and_started():
    assert list(pace_after(90, flood("t", 100)).lines()) == []
    assert len(list(pace_after(200, flood("t", 100) + flood("u", 100), "job").lines())) == 1


def test_the_estimate_grows_while_nothing_starts():
    ((line, jobs),) = pace_after(200, flood("t", 100)).lines()
    assert line.estimate(jobs[0], 20_000).likely > 20 * line.estimate(jobs[0], 200).likely


def test_a_smaller_request_counts_only_nodes_that_have_the_rest_and_are_not_kept():
    nodes = [node("no-cores", 1, gpu=7), node("kept", 8, gpu=6), node("open", 8, gpu=4)]
    before = snapshot(nodes, [holder := job("holder", 2, gpu=6)], memory=reserving(holder, "kept"))
    (pods, most, _), (slots, _, _) = room_for(before, Policy(), [shape(2, gpu=8), shape(1, gpu=2)])
    assert (pods, most[GPU], most["cpu"], slots) == (0, 4, 0, 3)
