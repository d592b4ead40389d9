"""A convex region of prices, kept exactly as its corners (the double description method).

Scaling a CAEI's prices down a little keeps it one, so no demand need cost exactly the income.
Only the inside of a region matters, then, and there every comparison is strict.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from operator import mul
from typing import NamedTuple

from caei.market.search.demand_types import Prices, Row


class Corner(NamedTuple):
    prices: Row
    income: int  # in the same currency; 0 for a direction in which the region has no end
    walls: int  # a bit for each wall of the region that it lies on

    def excess(self, row: Row) -> int:
        """Above 0 if the row costs more than the income here."""
        return int(sum(map(mul, self.prices, row))) - self.income


class Region(NamedTuple):
    corners: Sequence[Corner]
    walls: int  # how many there are

    @classmethod
    def affordable(cls, supply: Row, money: float) -> "Region":
        """The prices at which `money` buys everything."""
        goods = len(supply)
        every_wall, is_finite = (1 << goods + 1) - 1, math.isfinite(money)
        corners = [Corner((0,) * goods, 1, every_wall ^ 1 << goods)]
        for good, amount in enumerate(supply):
            prices = tuple(
                (good == each) * (int(money) if is_finite else 1) for each in range(goods)
            )
            corners.append(Corner(prices, amount * is_finite, every_wall ^ 1 << good))
        return cls(corners, goods + 1)

    def split(self, row: Row) -> tuple["Region | None", "Region | None"]:
        """Where the row can be paid for, and where it cannot."""
        wall = 1 << self.walls
        cheap: list[tuple[Corner, int]] = []
        dear: list[tuple[Corner, int]] = []
        shared = []
        for corner in self.corners:
            excess = corner.excess(row)
            if excess:
                (dear if excess > 0 else cheap).append((corner, abs(excess)))
            else:
                shared.append(Corner(corner.prices, corner.income, corner.walls | wall))
        if not (cheap and dear):
            return (None, self) if dear else (self, None)
        for low, below in cheap:
            for high, above in dear:
                if self._is_edge(common := low.walls & high.walls, len(row)):
                    point = [
                        above * a + below * b for a, b in zip(low.prices, high.prices, strict=True)
                    ]
                    income = above * low.income + below * high.income
                    unit = math.gcd(income, *point)
                    shared.append(
                        Corner(tuple(n // unit for n in point), income // unit, common | wall)
                    )
        return (
            Region([corner for corner, _ in cheap] + shared, self.walls + 1),
            Region([corner for corner, _ in dear] + shared, self.walls + 1),
        )

    def inside(self) -> Prices:
        """A point well within: the mean of the corners, moved on where there is no end."""
        finite = [corner for corner in self.corners if corner.income]
        return [
            sum(
                Fraction(corner.prices[good], corner.income * len(finite) or sum(corner.prices))
                for corner in self.corners
            )
            or Fraction(0)
            for good in range(len(finite[0].prices))
        ]

    def _is_edge(self, common: int, goods: int) -> bool:
        """Two corners are joined if no third lies on all the walls that they share."""
        return (
            common.bit_count() >= goods - 1
            and sum(corner.walls & common == common for corner in self.corners) == 2
        )
