"""A number for each distinct thing that jobs have, so that a round can work on arrays."""

from array import array
from collections.abc import Hashable
from typing import Generic, TypeVar

import numpy as np

from caei.admission.model.constraints import Constraints
from caei.admission.model.jobs import Shape
from caei.admission.model.nodes import MAX_AMOUNT
from caei.market.numeric.arrays import Amounts, Indices

T = TypeVar("T", bound=Hashable)


class Numbering(Generic[T]):
    """Numbers for values, from 0, in order of first sight."""

    def __init__(self) -> None:
        self.values: list[T] = []
        self._numbers: dict[T, int] = {}

    def __len__(self) -> int:
        return len(self.values)

    def of(self, value: T) -> int:
        number = self._numbers.setdefault(value, len(self.values))
        if number == len(self.values):
            self.values.append(value)
        return number


class Catalog:
    """The numberings of tenants, goods, rules, shapes and kinds.

    A *rule* is a set of constraints, and jobs with the same pods are of one *kind*. The catalog
    only grows, so a number stays valid.
    """

    def __init__(self) -> None:
        self.tenants: Numbering[str] = Numbering()
        self.goods: Numbering[str] = Numbering()
        self.rules: Numbering[Constraints] = Numbering()
        self.shapes: Numbering[Shape] = Numbering()
        self.gangs: dict[int, Indices] = {}  # by kind, if it has several pods: their shapes
        self._kinds: Numbering[Shape | tuple[Shape, ...]] = Numbering()
        self._first_shapes, self._rules, self._demands = array("q"), array("q"), array("q")

    def __len__(self) -> int:
        return len(self._kinds) + len(self.tenants)

    @property
    def shape_of(self) -> Indices:
        """The shape of each kind's first pod."""
        return np.array(self._first_shapes, dtype=np.intp)

    @property
    def rule_of(self) -> Indices:
        """The rule of each shape."""
        return np.array(self._rules, dtype=np.intp)

    @property
    def demands(self) -> Amounts:
        """Three rows: a shape, a good, and how much of it. An absurd amount is one no node has."""
        return np.array(self._demands, dtype=np.int64).reshape(-1, 3).T

    def kind(self, pods: tuple[Shape, ...]) -> int:
        """The number of the kind with these pods."""
        kind = self._kinds.of(pods if len(pods) > 1 else pods[0])
        if kind == len(self._first_shapes):
            shapes = [self._shape(shape) for shape in pods]
            self._first_shapes.append(shapes[0])
            if len(shapes) > 1:
                self.gangs[kind] = np.array(shapes, dtype=np.intp)
        return kind

    def _shape(self, shape: Shape) -> int:
        number = self.shapes.of(shape)
        if number == len(self._rules):
            self._rules.append(self.rules.of(shape.constraints))
            for good, amount in shape.demand.items():
                self._demands.extend((number, self.goods.of(good), min(amount, MAX_AMOUNT + 1)))
        return number
