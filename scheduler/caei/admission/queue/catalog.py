"""A number for each distinct thing that jobs have, so that a round can work on arrays."""

from array import array
from collections import Counter
from collections.abc import Hashable, Iterable
from itertools import accumulate, chain, islice
from typing import Generic, TypeVar

import numpy as np
from msgspec.structs import replace

from caei.admission.model.constraints import Constraints
from caei.admission.model.estimate import SizeClass
from caei.admission.model.jobs import Shape
from caei.admission.model.nodes import capped
from caei.admission.model.pod_rules import NO_RULES, Mark
from caei.admission.model.usage import Member
from caei.market.numeric.arrays import Amounts, Bools, Indices, ranges

T = TypeVar("T", bound=Hashable)


class Numbering(Generic[T]):
    """Numbers for values, from 0, in order of first sight."""

    def __init__(self) -> None:
        self.values: list[T] = []
        self._numbers: dict[T, int] = {}

    def __len__(self) -> int:
        return len(self.values)

    def known(self, values: Iterable[T]) -> list[int]:
        """The numbers of those values that have one."""
        return [number for number in map(self._numbers.get, values) if number is not None]

    def of_all(self, values: Iterable[T]) -> list[int]:
        numbers, before = self._numbers, len(self.values)
        found = [numbers.setdefault(value, len(numbers)) for value in values]
        self.values += reversed([*islice(reversed(numbers), len(numbers) - before)])
        return found

    def of(self, value: T) -> int:
        number = self._numbers.setdefault(value, len(self.values))
        if number == len(self.values):
            self.values.append(value)
        return number


