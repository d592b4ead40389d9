"""The most agents that a CAEI can serve when goods are few: branch and bound over prices.

Each step cuts a region of prices in two, where one type can pay and where it cannot. That settles
every type that costs less, or more, than the income all over a part. Exact but for the bounds,
which are rounded up.
"""

import time
from typing import NamedTuple

import numpy as np

from caei.market.numeric.arrays import Floats, Indices
from caei.market.search.demand_types import DemandTypes, Prices, most_that_fit
from caei.market.search.region import Region


class _Branch(NamedTuple):
    region: Region
    undecided: Indices
    left: list[int]  # the supply, less what the types that can pay take
    welfare: int
    bound: int


def branch_and_bound(
    types: DemandTypes, beat: int, deadline: float, first: bool = False
) -> tuple[Prices | None, int]:
    """Prices that serve more than `beat`, if any are found in time, and a bound on what can."""
    counts = np.array(types.counts, dtype=float)
    supply = np.array(types.supply, dtype=float)
    everyone = np.argsort(-counts * types.shares.max(axis=1), kind="stable")
    whole = Region.affordable(types.supply, types.money)
    stack = [_Branch(whole, everyone, list(types.supply), 0, sum(types.counts))]
    best = None
    while stack and time.monotonic() < deadline and not (first and best):
        region, undecided, left, welfare, bound = stack.pop()
        if bound <= beat:
            continue
        corners = np.array([(*c.prices, c.income) for c in region.corners], dtype=object)
        corners[:, :-1] *= types.supply
        points = np.asarray(corners / corners.max(axis=1, keepdims=True), dtype=float)
        shares = types.shares[undecided]
        signs = _signs(types, region, undecided, points[:, :-1] @ shares.T, points[:, -1:])
        may_pay, may_not = (signs < 0).any(axis=0), (signs > 0).any(axis=0)
        for each in undecided[~may_not].tolist():
            count = types.counts[each]
            left = [n - count * d for n, d in zip(left, types.demands[each], strict=True)]
            welfare += count
        if min(left) < 0:
            continue
        undecided, shares = undecided[may_pay & may_not], shares[may_pay & may_not]
        if not len(undecided):
            if welfare > beat:
                best, beat = region, welfare
            continue
        # Any prices give a bound; those at the corners, and each good alone, give good ones.
        weights = np.vstack([points[:, :-1], np.eye(len(supply))])
        room = weights @ (np.array(left, dtype=float) / supply)
        bound = min(bound, welfare + most_that_fit(weights @ shares.T, counts[undecided], room))
        if bound > beat:
            for part in region.split(types.demands[undecided[0]])[::-1]:
                stack += [_Branch(part, undecided, left, welfare, bound)] if part else []
    return best.inside() if best else None, max([beat, *(each.bound for each in stack)])


def _signs(
    types: DemandTypes, region: Region, undecided: Indices, costs: Floats, incomes: Floats
) -> Floats:
    """Whether each type costs more than the income at each corner. Close calls are redone."""
    signs = costs - incomes
    for corner, column in np.argwhere(np.abs(signs) <= 1e-12 * incomes).tolist():
        excess = region.corners[corner].excess(types.demands[undecided[column]])
        signs[corner, column] = (excess > 0) - (excess < 0)
    return signs
