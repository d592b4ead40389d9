"""A market reduced to its types in whole numbers, and the exact test of who is served."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import groupby
from operator import mul

import numpy as np

from caei.market.numeric.arrays import Floats, whole_numbers

Row = tuple[int, ...]  # an amount of each good
Prices = Sequence[Fraction]  # of one unit of each good


@dataclass(frozen=True, eq=False)
class DemandTypes:
    """The distinct demands of a market, and how many agents have each."""

    supply: Row  # all above zero
    demands: Sequence[Row]  # by type, none all zero
    counts: Sequence[int]
    money: float  # all goods together may cost this much; infinite where leftovers are allowed

    @cached_property
    def shares(self) -> Floats:
        return shares_of(self.demands, self.supply)

    def welfare(self, served: Sequence[int]) -> int:
        return sum(self.counts[each] for each in served)

    def fits(self, served: Sequence[int]) -> bool:
        return all(
            sum(self.counts[each] * self.demands[each][good] for each in served) <= supply
            for good, supply in enumerate(self.supply)
        )

    def affordable(self, prices: Prices) -> list[int]:
        weights, income = whole_numbers(prices)
        return [t for t, row in enumerate(self.demands) if sum(map(mul, weights, row)) <= income]

    def along(self, direction: Floats) -> Prices | None:
        """The prices in these proportions that serve the most whole types, if any are a CAEI's."""
        weights, _ = whole_numbers(
            Fraction(price / supply)
            for price, supply in zip(direction.tolist(), self.supply, strict=True)
        )
        costs = [sum(map(mul, weights, row)) for row in self.demands]
        left, last = list(self.supply), 0
        for cost, tied in groupby(
            sorted(range(len(costs)), key=costs.__getitem__), costs.__getitem__
        ):
            for each in tied:
                left = [
                    n - self.counts[each] * d for n, d in zip(left, self.demands[each], strict=True)
                ]
            if min(left) < 0:
                least = max(Fraction(last), self._least_income(weights))
                return [2 * w / (least + cost) for w in weights] if least < cost else None
            last = cost
        return [Fraction(0)] * len(weights)

    def _least_income(self, weights: Sequence[int]) -> Fraction:
        total = sum(map(mul, weights, self.supply))
        return Fraction(total, int(self.money)) if math.isfinite(self.money) else Fraction(0)


def shares_of(rows: Sequence[Row], supply: Row) -> Floats:
    table = np.array(rows, dtype=object).reshape(len(rows), len(supply))
    return np.asarray(table / np.array(supply, dtype=object), dtype=float)


def most_that_fit(sizes: Floats, counts: Floats, room: Floats) -> int:
    """A bound on the buyers who fit: the least of the fractional knapsacks, one for each row."""
    order = np.argsort(sizes, axis=1)
    sizes, wanted = np.sort(sizes, axis=1), counts[order]
    totals = sizes * wanted
    left = room[:, None] * (1 + 1e-9) + 1e-15 - (totals.cumsum(axis=1) - totals)
    taken = np.minimum(wanted, np.maximum(left, 0) / np.maximum(sizes, 1e-200))
    return int(taken.sum(axis=1).min() + 1e-6)
