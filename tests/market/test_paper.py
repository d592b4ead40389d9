"""The paper's examples and counterexamples, and each place where it needs correcting."""

import itertools
import random
from fractions import Fraction as F  # noqa: N817

import pytest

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
    verify_epsilon,
)

FIRST = Divisible({"a": 1, "b": 1}, {"1": {"a": 0.5, "b": 0.4}, "2": {"a": 0, "b": 0.6}})


def discrete(copies, *demands):
    return Discrete(
        {str(item): n for item, n in enumerate(copies, 1)},
        {str(agent): list(demand) for agent, demand in enumerate(demands, 1)},
    )


def cake(*demands, whole=(0, 1)):
    return Cake({str(agent): demand for agent, demand in enumerate(demands, 1)}, whole)


def test_the_leontief_market_serves_one_and_hands_out_the_free_good():
    outcome = solve(FIRST, "any")
    assert (outcome.prices, outcome.served) == ({"a": 0, "b": 2}, ("1",))
    assert sum(bundle.get("a", 0) for bundle in outcome.allocation.values()) == 1


def test_other_prices_serve_both():
    allocation = allocation_for(FIRST, {"a": F(1, 3), "b": F(5, 3)})
    assert allocation == {"1": {"a": 1, "b": F(2, 5)}, "2": {"b": F(3, 5)}}
    assert solve(FIRST).welfare == solve(FIRST, "subsets").welfare == 2


@pytest.mark.parametrize("method", ["any", "max-welfare", "subsets"])
@pytest.mark.parametrize(
    ("each", "count", "welfare"),
    [(0.6, 2, 0), (0.1, 10, 10), (0.1, 11, 0), (F(1, 2) + F(1, 10**30), 2, 0)],
)
def test_twins_are_served_together_or_not_at_all(method, each, count, welfare):
    problem = Divisible({"g": 1}, {str(n): {"g": each} for n in range(count)})
    assert solve(problem, method).welfare == welfare


@pytest.mark.parametrize("method", ["max-welfare", "subsets"])
def test_a_margin_too_fine_for_floats_is_found(method):
    problem = Divisible({"g": 1}, {"lean": {"g": F(3, 5)}, "fat": {"g": F(3, 5) + F(1, 10**30)}})
    assert solve(problem, method).served == ("lean",)


def test_a_margin_of_zero_is_no_support():
    demands = {"x": {"a": 2}, "y": {"b": 2}, "mean": {"a": 1, "b": 1}}
    with pytest.raises(NoCaeiError):
        prices_for(Divisible({"a": 2, "b": 2}, demands), {"x": {"a": 2}, "y": {"b": 2}})


@pytest.mark.parametrize("seed", range(5))
def test_both_reductions_solve_set_packing(seed):
    rng = random.Random(seed)
    sets = [rng.sample(range(8), rng.randint(1, 3)) for _ in range(7)]
    most = max(
        size
        for size in range(8)
        for chosen in itertools.combinations(sets, size)
        if len(set().union(*chosen)) == sum(map(len, chosen))
    )
    wants = {str(n): [*each, 8 + n] for n, each in enumerate(sets)}
    goods = {agent: dict.fromkeys(map(str, each), 1) for agent, each in wants.items()}
    slots = {agent: [[n, n + 1] for n in each] for agent, each in wants.items()}
    assert solve(Divisible(dict.fromkeys(map(str, range(15)), 1), goods)).welfare == most
    assert solve(Cake(slots, [0, 15])).welfare == most


def test_on_a_cake_spending_everything_serves_fewer():
    problem = cake([[0, 0.5]], [[0.5, 1]], [[0, 1]])
    assert not verify(problem, [(0, 1, 2)], {"1": [(0, 0.5)], "2": [(0.5, 1)]})
    assert solve(problem).served == ("1", "2")
    spent = {"1": [(0, 0.5)], "2": [(0.5, 0.75)], "3": [(0.75, 1)]}
    assert not verify(problem, [(0, 0.5, 1), (0.5, 1, 2)], spent)


