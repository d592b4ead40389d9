from fractions import Fraction

import pytest
from msgspec.structs import replace

from caei.admission import pricing
from caei.admission.audit import audit
from caei.admission.board import Board
from caei.admission.decision import Via, Waits
from caei.admission.model import Job, Policy, Reason, Shape
from caei.admission.round import decide
from caei.admission.scarcity import scarcity
from caei.errors import SolverError
from tests.builders import GPU, amounts, job, node, shape, snapshot, started


def run(nodes, jobs, policy=None, **fields):
    decision = decide(snapshot(nodes, jobs, **fields), policy or Policy())
    assert decision.fault is None
    return decision


def failing(*_):
    raise SolverError("no answer")


def test_when_all_fit_nobody_pays_and_no_solver_runs(monkeypatch):
    monkeypatch.setattr(pricing, "leontief_equilibrium", failing)
    decision = run([node("a", 10, 10)], [job("one", 5, 4), job("two", 0, 6)])
    assert [(each.job.key, each.cost) for each in decision.admissions] == [("one", 0), ("two", 0)]


def test_a_tie_is_split_by_age():
    decision = run([node("a", 99)], [job(f"j{n}", 1) for n in range(100)])
    assert list(decision.waiting) == ["j99"]


def test_many_small_jobs_beat_one_large():
    decision = run([node("a", 4)], [job("large", 4), job("s1", 2), job("s2", 2)])
    assert started(decision) == {"s1", "s2"}
    assert decision.waiting["large"].reason is Reason.PRICED_OUT


def test_a_higher_priority_buys_first():
    jobs = [job("s1", 2), job("s2", 2), job("urgent", 4, priority=1)]
    assert started(run([node("a", 4)], jobs)) == {"urgent"}


def test_a_cheap_winner_is_not_squeezed_out_by_dearer_ones():
    decision = run([node("a", 4), node("b", 4)], [job("x", 3), job("y", 3), job("two", 2)])
    assert started(decision) == {"two", "x"}


def test_what_the_margin_leaves_is_sold_again():
    jobs = [job("g1", 1, gpu=1), job("g2", 1, gpu=1), job("c1", 9), job("c2", 9), job("c3", 9)]
    decision = run([node("a", 10, gpu=1), node("b", 10)], jobs)
    assert started(decision) == {"g1", "c1", "c2"}


def test_cpu_jobs_keep_off_gpu_nodes_and_whole_nodes_stay_whole():
    nodes = [node("big", 64, gpu=8), node("cpu", 64), node("small", 64, gpu=2)]
    decision = run(nodes, [job("etl", 60), job("infer", 4, gpu=1)])
    assert {a.job.key: a.nodes for a in decision.admissions} == {
        "etl": ("cpu",),
        "infer": ("small",),
    }


@pytest.mark.parametrize(("floor", "winner"), [(0.001, "lean"), (0, "old")])
def test_the_price_floor_chooses_between_lean_and_old(floor, winner):
    jobs = [job("old", 8, gpu=1), job("lean", 1, gpu=1)]
    assert started(run([node("a", 64, gpu=1)], jobs, Policy(price_floor=floor))) == {winner}


@pytest.mark.parametrize("demand", [{"cpu": 10**40}, {"made.up/good": 1}])
def test_an_absurd_pod_waits_and_the_rest_go_on(demand):
    decision = run([node("a", 1)], [Job("odd", (Shape(demand),)), job("x", 1), job("y", 1)])
    assert started(decision) == {"x"}
    assert next(iter(demand)) in decision.waiting["odd"].message


def test_a_cluster_without_nodes_or_jobs_is_no_fault():
    assert run([], [job("x", 1)]).waiting["x"].reason is Reason.NO_ELIGIBLE_NODE
    assert not run([node("a", 1)], []).admissions


def test_a_failed_solver_falls_back_to_cheapest_first(monkeypatch):
    monkeypatch.setattr(pricing, "leontief_equilibrium", failing)
    decision = decide(snapshot([node("a", 4)], [job("large", 4), job("small", 1)]), Policy())
    assert started(decision) == {"small"}
    assert "no answer" in decision.fault


def test_wrong_prices_fall_back_too(monkeypatch):
    def doubled(market, clearing, floor):
        return type(clearing)(**vars(clearing) | {"prices": [100 * p for p in clearing.prices]})

    monkeypatch.setattr(pricing, "with_widest_margin", doubled)
    decision = decide(snapshot([node("a", 4)], [job("large", 4), job("small", 1)]), Policy())
    assert "cannot pay" in decision.fault
    assert [each.via for each in decision.admissions] == [Via.LEFTOVER]


def corruptions():
    def overcommit(decision):
        decision.admissions[:] = [replace(a, nodes=("a",)) for a in decision.admissions]

    def misplace(decision):
        decision.admissions[0] = replace(decision.admissions[0], nodes=("nowhere",))

    def forget(decision):
        decision.waiting = Waits.none()

    def split(decision):
        decision.admissions[0] = replace(decision.admissions[0], nodes=())

    def discount(decision):
        decision.sales[0] = replace(decision.sales[0], prices={("cpu", ""): Fraction(1, 100)})

    def favour_the_young(decision):
        sale = decision.sales[0]
        decision.sales[0] = replace(sale, winners=sale.losers, losers=sale.winners)

    return [overcommit, misplace, forget, split, discount, favour_the_young]


@pytest.mark.parametrize("corrupt", corruptions())
def test_the_audit_catches(corrupt):
    before = snapshot([node("a", 2), node("b", 2)], [job(key, 2) for key in "xyz"])
    decision = decide(before, Policy())
    assert not list(audit(before, Policy(), decision))
    corrupt(decision)
    assert list(audit(before, Policy(), decision))


def test_contested_prices_stay_on_the_board_while_the_cluster_is_full():
    nodes, jobs = [node("a", 2)], [job("x", 2), job("y", 2)]
    fleet = snapshot(nodes, []).fleet
    contested = Board().after(run(nodes, jobs), fleet, now=1)
    full = contested.after(run(nodes, jobs[1:], used={"a": amounts(2)}), fleet, now=2)
    idle = full.after(run(nodes, []), fleet, now=3)
    assert full == contested
    assert full.prices["cpu", ""] > 0
    assert idle.prices["cpu", ""] == 0


def test_scarcity_points_at_the_good_that_runs_out():
    fleet = snapshot([node("a", 64, 64, gpu=2)], []).fleet
    shares = scarcity(fleet, {shape(1, 1, gpu=1): 5, shape(10**6): 100})
    assert shares == pytest.approx({"cpu": 0, "memory": 0, GPU: 1, "pods": 0})
