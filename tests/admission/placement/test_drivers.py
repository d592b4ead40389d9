import pytest

from caei.admission.model.constraints import Constraints
from caei.admission.model.jobs import Job, Shape
from caei.admission.model.snapshot import Policy
from caei.admission.model.waits import Reason
from caei.admission.round import decide
from tests.support.builders import amounts, node, snapshot, started

DRIVER = Shape(amounts(1), Constraints(driver_share=0.25))


def test_drivers_keep_to_their_part_of_the_cluster():
    jobs = [Job(f"d{n:02}", (DRIVER,)) for n in range(16)]
    decision = decide(snapshot([node(name, 4) for name in "abcd"], jobs), Policy())
    assert [each.nodes for each in decision.admissions] == [("a",)] * 4
    assert {wait.reason for wait in decision.waiting.values()} == {Reason.DRIVER_LIMIT}


@pytest.mark.parametrize("full", "abcd")
def test_a_driver_starts_whichever_node_a_service_fills(full):
    taken = {full: amounts(4)}
    before = snapshot([node(name, 4) for name in "abcd"], [Job("d", (DRIVER,))], taken, taken)
    assert started(decide(before, Policy())) == {"d"}


def test_a_second_driver_waits_rather_than_open_a_second_node():
    before = snapshot([node(name, 4) for name in "abcd"], [Job("d", (DRIVER,))], {"c": amounts(3)})
    before.usage.occupy("c", DRIVER)
    assert decide(before, Policy()).waiting["d"].reason is Reason.DRIVER_LIMIT


def test_the_limit_holds_within_the_nodes_that_drivers_can_use():
    nodes = [node("spark", 16, pool="spark"), *(node(f"n{n}", 64) for n in range(20))]
    confined = Shape(amounts(2), Constraints((("pool", "spark"),), driver_share=0.25))
    jobs = [*(Job(f"d{n}", (confined,)) for n in range(10)), Job("other", (DRIVER,), created=1)]
    assert started(decide(snapshot(nodes, jobs), Policy())) == {"d0", "d1", "other"}
