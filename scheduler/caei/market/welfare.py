"""Choosing the prices of a CAEI for divisible goods: any one, or one that serves the most."""

import math
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import combinations

import numpy as np

from caei.errors import InputError, SolverError
from caei.market.branching import branch_and_bound
from caei.market.census import Census, Prices, most_that_fit
from caei.market.directions import best_directions
from caei.market.leontief import leontief_prices
from caei.market.milp import big_m_search
from caei.market.support import MAX_EXACT_GOODS, clearest, exact_candidates, prices_serving

_MAX_SUBSET_TYPES = 16
# Up to this many types, searching from nothing is quicker than finding a good place to start.
_COLD_START_TYPES = 200
_MAX_LEONTIEF_TYPES = 1024
_MAX_LP_TYPES = 5000
_ALL_FREE = Fraction(0)


def any_prices(census: Census) -> tuple[Prices, int]:
    """The Leontief equilibrium made exact, and a bound on what any CAEI serves."""
    if not census.counts:
        return [_ALL_FREE] * len(census.supply), 0
    with suppress(SolverError):
        whole = leontief_prices(census.shares, np.array(census.counts, dtype=float))
        costs = census.shares @ whole
        for prices in exact_candidates(whole, census.supply, census.money):
            if census.fits(census.affordable(prices)):
                return prices, _capacity(census)
        # Rounding has tipped a type that costs all but exactly its income.
        for income in (1 - 1e-7, 1 + 1e-7):
            if found := prices_serving(census, np.flatnonzero(costs < income).tolist()):
                return found, _capacity(census)
    found, _ = branch_and_bound(census, -1, math.inf, first=True)
    assert found is not None, "a CAEI always exists"
    return found, _capacity(census)


def best_prices(census: Census, deadline: float) -> tuple[Prices, int]:
    """The prices that serve the most, as far as found in time, and a bound."""
    if census.fits(range(len(census.counts))):
        return [_ALL_FREE] * len(census.supply), sum(census.counts)
    has_few_goods = len(census.supply) <= MAX_EXACT_GOODS
    is_cold = has_few_goods and len(census.counts) <= _COLD_START_TYPES
    best, welfare = (None, -1) if is_cold else _first_guess(census)
    bound = _capacity(census)
    if welfare < bound:
        search = branch_and_bound if has_few_goods else big_m_search
        with suppress(SolverError):
            better, proved = search(census, welfare, deadline)
            best, bound = better or best, min(bound, proved)
            welfare = census.welfare(census.affordable(best)) if best else -1
    if is_cold and welfare < bound and (guess := _first_guess(census))[1] > welfare:
        best = guess[0]
    assert best is not None
    return clearest(census, best) if len(census.counts) <= _MAX_LP_TYPES else best, bound


def prices_by_subsets(census: Census) -> tuple[Prices, int]:
    """The paper's Algorithm 1, kept as the reference: the type LP for every set of types."""
    types = range(len(census.counts))
    if len(types) > _MAX_SUBSET_TYPES:
        raise InputError(f"subsets takes up to {_MAX_SUBSET_TYPES} types, not {len(types)}")
    subsets = [each for size in range(len(types) + 1) for each in combinations(types, size)]
    for served in sorted(subsets, key=census.welfare, reverse=True):
        if (prices := prices_serving(census, served)) is not None:
            return prices, census.welfare(served)
    raise SolverError("the type LP supports no set of types")


def _capacity(census: Census) -> int:
    sizes = np.vstack([census.shares.T, census.shares.mean(axis=1)])
    return most_that_fit(sizes, np.array(census.counts, dtype=float), np.ones(len(sizes)))


def _first_guess(census: Census) -> tuple[Prices, int]:
    guesses = list(_promising(census)) or [any_prices(census)[0]]
    scored = [(prices, census.welfare(census.affordable(prices))) for prices in guesses]
    return max(scored, key=lambda each: each[1])


def _promising(census: Census) -> Iterator[Prices]:
    """The controller's search, with its ties left unsplit."""
    counts = np.array(census.counts, dtype=float)
    start = np.ones(len(census.supply))
    with suppress(SolverError):
        start = leontief_prices(census.shares, counts, _MAX_LEONTIEF_TYPES)
    directions = best_directions(census.shares, counts, start, floor=0, limit=3)
    for direction in [start, *directions]:
        if prices := census.along(direction):
            yield prices
