"""Exact prices at which some bundles can be paid for and others cannot."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from operator import mul

import numpy as np

from caei.errors import SolverError
from caei.market.clearing.type_lp import widest_margin
from caei.market.numeric.arrays import Floats, whole_numbers
from caei.market.search.demand_types import DemandTypes, Prices, Row, shares_of
from caei.market.search.region import Region

# The corners of a region multiply with the number of goods.
MAX_EXACT_GOODS = 6


def supporting_prices(
    below: Sequence[Row], above: Sequence[Row], supply: Row, money: float
) -> Prices | None:
    """Prices at which `below` can be paid for and `above` cannot, if there are any.

    The type LP proposes them. With few goods, exact geometry decides where floats cannot.
    """
    if not above:
        return [Fraction(0)] * len(supply)
    try:
        for prices in _proposed(below, above, supply, money):
            weights, income = whole_numbers(prices)
            if all(sum(map(mul, weights, row)) <= income for row in below) and all(
                sum(map(mul, weights, row)) > income for row in above
            ):
                return prices
    except SolverError:
        if len(supply) > MAX_EXACT_GOODS:
            raise
    return _exactly(below, above, supply, money) if len(supply) <= MAX_EXACT_GOODS else None


def prices_serving(types: DemandTypes, served: Sequence[int]) -> Prices | None:
    """The prices of a CAEI that serves exactly these types, if there is one."""
    if not types.fits(served):
        return None
    chosen = set(served)
    above = [row for each, row in enumerate(types.demands) if each not in chosen]
    below = [types.demands[each] for each in served]
    return supporting_prices(below, above, types.supply, types.money)


def clearest(types: DemandTypes, prices: Prices) -> Prices:
    """Prices that serve the same types by the widest margin."""
    with suppress(SolverError):
        return prices_serving(types, types.affordable(prices)) or prices
    return prices


def exact_candidates(whole_prices: Floats, supply: Row, money: float) -> Iterator[Prices]:
    """Float prices of whole supplies as exact unit prices that `money` can pay, simplest first."""
    for precision in (10**4, 10**9, 10**40):
        prices = [Fraction(p).limit_denominator(precision) for p in whole_prices.tolist()]
        total = sum(prices, Fraction(0))
        excess = total / int(money) if total > money else 1
        yield [price / excess / amount for price, amount in zip(prices, supply, strict=True)]


def _proposed(
    below: Sequence[Row], above: Sequence[Row], supply: Row, money: float
) -> Iterator[Prices]:
    nothing = np.empty((0, len(supply)))
    answer = widest_margin(shares_of(below, supply), nothing, shares_of(above, supply), money)
    if answer is not None and answer[1] > 0:
        yield from exact_candidates(answer[0], supply, money)


def _exactly(
    below: Sequence[Row], above: Sequence[Row], supply: Row, money: float
) -> Prices | None:
    region = Region.affordable(supply, money)
    for side, rows in enumerate((below, above)):
        for row in rows:
            if (part := region.split(row)[side]) is None:
                return None
            region = part
    return region.inside()
