"""Clearing a market along one price direction, in exact arithmetic."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from caei.market.numeric.arrays import (
    Amounts,
    Floats,
    Indices,
    distinct,
    exact_ranks,
    stable_order,
    summable,
    whole_numbers,
)

_FIRST_LOOK, _LEAST_EXACT = 2048, 512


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
    costs: Floats  # [type], in incomes for a whole period

    @property
    def winners(self) -> Indices:
        return self.order[: self.served]


class Terms(NamedTuple):
    """For how much of a period each buyer wants its demand. It pays that part of the price."""

    lengths: Indices  # [buyer]
    period: int


def clear(market: Market, direction: Floats, terms: Terms | None = None) -> Clearing:
    """Serve the cheapest buyers until a good runs out, and scale the prices to fit.

    `direction` holds the relative price of each good's whole supply. Every winner can pay; a
    buyer left out cannot, or costs exactly the income and comes after the winners who do too.
    """
    weights = unit_weights(direction, market.supply)
    rough = rough_costs(market.demands.T, direction, market.supply)
    by_buyer = rough[market.type_of] * (terms.lengths if terms else 1)
    places = by_buyer if terms else np.unique(rough, return_inverse=True)[1][market.type_of]
    order = stable_order(places)
    front = np.flatnonzero(by_buyer <= exact_bound(market, order, by_buyer))
    near, type_of = distinct(market.type_of[front])
    costs = np.zeros(len(rough), dtype=object)
    costs[near] = market.demands[near].astype(object) @ np.array(weights, dtype=object)
    if terms:
        ranks = exact_ranks(costs[near][type_of] * terms.lengths[front].astype(object))
    else:
        ranks = exact_ranks(costs[near])[type_of]
    order[: len(front)] = front[stable_order(ranks)]
    served = fitting_prefix(market, order)

    def cost(buyer: int) -> Fraction:
        part = Fraction(int(terms.lengths[buyer]), terms.period) if terms else 1
        return Fraction(costs[market.type_of[buyer]]) * part

    # The lowest income at which the winners can pay and all buyers together can buy everything.
    income = Fraction(int(market.supply.astype(object) @ weights), market.money)
    if served:
        income = max(income, cost(order[served - 1]))
    if served < len(order):
        income = min(income, cost(order[served]) or income)
    prices = tuple(weight / income for weight in weights)
    return Clearing(prices, order, served, rough * in_incomes(prices, direction, market.supply))


def rough_costs(amounts: Amounts, direction: Floats, whole: Amounts) -> Floats:
    """The costs of [good, bundle] amounts. Summed good by good, so that equal ones tie."""
    costs = np.zeros(amounts.shape[1])
    for row, price in zip(amounts, (direction / whole.astype(float)).tolist(), strict=True):
        costs += row.astype(float) * price
    return costs


def exact_bound(market: Market, order: Indices, rough: Floats) -> float:
    """The rough cost up to which buyers need exact arithmetic. Floats order the long tail."""
    turn = min(max(fitting_prefix(market, order), _LEAST_EXACT), len(order) - 1)
    return float(rough[order[turn]]) * (1 + 1e-9)


def in_incomes(prices: Sequence[Fraction], direction: Floats, whole: Amounts) -> float:
    """The factor that turns rough costs into those at the final prices."""
    return float(sum(prices)) / float((direction / whole.astype(float)).sum())


def unit_weights(direction: Floats, amounts: Amounts) -> list[int]:
    """Whole numbers in the ratios of the prices of one unit, given those of `amounts`."""
    return whole_numbers(map(Fraction, (direction / amounts.astype(float)).tolist()))[0]


def fitting_prefix(market: Market, order: Indices) -> int:
    """How many buyers, from the front, the supply suffices for."""
    demands, size = summable(market.demands, len(order)).T, _FIRST_LOOK
    while True:
        totals = demands.take(market.type_of[order[:size]], axis=1).cumsum(axis=1)
        served = int(np.count_nonzero((totals <= market.supply[:, None]).all(axis=0)))
        if served < size:
            return served
        size *= 8
