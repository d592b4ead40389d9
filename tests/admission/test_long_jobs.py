"""Packing by lifetime."""

import pytest

from caei.admission.model.snapshot import Policy
from caei.simulator.replay import policies
from tests.support.builders import job, node, occupied, running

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
