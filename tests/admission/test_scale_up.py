"""Which jobs ask for nodes, and which have to start before all their nodes can come."""

import pytest

from caei.admission.model.constraints import Constraints, Requirement, Term
from caei.admission.model.jobs import Job, Shape
from caei.admission.model.scopes import Scope
from caei.admission.model.snapshot import Policy
from caei.admission.outlook.order import lacking_nodes
from caei.admission.outlook.outgrown import first_stage, outgrown
from caei.simulator.workload import GPU
from tests.support.builders import decided, node, shape, snapshot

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


STAGED = Job("j", (shape(gpu=8),) * 3, namespace="lab")  # two workers, and then a launcher


@pytest.mark.parametrize(("nodes", "expected"), [(0, set()), (1, set()), (2, {"j"}), (3, set())])
def test_a_job_is_outgrown_while_only_its_later_stage_lacks_a_node(nodes, expected):
    before = snapshot([node(f"n{n}", gpu=8) for n in range(nodes)], [])
    assert outgrown([(STAGED, 2)], before) == expected


def test_a_job_is_outgrown_if_its_later_stage_needs_another_kind_of_node():
    job = Job("j", (shape(gpu=8), Shape({"cpu": 1}, Constraints((("pool", "cpus"),)))))
    gpus, cpus = node("gpus", cpu=8, gpu=8), node("cpus", cpu=8, pool="cpus")
    assert outgrown([(job, 1)], snapshot([gpus], [])) == {"j"}
    assert outgrown([(job, 1)], snapshot([gpus, cpus], [])) == set()


def test_room_that_a_service_holds_outgrows_a_job_and_room_that_a_job_holds_does_not():
    before = snapshot([node(name, gpu=8) for name in "abc"], [])
    before.usage.occupy("a", shape(gpu=1), +1, False)
    assert outgrown([(STAGED, 2)], before) == set()
    before.usage.occupy("a", shape(gpu=1), +1, True)
    assert outgrown([(STAGED, 2)], before) == {"j"}


@pytest.mark.parametrize(("limit", "admitted"), [(23, 0), (24, 1)])
def test_a_first_stage_needs_headroom_for_the_whole_job(limit, admitted):
    nodes = [node(name, gpu=8) for name in "ab"]
    before = snapshot(nodes, [first_stage(STAGED, 2)], limits={"lab": {GPU: limit}})
    assert len(decided(before, Policy()).admissions) == admitted
