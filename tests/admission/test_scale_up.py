"""A limit on a pool that has no node yet."""

import pytest

from caei.admission.model.constraints import Constraints, Requirement, Term
from caei.admission.model.jobs import Job, Shape
from caei.admission.model.scopes import Scope
from caei.admission.model.snapshot import Policy
from caei.admission.outlook.order import lacking_nodes
from caei.simulator.workload import GPU
from tests.support.builders import decided, node, snapshot

LIMITED = Scope.of(Requirement("model", "In", ("a100", "h100")))


def one_of(*terms):
    return Constraints(terms=tuple(Term((Requirement("model", "In", its),)) for its in terms))


@pytest.mark.parametrize("nodes", [[], [node("cpus", cpu=8)]], ids=["empty", "no GPUs"])
@pytest.mark.parametrize(
    ("constraints", "asking"),
    [
        (Constraints((("model", "h100"),)), 2),
        (one_of(("a100", "h100")), 2),
        (one_of(("a100",), ("h100",)), 2),
        # These could be given a node that the limit does not count.
        (Constraints((("model", "t4"),)), 5),
        (one_of(("h100", "t4")), 5),
        (one_of(("h100",), ("t4",)), 5),
        (Constraints((("zone", "a"),)), 5),
    ],
)
def test_jobs_that_select_the_pool_ask_only_up_to_its_limit(nodes, constraints, asking):
    pods = (Shape({GPU: 8}, constraints),)
    jobs = [Job(f"j{n}", pods, namespace="lab", arrival=n) for n in range(5)]
    before = snapshot(nodes, jobs, scoped_limits={"lab": {LIMITED: {GPU: 16}}})
    assert len(lacking_nodes(decided(before, Policy()))) == asking