class Catalog:
    """The numberings of tenants, goods, constraints, shapes and kinds. A number stays valid.

    Jobs with the same pods are of one *kind*. Kinds that differ only in the names of their marks,
    as Jobs with selectors for their own pods do, are of one *type*. Gangs of equal pods whose types
    differ only in the demand have one *form*.
    """

    def __init__(self) -> None:
        self.tenants: Numbering[str] = Numbering()
        self.namespaces: Numbering[str] = Numbering()
        self.homes: Numbering[Member] = Numbering()  # a tenant and a namespace
        self.users: Numbering[Member] = Numbering()  # those, and a user
        self.classes: Numbering[tuple[int, SizeClass]] = Numbering()  # each with a priority
        self.goods: Numbering[str] = Numbering()
        self.constraints: Numbering[Constraints] = Numbering()
        self.shapes: Numbering[Shape] = Numbering()
        self.marks: Numbering[Mark] = Numbering()  # those that filters read
        self.has_surcharges = False  # some shape's charge is more than its demand
        self._kinds: Numbering[tuple[Shape, ...]] = Numbering()
        self._pods, self._ends, self._forms = array("q"), array("q", [0]), array("q")
        self._constraints, self._demands = array("q"), (array("q"), array("q"), array("q"))
        self._hard_shapes = array("q")
        self._firsts: dict[Hashable, int] = {}  # the first kind of each type, and of each form
        self._type_of, self._reads, self._traits = array("q"), array("q"), array("b")

    def __len__(self) -> int:
        return len(self._kinds) + len(self.tenants)

    def pods_of(self, kinds: Indices) -> tuple[Indices, Indices]:
        """The shapes of these kinds' pods, kind after kind, and how many each kind has."""
        ends = np.array(self._ends, dtype=np.intp)
        sizes = ends[kinds + 1] - ends[kinds]
        return np.array(self._pods, dtype=np.intp)[ranges(ends[kinds], sizes)], sizes

    @property
    def form_of(self) -> Indices:
        """For each kind, the first kind with its form."""
        return np.array(self._forms, dtype=np.intp)

    @property
    def constraints_of(self) -> Indices:
        """The constraints of each shape."""
        return np.array(self._constraints, dtype=np.intp)

    @property
    def hard_shape_of(self) -> Indices:
        """For each shape, the one that is the same but for soft rules."""
        return np.array(self._hard_shapes, dtype=np.intp)

    @property
    def demands(self) -> list[Amounts]:
        """Three rows: a shape, a good, and how much of it. An absurd amount is one no node has."""
        return [np.array(row, dtype=np.int64) for row in self._demands]

    @property
    def type_of(self) -> Indices:
        """For each kind, the first kind with its type."""
        return np.array(self._type_of, dtype=np.intp)

    @property
    def reads(self) -> Indices:
        """Two rows: a kind, and a mark that one of its filters reads."""
        return np.array(self._reads, dtype=np.intp).reshape(-1, 2).T

    @property
    def traits(self) -> Bools:
        """Four rows: whether each shape has marks, filters, preferences, and is ordered."""
        return np.array(self._traits, dtype=bool).reshape(-1, 4).T

    def kinds(self, jobs: Iterable[tuple[Shape, ...]]) -> list[int]:
        """The number of each kind, given its pods."""
        first, numbers = len(self._kinds), self._kinds.of_all(jobs)
        new = self._kinds.values[first:]
        self._ends.extend(accumulate(map(len, new), initial=self._ends.pop()))
        self._pods.extend(self._shapes(chain.from_iterable(new)))
        self._type_of.extend(range(first, len(self._kinds)))
        self._forms.extend(range(first, len(self._kinds)))
        for kind, pods in enumerate(new, first):
            if len(pods) > 1 or pods[0].pod_rules is not NO_RULES:
                its_type, self._forms[kind] = self._type_and_form(kind, pods)
                if any(shape.pod_rules is not NO_RULES for shape in pods):
                    self._type_of[kind] = its_type
        return numbers

    def _type_and_form(self, kind: int, pods: tuple[Shape, ...]) -> tuple[int, int]:
        renamed: dict[Mark, Mark] = {}
        counts = Counter(pods)
        for rule in (rule for shape in counts for rule in shape.pod_rules.filters):
            renamed.setdefault(rule.mark, Mark(rule.mark.role, str(len(renamed))))
        for mark in renamed:
            self._reads.extend((kind, self.marks.of(mark)))
        form = tuple(
            (
                count,
                shape.constraints,
                *(renamed[mark] for mark in shape.pod_rules.marks if mark in renamed),
                *(replace(rule, mark=renamed[rule.mark]) for rule in shape.pod_rules.filters),
            )
            for shape, count in counts.items()
        )
        its_type = self._firsts.setdefault((form, *(tuple(s.demand.items()) for s in counts)), kind)
        return its_type, self._firsts.setdefault((form,), kind) if len(counts) == 1 else kind

    def _shapes(self, shapes: Iterable[Shape]) -> list[int]:
        first, numbers = len(self.shapes), self.shapes.of_all(shapes)
        new = self.shapes.values[first:]
        demands, own = [shape.demand for shape in new], np.arange(first, len(self.shapes))
        amounts = capped([*chain.from_iterable(each.values() for each in demands)])
        self._demands[0].frombytes(own.repeat([*map(len, demands)]).astype(np.int64).tobytes())
        self._demands[1].fromlist(self.goods.of_all(chain.from_iterable(demands)))
        self._demands[2].fromlist(amounts)
        self._constraints.fromlist(self.constraints.of_all([shape.constraints for shape in new]))
        self._hard_shapes.fromlist(own.tolist())
        self.has_surcharges |= any(shape.charge is not shape.demand for shape in new)
        self._traits.frombytes(bytes(4 * len(new)))
        for number, shape in enumerate(new, first):
            if (its := shape.pod_rules) is not NO_RULES:
                traits = bool(its.marks), bool(its.filters), its.has_preferences, its.is_ordered
                self._traits[4 * number : 4 * number + 4] = array("b", traits)
                if its.hard != its:
                    hard = shape.changed(pod_rules=its.hard)
                    [self._hard_shapes[number]] = self._shapes([hard])
        return numbers
