import dataclasses
import random
from fractions import Fraction

import numpy as np
import pytest
from msgspec.structs import replace

from caei.admission.audit import AuditError, audit
from caei.admission.audit.prices import mispriced
from caei.admission.decision import Waits
from caei.admission.model.jobs import Job, Shape, Via
from caei.admission.model.snapshot import Policy
from caei.admission.model.waits import Reason
from caei.admission.outlook.published import PublishedPrices
from caei.admission.pricing import ranking
from caei.admission.pricing.scarcity import scarcity
from caei.admission.queue.catalog import Catalog
from caei.admission.queue.table import JobTableBuilder
from caei.admission.round import decide
from caei.errors import SolverError
from tests.support.builders import GPU, amounts, job, node, refusals, shape, snapshot, started


def run(nodes, jobs, policy=None, **fields):
    decision = decide(snapshot(nodes, jobs, **fields), policy or Policy())
    assert decision.faults == []
    return decision


def failing(*_):
    raise SolverError("no answer")


def test_when_all_fit_nobody_pays_and_no_solver_runs(monkeypatch):
    monkeypatch.setattr(ranking, "leontief_equilibrium", failing)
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
    monkeypatch.setattr(ranking, "leontief_equilibrium", failing)
    decision = decide(snapshot([node("a", 4)], [job("large", 4), job("small", 1)]), Policy())
    assert started(decision) == {"small"}
    assert "no answer" in str(decision.faults)


def test_wrong_prices_fall_back_too(monkeypatch):
    def doubled(market, clearing, floor):
        return type(clearing)(**vars(clearing) | {"prices": [100 * p for p in clearing.prices]})

    monkeypatch.setattr(ranking, "with_widest_margin", doubled)
    decision = decide(snapshot([node("a", 4)], [job("large", 4), job("small", 1)]), Policy())
    assert "cannot pay" in str(decision.faults)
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
        decision.markets[0] = replace(decision.markets[0], prices={("cpu", ""): Fraction(1, 100)})

    def favour_the_young(decision):
        market = decision.markets[0]
        decision.markets[0] = replace(market, winners=market.losers, losers=market.winners)

    whole = [(each, None) for each in (forget, discount, favour_the_young)]
    return [
        (overcommit, "y overcommits a"),
        (misplace, "x may not run"),
        (split, "x starts in part"),
        *whole,
    ]


@pytest.mark.parametrize(("corrupt", "refusal"), corruptions())
def test_the_audit_catches(corrupt, refusal):
    before = snapshot([node("a", 2), node("b", 2)], [job(key, 2) for key in "xyz"])
    decision = decide(before, Policy())
    assert audit(before, Policy(), decision) == []
    corrupt(decision)
    if refusal:
        assert refusals(before, Policy(), decision).startswith(refusal)
    else:
        with pytest.raises(AuditError):
            audit(before, Policy(), decision)


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_the_audit_finds_one_wronged_buyer_in_a_long_queue_round_after_round(incomes):
    rng, table, policy = random.Random(0), JobTableBuilder(), Policy(incomes)
    for n in range(3060):
        table.put(job(f"j{n}", rng.randint(1, 999), tenant=rng.choice("xyz"), priority=n % 2))
        if n > 3000 and n % 10 == 0:
            before = snapshot([node("a", 9000)], table.jobs())
            decision = decide(before, policy)
            assert decision.faults == []
            market = decision.markets[0]
            table.drop(market.winners[0].key)
            losers = before.jobs.take(np.append(market.losers.ages, market.winners.ages[0]))
            decision.markets[0] = replace(market, winners=market.winners[1:], losers=losers)
            assert "left out" in next(mispriced(decision.markets[0], before, policy, decision))


def test_the_audit_does_not_trust_the_catalog(monkeypatch):
    real = Catalog.demands.fget
    monkeypatch.setattr(Catalog, "demands", property(lambda c: np.array(real(c)) * [[1], [1], [2]]))
    decision = decide(snapshot([node("a", 4)], [job(key, 2) for key in "xyz"]), Policy())
    assert "can pay but is left out" in str(decision.faults)


def test_the_audit_does_not_trust_the_cached_eligibility():
    nodes = [node("a", 2, zone="a"), node("b", 0)]
    before = snapshot(nodes, [job("pooled", 2, on={"zone": "a"}), job("roaming", 2)])
    decision = decide(before, Policy())
    winner, loser = (before.jobs[n].pods[0].constraints for n in (0, 1))
    prices = {("cpu", "zone=a"): Fraction(1, 2)}
    decision.markets[0] = replace(decision.markets[0], prices=prices, pools={"zone=a": {winner}})
    before.node_set.eligible(loser)[1] = False  # as if it were confined to the pool, and paid
    with pytest.raises(AuditError, match="roaming can pay"):
        audit(before, Policy(), decision)


def test_leontiefs_welfare_is_reported_as_it_is(monkeypatch):
    real = ranking.leontief_equilibrium
    monkeypatch.setattr(ranking, "leontief_equilibrium", lambda market: (real(market)[0], 99))
    (market,) = run([node("a", 4)], [job(key, 2) for key in "xyz"]).markets
    assert market.leontief_welfare == 99


def test_contested_prices_stay_published_while_the_cluster_is_full():
    nodes, jobs = [node("a", 2)], [job("x", 2), job("y", 2)]
    node_set = snapshot(nodes, []).node_set
    contested = PublishedPrices().after(run(nodes, jobs), node_set, now=1)
    full = contested.after(run(nodes, jobs[1:], used={"a": amounts(2)}), node_set, now=2)
    idle = full.after(run(nodes, []), node_set, now=3)
    assert full == dataclasses.replace(contested, are_current=False)
    assert full.prices["cpu", ""] > 0
    assert idle.prices["cpu", ""] == 0


def test_scarcity_points_at_the_good_that_runs_out():
    node_set = snapshot([node("a", 64, 64, gpu=2)], []).node_set
    shares = scarcity(node_set, {shape(1, 1, gpu=1): 5, shape(10**6): 100})
    assert shares == pytest.approx({"cpu": 0, "memory": 0, GPU: 1, "pods": 0})
