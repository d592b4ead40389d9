"""Array types, and the one rule that keeps whole-number arithmetic exact."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Bools: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
# Whole numbers: int64, or Python ints where int64 could overflow.
Amounts: TypeAlias = NDArray[Any]

_FEW = 256


def summable(amounts: Amounts, terms: int) -> Amounts:
    """The same numbers, in a type in which any `terms` of them add up without overflow."""
    is_small = int(amounts.max(initial=0)) * max(terms, 1) < 2**63
    return amounts.astype(np.int64 if is_small else object, copy=False)


def whole_numbers(values: Iterable[Fraction]) -> tuple[list[int], int]:
    """Numerators over the least common denominator, and that denominator."""
    fractions = list(values)
    denominator = math.lcm(*{value.denominator for value in fractions})
    return [v.numerator * (denominator // v.denominator) for v in fractions], denominator


def renumbered(values: Indices, size: int = 0) -> tuple[Indices, Indices]:
    """The distinct values in order of appearance, and each value's place among them, or -1.

    >>> renumbered(np.array([3, 0, 3]))
    (array([3, 0]), array([ 1, -1, -1,  0]))
    """
    first = np.full(max(size, values.max(initial=-1) + 1), len(values))
    np.minimum.at(first, values, np.arange(len(values)))
    distinct = values[first[values] == np.arange(len(values))]
    place = np.full(len(first), -1)
    place[distinct] = np.arange(len(distinct))
    return distinct, place


def distinct(values: Indices) -> tuple[Indices, Indices]:
    """Like `np.unique` with its inverse, for small numbers and without sorting."""
    is_present = np.zeros(values.max(initial=-1) + 1, dtype=bool)
    is_present[values] = True
    return np.flatnonzero(is_present), (is_present.cumsum() - 1)[values]


def stable_order(values: NDArray[Any]) -> Indices:
    """A stable argsort. numpy's own is quick only for 16 bits, or where it need not be stable."""
    if len(values) <= _FEW:
        return np.argsort(values, kind="stable")
    if values.dtype.kind == "f":
        order = np.argsort(values)
        ranks = np.concatenate([[0], (values[order[1:]] > values[order[:-1]]).cumsum()])
        return np.asarray(np.sort(ranks << 32 | order) & 0xFFFFFFFF)
    least, most = int(values.min()), int(values.max())
    if least == most:
        return np.arange(len(values))
    is_narrow = most - least < 2**16
    return np.argsort((values - least).astype(np.uint16) if is_narrow else values, kind="stable")


def ordered_by(*keys: NDArray[Any]) -> Indices:
    """A stable order by the first key, then the next. Keys that are all alike cost nothing.

    >>> ordered_by(np.array([1, 0, 0]), np.array([0, 5, 2]))
    array([2, 1, 0])
    """
    if len(keys[0]) <= _FEW:
        return np.lexsort(keys[::-1])
    order = np.arange(len(keys[0]))
    for key in reversed(keys):
        if (key != key[0]).any():
            order = order[stable_order(key[order])]
    return order


def first_by(count: int, *keys: NDArray[Any]) -> Indices:
    """The start of `ordered_by`, without sorting the rest."""
    kept = np.arange(len(keys[0]))
    for key in keys:
        if len(kept) > count + _FEW:
            values = key[kept]
            bound = np.partition(values, count - 1)[count - 1]
            kept = kept[values <= bound]
            if values.min() < bound:
                break
    return kept[np.lexsort([key[kept] for key in reversed(keys)])[:count]]


def grouped(order: Indices, keys: Indices) -> list[Indices]:
    """An order, cut wherever the key changes.

    >>> grouped(np.array([1, 0, 2]), np.array([7, 3, 7]))
    [array([1]), array([0, 2])]
    """
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def ranges(starts: Indices, sizes: Indices) -> Indices:
    """Several ranges, one after another.

    >>> ranges(np.array([7, 2]), np.array([1, 3]))
    array([7, 2, 3, 4])
    """
    if (sizes == 1).all():
        return starts
    return np.asarray(np.arange(sizes.sum()) + np.repeat(starts + sizes - sizes.cumsum(), sizes))


def occurrence(values: Indices) -> Indices:
    """How many equal values come before each."""
    order, sizes = stable_order(values), np.bincount(values)
    counts = np.empty_like(order)
    counts[order] = np.arange(len(order)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return counts


def exact_ranks(values: Amounts) -> Indices:
    """Dense ranks of large whole numbers. Floats order those that they can tell apart."""
    rounded = values.astype(float)
    order = np.argsort(rounded)
    steps = np.diff(rounded[order]) > 0
    tied = np.flatnonzero(~steps)
    if (values[order[tied]] != values[order[tied + 1]]).any():
        order = np.array(sorted(order.tolist(), key=values.tolist().__getitem__), dtype=np.intp)
        steps = values[order[1:]] != values[order[:-1]]
    ranks = np.zeros(len(values), dtype=np.intp)
    ranks[order[1:]] = steps.cumsum()
    return ranks
