"""Clearing a market in which buyers share the incomes of their owners."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from caei.market.arrays import Amounts, Floats, Indices, whole_numbers
from caei.market.clearing import Market, fitting_prefix, unit_weights


@dataclass(frozen=True, eq=False)
class Baskets:
    """A buyer pays for its basket: its own demand, its owner's holdings and the buyers ahead."""

    owner_of: Indices  # [buyer]
    lines: Indices  # the buyers, owner by owner, each owner's in their own order
    holdings: Amounts  # [owner, good]
    incomes: Sequence[Fraction]  # [owner]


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
    summed = own.cumsum()
    first = np.searchsorted(owners, owners)
    costs = np.empty(len(owners), dtype=object)
    held = baskets.holdings.astype(object) @ weights
    costs[baskets.lines] = summed - (summed - own)[first] + held[owners]

    # Scaled like this, unequal ratios of cost to income have unequal whole parts.
    incomes, _ = whole_numbers(baskets.incomes)
    divisors = np.array(incomes, dtype=object)[baskets.owner_of]
    keys = (costs * max(incomes) ** 2 // divisors if len(set(incomes)) > 1 else costs).tolist()
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)
    served = fitting_prefix(market, order)

    def relative(turn: int) -> Fraction:
        return Fraction(costs[order[turn]] / baskets.incomes[baskets.owner_of[order[turn]]])

    income = Fraction(relative(served - 1) if served else relative(0))
    money = sum(baskets.incomes[owner] for owner in np.unique(owners).tolist())
    income = max(income, int(whole.astype(object) @ weights) / Fraction(money))
    if served < len(order):
        income = min(income, relative(served))
    budgets = np.array(baskets.incomes, dtype=float)[baskets.owner_of[order]] * float(income)
    return [w / income for w in weights], order, served, costs[order].astype(float) / budgets
