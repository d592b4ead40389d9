"""From the Leontief equilibrium to the best served sets, with the prices that support them."""

from collections.abc import Iterator

import numpy as np

from caei.market.clearing.directions import best_directions, with_floor
from caei.market.clearing.leontief import leontief_prices
from caei.market.clearing.market import Clearing, Market, clear
from caei.market.clearing.type_lp import widest_margin
from caei.market.numeric.arrays import Floats

_MAX_LEONTIEF_TYPES = 256
_LP_ROWS_EACH_SIDE = 120


def leontief_equilibrium(market: Market) -> tuple[Floats, int]:
    """The Leontief prices, and how many buyers can pay for their whole demand at them."""
    prices = leontief_prices(market.shares, market.counts, _MAX_LEONTIEF_TYPES)
    can_pay = market.shares @ prices <= 1 + 1e-9
    return prices, int(market.counts[can_pay].sum())


def best_clearings(
    market: Market, leontief: Floats, at_least: int, floor: float, limit: int
) -> Iterator[Clearing]:
    """Up to `limit` clearings, best first, none serving fewer than `at_least` (Leontief's)."""
    found = False
    for direction in best_directions(market.shares, market.counts, leontief, floor, limit):
        clearing = clear(market, direction)
        if clearing.served >= at_least and _is_supported(market, clearing):
            found = True
            yield clearing
    if not found:
        yield clear(market, leontief)


def _is_supported(market: Market, clearing: Clearing) -> bool:
    """Whether the first buyer left out costs anything: no price can exclude one who does not."""
    left_out = market.type_of[clearing.order[clearing.served : clearing.served + 1]]
    return all(clearing.costs[left_out] > 0)


def with_widest_margin(market: Market, clearing: Clearing, floor: float) -> Clearing:
    """The same winners, at the prices that separate them most clearly from the rest."""
    direction = np.array(clearing.prices, dtype=float) * market.supply.astype(float)
    # A good that did not decide who is served stays at the floor: its price would mislead.
    decisive = direction / direction.sum() > 1.001 * floor
    if decisive.sum() < 2 or clearing.served == len(clearing.order):
        return clearing
    costs, shares = clearing.costs, market.shares[:, decisive]
    by_cost = np.argsort(costs)
    below = by_cost[costs[by_cost] < 1 - 1e-9][-_LP_ROWS_EACH_SIDE:]
    at = by_cost[abs(costs[by_cost] - 1) <= 1e-9][:_LP_ROWS_EACH_SIDE]
    above = by_cost[costs[by_cost] > 1 + 1e-9][:_LP_ROWS_EACH_SIDE]
    answer = widest_margin(shares[below], shares[at], shares[above], market.money)
    if answer is None or not answer[0].any():
        return clearing
    direction[:] = 0
    direction[decisive] = answer[0]
    # The program saw the nearest types only, in floats, so its prices must prove themselves.
    widened = clear(market, with_floor(direction, floor))
    same = np.array_equal(np.sort(widened.winners), np.sort(clearing.winners))
    return widened if same and _is_supported(market, widened) else clearing
