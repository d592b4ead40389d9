"""Clearing a market in which buyers share the incomes of their owners."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from caei.market.clearing.market import (
    Market,
    Terms,
    exact_bound,
    fitting_prefix,
    in_incomes,
    rough_costs,
    unit_weights,
)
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
class Baskets:
    """Buyers in lines. Each pays for its demand, its owner's holdings and the buyers ahead."""

    owner_of: Indices  # [buyer]
    lines: Indices  # the buyers, owner by owner, each owner's in their own order
    holdings: Amounts  # [owner, good]
    incomes: Sequence[Fraction]  # [owner]


def heads_of(lines: Indices, owner_of: Indices) -> Indices:
    """Each owner's first buyer."""
    return lines[np.flatnonzero(np.diff(owner_of[lines], prepend=-1))]


def clear_baskets(
    market: Market, baskets: Baskets, direction: Floats, whole: Amounts, terms: Terms | None = None
) -> tuple[list[Fraction], Indices, int, Floats]:
    """Prices, the buyers cheapest first, how many are served, and their costs in that order.

    `direction` holds the relative price of each good's `whole` amount, free or held. A cost is a
    part of the owner's income. Ties are split as in `clear`. `terms` shorten only what a buyer
    pays for its own demand: the rest of its basket counts in full.
    """
    weights = np.array(unit_weights(direction, whole), dtype=object)
    owners = baskets.owner_of[baskets.lines]
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    amounts = _contents(market, baskets, starts)

    rough = np.empty(len(owners))
    rough[baskets.lines] = rough_costs(amounts, direction, whole)
    if terms:
        unpaid = terms.period - terms.lengths
        own = rough_costs(market.demands.T, direction, whole)[market.type_of]
        rough -= own * (unpaid / terms.period)
    rough /= np.array(baskets.incomes, dtype=float)[baskets.owner_of]
    order = stable_order(rough)
    front = np.flatnonzero(rough <= exact_bound(market, order, rough))

    place = np.empty(len(owners), dtype=np.intp)
    place[baskets.lines] = np.arange(len(owners))
    costs, period = weights @ amounts.take(place[front], axis=1).astype(object), 1
    if terms:
        demands, period = market.demands[market.type_of[front]].astype(object), terms.period
        costs = costs * period - (demands @ weights) * unpaid[front].astype(object)
    keys = costs
    # Scaled like this, unequal ratios of cost to income have unequal whole parts.
    incomes, _ = whole_numbers(baskets.incomes)
    if len(set(incomes)) > 1:
        keys = costs * max(incomes) ** 2 // np.array(incomes, dtype=object)[baskets.owner_of[front]]
    by_cost = stable_order(exact_ranks(keys))
    order[: len(front)], costs = front[by_cost], costs[by_cost]
    served = fitting_prefix(market, order[: len(front)])

    def relative(turn: int) -> Fraction:
        return Fraction(costs[turn] / baskets.incomes[baskets.owner_of[order[turn]]]) / period

    income = Fraction(relative(served - 1) if served else relative(0))
    money = sum(baskets.incomes[owner] for owner in owners[starts].tolist())
    income = max(income, int(whole.astype(object) @ weights) / Fraction(money))
    if served < len(order):
        income = min(income, relative(served))
    prices = [weight / income for weight in weights]
    return prices, order, served, rough[order] * in_incomes(prices, direction, whole)


def _contents(market: Market, baskets: Baskets, starts: Indices) -> Amounts:
    """[good, place in `lines`]: what is in each buyer's basket."""
    held = baskets.holdings[baskets.owner_of[baskets.lines[starts]]].T
    own = summable(market.demands, market.money + 1).T.take(market.type_of[baskets.lines], axis=1)
    own = own.astype(np.result_type(own, summable(held, market.money + 1)), copy=False)
    # One running sum serves all the lines, if each starts by undoing the one before.
    totals = np.add.reduceat(own, starts, axis=1) + held
    own[:, starts] += held
    own[:, starts[1:]] -= totals[:, :-1]
    return own.cumsum(axis=1, out=own)
