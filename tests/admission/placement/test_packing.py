"""Which node a small job goes to."""

import random

import pytest

from caei.admission.model.jobs import Job, Shape
from caei.admission.model.snapshot import Policy
from caei.admission.model.topology import Node
from caei.admission.round import decide
from caei.simulator.replay import policies
from tests.support.builders import DAY, GPU, HOUR, amounts, job, node, occupied, running, snapshot
from tests.support.promises import next_snapshot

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


@pytest.mark.parametrize("has_node", [False, True])
def test_a_pod_that_wants_another_makers_gpu_does_not_change_the_packing(has_node):
    nodes = [node(f"n{n}", gpu=8) for n in range(1000)]
    nodes += [Node("other", {"amd.com/gpu": 8, "pods": 9})] * has_node
    jobs = [Job("odd", (Shape({"amd.com/gpu": 9, "pods": 1}),)), job("small", gpu=1)]
    (admission,) = decide(snapshot(nodes, jobs, {"n500": amounts(gpu=7)}), Policy()).admissions
    assert admission.nodes == ("n500",)


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_a_burst_that_is_admitted_over_many_rounds_strands_few_gpus(incomes):
    rng, nodes = random.Random(0), [node(f"n{n}", 96, gpu=8) for n in range(40)]
    jobs = [
        job(f"j{n}", rng.randint(2, 14), gpu=int(n % 5 > 0), tenant=f"t{n % 7}") for n in range(800)
    ]
    before = snapshot(nodes, jobs, max_starts=16)
    while (decision := decide(before, Policy(incomes))).admissions:
        before = next_snapshot(before, decision)
    assert sum(held.get(GPU, 0) for held in before.usage.used.values()) >= 0.9 * 320