def test_an_interval_around_twins_cannot_be_served():
    outcome = solve(cake([[1, 2]], [[1, 2]], [[1, 4]], whole=(0, 4)))
    assert (outcome.welfare, outcome.optimal) == (0, True)


def test_halving_copes_with_twins_who_want_everything():
    assert solve(cake([[0, 1]], [[0, 1]], [[0, 1]]), "any").welfare == 0


def test_the_first_discrete_example():
    problem = discrete([1, 2, 1], "12", "23")
    allocation = allocation_for(problem, dict.fromkeys("123", 0.5))
    assert allocation == {"1": {"1": 1, "2": 1}, "2": {"2": 1, "3": 1}}


def test_a_caei_exists_where_not_all_can_spend_everything():
    problem = discrete([3, 3], "2", "12", "12", "1")
    allocation = allocation_for(problem, {"1": 0.5, "2": 0.5})
    assert sorted(sum(bundle.values()) for bundle in allocation.values()) == [1, 1, 2, 2]


def test_no_caei_names_the_over_demanded_item():
    problem = discrete([2, 4], "1", "1", "1", "12")
    with pytest.raises(NoCaeiError, match="'1' is over-demanded"):
        solve(problem, "any")
    assert solve(problem).leftovers


def test_the_worked_example_of_algorithm_2():
    outcome = solve(discrete([2, 4, 2, 3, 2], "1", "12", "13", "234", "2345"), "any")
    assert outcome.prices == {"1": 1, "3": 1} | dict.fromkeys("245", F(1, 14))
    assert list(outcome.allocation.values()) == [
        {"1": 1},
        {"1": 1},
        {"3": 1},
        {"3": 1},
        {"2": 4, "4": 3, "5": 2},
    ]


@pytest.mark.parametrize(
    ("problem", "allocation"),
    [
        (
            Divisible({"a": 1, "b": 1}, {"1": {"a": 0.2, "b": 0.2}, "2": {"a": 0.8, "b": 0.8}}),
            {"1": {"a": 1}, "2": {"b": 1}},
        ),
        (
            cake([[0, 0.4]], [[0.4, 1]]),
            {"1": [(0, 0.2), (0.4, 0.7)], "2": [(0.2, 0.4), (0.7, 1)]},
        ),
        (discrete([1] * 4, "12", "34"), {"1": {"1": 1, "3": 1}, "2": {"2": 1, "4": 1}}),
    ],
)
def test_envy_free_need_not_be_a_caei(problem, allocation):
    assert not envy(problem, allocation)
    with pytest.raises(NoCaeiError):
        prices_for(problem, allocation)


def test_envy_names_the_envied():
    assert envy(FIRST, {"1": {"a": 1, "b": 1}}) == {"2": "1"}


def test_it_is_the_demand_of_the_unserved_that_must_cost_too_much_not_the_bundle():
    problem = Divisible({"g": 1}, {"small": {"g": 0.5}, "large": {"g": 0.8}})
    assert F(5, 4) < prices_for(problem, {"small": {"g": 0.5}, "large": {"g": 0.5}})["g"] <= 2


def test_selling_leftover_copies_is_bin_packing():
    problem = discrete([2, 2, 0], "3", "3")
    assert allocation_for(problem, {"1": 0.6, "2": 0.4, "3": 2})["1"] == {"1": 1, "2": 1}
    with pytest.raises(NoCaeiError):
        allocation_for(discrete([3, 0], "2", "2"), {"1": 0.6, "2": 2})


def test_small_values_for_other_bundles_make_an_epsilon_caei():
    outcome = solve(FIRST, "any")
    given = FIRST, outcome.prices, outcome.allocation
    assert not verify_epsilon(*given, 0.01, {"1": 0.5, "2": 0.01})
    assert verify_epsilon(*given, 0.01, {"2": 0.02})
    assert verify_epsilon(FIRST, {"b": 1}, outcome.allocation, 0.01, {})
