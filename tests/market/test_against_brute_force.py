"""Small seeded problems, against the paper's full linear program on every set of agents."""

import itertools
import random
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from caei.market import (
    Cake,
    Discrete,
    Divisible,
    NoCaeiError,
    allocation_for,
    envy,
    prices_for,
    solve,
    verify,
)
from caei.market.search import welfare

SEEDS = range(60)


def divisible(rng):
    supply = {good: rng.choice([1, 1, 2]) for good in "abc"[: rng.randint(1, 3)]}
    amounts = [0, 0, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 2.5]
    types = [{good: rng.choice(amounts) for good in supply} for _ in range(5)]
    return Divisible(supply, {f"a{n}": rng.choice(types) for n in range(rng.randint(1, 6))})


def discrete(rng):
    supply = {item: rng.randint(1, 3) for item in "abcd"[: rng.randint(2, 4)]}
    agents = range(rng.randint(1, 6))
    return Discrete(supply, {f"a{n}": rng.sample([*supply], rng.randint(0, 2)) for n in agents})


def cake(rng, parts=2):
    def piece():
        return [sorted(rng.choices(range(7), k=2)) for _ in range(rng.randint(1, parts))]

    types = [piece() for _ in range(6)]
    return Cake({f"a{n}": rng.choice(types) for n in range(rng.randint(1, 6))}, [0, 6])


def contiguous(rng):
    return cake(rng, parts=1)


def shares(problem):
    demands = problem.demands.values()
    if isinstance(problem, Cake):
        return [[int(any(a <= n < b for a, b in d)) for n in range(6)] for d in demands]
    return [[d.get(good, 0) / n for good, n in problem.supply.items()] for d in demands]


def is_supportable(rows, served, leftovers):
    """Variables: prices, the money that each agent spends on each good, and the margin."""
    v = np.array(rows, dtype=float)
    agents, goods = v.shape
    price, money, margin = np.split(np.eye(goods + v.size + 1), [goods, goods + v.size])
    money = money.reshape(agents, goods, -1)
    at_most = [(money[i].sum(axis=0), 1) for i in range(agents)]
    at_most += [(v[i, j] * price[j] - money[i, j], 0) for i in served for j in range(goods)]
    at_most += [(margin[0] - v[i] @ price, -1) for i in range(agents) if i not in served]
    unsold = price - money.sum(axis=0)
    at_most += [(-row, 0) for row in unsold] + [(row, 0) for row in unsold if not leftovers]
    result = linprog(-margin[0], *zip(*at_most, (margin[0], 1), strict=True))
    return result.status == 0 and -result.fun > 1e-7


def most_served(problem):
    rows = shares(problem)
    for size in range(len(rows), -1, -1):
        for served in itertools.combinations(range(len(rows)), size):
            fits = all(sum(column) <= 1 for column in zip(*(rows[i] for i in served), strict=True))
            if fits and is_supportable(rows, served, isinstance(problem, Discrete)):
                return size
    raise AssertionError("a CAEI always exists")


models = pytest.mark.parametrize("make", [divisible, discrete, cake, contiguous])


@models
def test_every_route_serves_the_most(make, monkeypatch):
    for seed in SEEDS:
        problem = make(random.Random(seed))
        outcomes = [solve(problem), solve(problem, "subsets")]
        with monkeypatch.context() as patch:
            patch.setattr(welfare, "MAX_EXACT_GOODS", 0)  # the MILP
            outcomes.append(solve(problem))
        most = most_served(problem)
        for each in outcomes:
            assert (each.welfare, each.optimal) == (most, True), seed
            assert not verify(problem, each.prices, each.allocation, leftovers=each.leftovers)
            assert not envy(problem, each.allocation)


def existing(make):
    for seed in SEEDS:
        problem = make(random.Random(seed))
        try:
            yield problem, solve(problem, "any")
        except NoCaeiError:
            singles = [next(iter(d)) for d in problem.demands.values() if len(d) == 1]
            assert any(singles.count(item) > n for item, n in problem.supply.items())


@models
def test_any_caei_can_be_completed_from_either_half(make):
    for problem, outcome in existing(make):
        assert not verify(problem, prices_for(problem, outcome.allocation), outcome.allocation)
        assert not verify(problem, outcome.prices, allocation_for(problem, outcome.prices))


def scaled(prices, factor):
    if isinstance(prices, dict):
        return {good: price * factor for good, price in prices.items()}
    return [(start, end, price * factor) for start, end, price in prices]


@models
def test_a_corrupted_outcome_fails(make):
    for problem, outcome in existing(make):
        prices, allocation = outcome.prices, dict(outcome.allocation)
        holder = next(agent for agent, bundle in allocation.items() if bundle)
        empty = type(allocation[holder])()
        assert "not all of" in verify(problem, prices, allocation | {holder: empty})[0]
        assert verify(problem, prices, allocation | {"stranger": empty})
        for other in allocation.keys() - {holder}:
            if not allocation[other]:
                assert verify(problem, prices, allocation | {other: allocation[holder]})
        if outcome.welfare < len(problem.demands):
            assert "does not get it" in verify(problem, scaled(prices, 0), allocation)[0]
            assert "cannot pay" in verify(problem, scaled(prices, 10**6), allocation)[0]
            assert "negative" in verify(problem, scaled(prices, -1), allocation)[0]


def test_the_least_excess_fails():
    problem = Divisible({"g": 1}, {"a": {"g": 1}})
    assert not verify(problem, {"g": 1}, {"a": {"g": 1}})
    assert verify(problem, {"g": 1 + Fraction(1, 10**40)}, {"a": {"g": 1}})


def test_half_a_copy_fails():
    problem = Discrete({"g": 1}, {"a": ["g"], "b": ["g"]})
    assert "part of a copy" in verify(problem, {"g": 2}, {"a": {"g": 0.5}, "b": {"g": 0.5}})[0]


@pytest.mark.parametrize("goods", [3, 40])
def test_a_search_cut_short_gives_a_verified_result_and_a_bound(goods):
    rng = random.Random(0)
    supply = {f"g{n}": 400 for n in range(goods)}
    problem = Divisible(
        supply, {f"a{n}": {g: rng.randint(0, 30) for g in supply} for n in range(90)}
    )
    outcome = solve(problem, time_limit=0)
    assert not verify(problem, outcome.prices, outcome.allocation)
    assert 0 < outcome.welfare < outcome.bound < 90
    assert not outcome.optimal


@pytest.mark.parametrize("method", ["any", "max-welfare"])
def test_a_good_that_is_out_of_stock_shuts_out_only_those_who_want_it(method):
    assert solve(Divisible({"a": 1, "b": 0}, {"x": {"a": 1}, "y": {"b": 9}}), method).served == (
        "x",
    )
    assert solve(Discrete({"a": 1, "b": 0}, {"x": ["a"], "y": ["b"]}), method).served == ("x",)
    assert solve(Divisible({"b": 0}, {"x": {}, "y": {"b": 1}}), method).served == ("x",)
