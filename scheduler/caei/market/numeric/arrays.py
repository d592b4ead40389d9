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
    is_present = np.bincount(values) > 0
    return np.flatnonzero(is_present), (is_present.cumsum() - 1)[values]


def stable_order(values: Indices) -> Indices:
    """The stable sort of numbers from 0 up. numpy has a radix sort, but only for 16 bits."""
    is_small = values.max(initial=0) < 2**16
    return np.argsort(values.astype(np.uint16) if is_small else values, kind="stable")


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
