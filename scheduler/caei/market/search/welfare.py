"""Choosing the prices of a CAEI for divisible goods: any one, or one that serves the most."""

import math
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import combinations

import numpy as np

from caei.errors import InputError, SolverError
from caei.market.clearing.directions import best_directions
from caei.market.clearing.leontief import leontief_prices
from caei.market.search.branching import branch_and_bound
from caei.market.search.demand_types import DemandTypes, Prices, most_that_fit
from caei.market.search.milp import big_m_search
from caei.market.search.support import MAX_EXACT_GOODS, clearest, exact_candidates, prices_serving

_MAX_SUBSET_TYPES = 16
# Up to this many types, searching from nothing is quicker than finding a good place to start.
_COLD_START_TYPES = 200
_MAX_LEONTIEF_TYPES = 1024
_MAX_LP_TYPES = 5000
_ALL_FREE = Fraction(0)


def any_prices(types: DemandTypes) -> tuple[Prices, int]:
    """The Leontief equilibrium made exact, and a bound on what any CAEI serves."""
    if not types.counts:
        return [_ALL_FREE] * len(types.supply), 0
    with suppress(SolverError):
        whole = leontief_prices(types.shares, np.array(types.counts, dtype=float))
        costs = types.shares @ whole
        for prices in exact_candidates(whole, types.supply, types.money):
            if types.fits(types.affordable(prices)):
                return prices, _capacity(types)
        # Rounding has tipped a type that costs all but exactly its income.
        for income in (1 - 1e-7, 1 + 1e-7):
            if found := prices_serving(types, np.flatnonzero(costs < income).tolist()):
                return found, _capacity(types)
    found, _ = branch_and_bound(types, -1, math.inf, first=True)
    assert found is not None, "a CAEI always exists"
    return found, _capacity(types)


def best_prices(types: DemandTypes, deadline: float) -> tuple[Prices, int]:
    """The prices that serve the most, as far as found in time, and a bound."""
    if types.fits(range(len(types.counts))):
        return [_ALL_FREE] * len(types.supply), sum(types.counts)
    has_few_goods = len(types.supply) <= MAX_EXACT_GOODS
    is_cold = has_few_goods and len(types.counts) <= _COLD_START_TYPES
    best, welfare = (None, -1) if is_cold else _first_guess(types)
    bound = _capacity(types)
    if welfare < bound:
        search = branch_and_bound if has_few_goods else big_m_search
        with suppress(SolverError):
            better, proved = search(types, welfare, deadline)
            best, bound = better or best, min(bound, proved)
            welfare = types.welfare(types.affordable(best)) if best else -1
    if is_cold and welfare < bound and (guess := _first_guess(types))[1] > welfare:
        best = guess[0]
    assert best is not None
    return clearest(types, best) if len(types.counts) <= _MAX_LP_TYPES else best, bound


def prices_by_subsets(types: DemandTypes) -> tuple[Prices, int]:
    """The paper's Algorithm 1, kept as the reference: the type LP for every set of types."""
    count = len(types.counts)
    if count > _MAX_SUBSET_TYPES:
        raise InputError(f"subsets takes up to {_MAX_SUBSET_TYPES} types, not {count}")
    subsets = [each for size in range(count + 1) for each in combinations(range(count), size)]
    for served in sorted(subsets, key=types.welfare, reverse=True):
        if (prices := prices_serving(types, served)) is not None:
            return prices, types.welfare(served)
    raise SolverError("the type LP supports no set of types")


def _capacity(types: DemandTypes) -> int:
    sizes = np.vstack([types.shares.T, types.shares.mean(axis=1)])
    return most_that_fit(sizes, np.array(types.counts, dtype=float), np.ones(len(sizes)))


def _first_guess(types: DemandTypes) -> tuple[Prices, int]:
    guesses = list(_promising(types)) or [any_prices(types)[0]]
    scored = [(prices, types.welfare(types.affordable(prices))) for prices in guesses]
    return max(scored, key=lambda each: each[1])


def _promising(types: DemandTypes) -> Iterator[Prices]:
    """The controller's search, with its ties left unsplit."""
    counts = np.array(types.counts, dtype=float)
    start = np.ones(len(types.supply))
    with suppress(SolverError):
        start = leontief_prices(types.shares, counts, _MAX_LEONTIEF_TYPES)
    directions = best_directions(types.shares, counts, start, floor=0, limit=3)
    for direction in [start, *directions]:
        if prices := types.along(direction):
            yield prices
