"""Clearing a market along one price direction, in exact arithmetic."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from caei.market.numeric.arrays import (
    Amounts,
    Floats,
    Indices,
    exact_ranks,
    stable_order,
    summable,
    whole_numbers,
)


@dataclass(frozen=True, eq=False)
class Market:
    """Buyers of divisible goods, grouped into types, each buyer with an income of 1."""

    supply: Amounts  # [good], all above zero
    demands: Amounts  # [type, good]
    type_of: Indices  # [buyer], in the order that breaks ties

    @cached_property
    def shares(self) -> Floats:
        return np.asarray(self.demands.astype(float) / self.supply.astype(float))

    @cached_property
    def counts(self) -> Floats:
        return np.bincount(self.type_of, minlength=len(self.demands)).astype(float)

    @property
    def money(self) -> int:
        return len(self.type_of)


@dataclass(frozen=True, eq=False)
class Clearing:
    """Prices, and the buyers that they serve."""

    prices: tuple[Fraction, ...]  # [good], in incomes per unit
    order: Indices  # the buyers, cheapest first
    served: int  # how many of them, from the front, get their demand
    costs: Amounts  # [type], in parts of `income`
    income: Fraction

    @property
    def winners(self) -> Indices:
        return self.order[: self.served]


def clear(market: Market, direction: Floats) -> Clearing:
    """Serve the cheapest buyers until a good runs out, and scale the prices to fit.

    `direction` holds the relative price of each good's whole supply. Every winner can pay; a
    buyer left out cannot, or costs exactly the income and comes after the winners who do too.
    """
    weights = unit_weights(direction, market.supply)
    costs = market.demands.astype(object) @ np.array(weights, dtype=object)
    order = stable_order(exact_ranks(costs)[market.type_of])
    served = fitting_prefix(market, order)

    # The lowest income at which the winners can pay and all buyers together can buy everything.
    income = Fraction(int(market.supply.astype(object) @ weights), market.money)
    if served:
        income = max(income, Fraction(costs[market.type_of[order[served - 1]]]))
    if served < len(order):
        income = min(income, Fraction(costs[market.type_of[order[served]]]) or income)
    return Clearing(tuple(weight / income for weight in weights), order, served, costs, income)


def unit_weights(direction: Floats, amounts: Amounts) -> list[int]:
    """Whole numbers in the ratios of the prices of one unit, given those of `amounts`."""
    return whole_numbers(Fraction(price) for price in (direction / amounts.astype(float)).tolist())[
        0
    ]


def fitting_prefix(market: Market, order: Indices) -> int:
    """How many buyers, from the front, the supply suffices for."""
    served = len(order)
    for column, supply in zip(summable(market.demands, served).T, market.supply, strict=True):
        served = int(column[market.type_of[order[:served]]].cumsum().searchsorted(supply, "right"))
    return served
