"""Clearing a market in which buyers share the incomes of their owners."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from caei.market.clearing.market import Market, fitting_prefix, unit_weights
from caei.market.numeric.arrays import Amounts, Floats, Indices, exact_ranks, whole_numbers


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
    market: Market, baskets: Baskets, direction: Floats, whole: Amounts
) -> tuple[list[Fraction], Indices, int, Floats]:
    """Prices, the buyers cheapest first, how many are served, and their costs in that order.

    `direction` holds the relative price of each good's `whole` amount, free or held. A cost is a
    part of the owner's income. Ties are split as in `clear`.
    """
    weights = np.array(unit_weights(direction, whole), dtype=object)
    owners = baskets.owner_of[baskets.lines]
    own = (market.demands.astype(object) @ weights)[market.type_of[baskets.lines]]
    # One running sum serves all the lines, if each starts by undoing the one before.
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    held = baskets.holdings[owners[starts]].astype(object) @ weights
    totals = np.add.reduceat(own, starts) + held
    own[starts] += held - np.concatenate([[0], totals[:-1]])
    costs = np.empty(len(owners), dtype=object)
    costs[baskets.lines] = own.cumsum()

    # Scaled like this, unequal ratios of cost to income have unequal whole parts.
    incomes, _ = whole_numbers(baskets.incomes)
    keys = costs
    if len(set(incomes)) > 1:
        keys = costs * max(incomes) ** 2 // np.array(incomes, dtype=object)[baskets.owner_of]
    order = np.argsort(exact_ranks(keys), kind="stable")
    served = fitting_prefix(market, order)

    def relative(turn: int) -> Fraction:
        return Fraction(costs[order[turn]] / baskets.incomes[baskets.owner_of[order[turn]]])

    income = Fraction(relative(served - 1) if served else relative(0))
    money = sum(baskets.incomes[owner] for owner in owners[starts].tolist())
    income = max(income, int(whole.astype(object) @ weights) / Fraction(money))
    if served < len(order):
        income = min(income, relative(served))
    budgets = np.array(baskets.incomes, dtype=float)[baskets.owner_of[order]] * float(income)
    return [w / income for w in weights], order, served, costs.astype(float)[order] / budgets
