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
