"""The paper's three models, with agents and goods by name and every number exact."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from caei.errors import CaeiError, InputError
from caei.files import suggestion
from caei.quantity import parse_quantity

Number: TypeAlias = int | float | str | Fraction | Decimal
Bundle: TypeAlias = Mapping[str, Fraction]
Interval: TypeAlias = tuple[Fraction, Fraction]
Piece: TypeAlias = Sequence[Interval]
PricesT = TypeVar("PricesT", covariant=True)
BundleT = TypeVar("BundleT", covariant=True)

DEFAULT_TIME_LIMIT = 30.0

_SMALL_INTEGER = re.compile(r"[0-9]{1,18}")
# With these limits, ratios and prices stay within what floats and JSON numbers can hold.
_ONE = Fraction(1)
_SMALLEST, _LARGEST = Fraction(1, 10**60), 10**60


class NoCaeiError(CaeiError):
    """No CAEI exists, or none with the given prices or allocation."""


class Stretch(NamedTuple):
    """A part of a cake, and the price of all of it."""

    start: Fraction
    end: Fraction
    price: Fraction


@dataclass(frozen=True)
class Outcome(Generic[PricesT, BundleT]):
    """A CAEI: its prices, its allocation, and who is served."""

    prices: PricesT
    allocation: Mapping[str, BundleT]
    served: tuple[str, ...]
    bound: int  # no CAEI serves more
    leftovers: bool = False  # whether goods may stay unsold

    @property
    def welfare(self) -> int:
        return len(self.served)

    @property
    def optimal(self) -> bool:
        """Whether it is proved that no CAEI serves more."""
        return self.welfare >= self.bound


class Divisible:
    """Goods that can be cut anywhere. Equal demands share one object."""

    def __init__(
        self, supply: Mapping[str, Number], demands: Mapping[str, Mapping[str, Number]]
    ) -> None:
        self.supply: Bundle = {g: _amount(n, f"supply of {g!r}") for g, n in supply.items()}
        self.demands: dict[str, Bundle] = {}
        shared: dict[Any, Bundle] = {}
        read: dict[int, tuple[object, Bundle]] = {}  # holding the demand keeps its id its own
        for agent, demand in _some(demands).items():
            if id(demand) not in read:
                bundle = self._bundle(demand, f"agent {agent!r}")
                key = frozenset((g, n.numerator, n.denominator) for g, n in bundle.items())
                read[id(demand)] = demand, shared.setdefault(key, bundle)
            self.demands[agent] = read[id(demand)][1]

    def _bundle(self, demand: Any, place: str) -> Bundle:
        if not isinstance(demand, Mapping):
            raise InputError(f"{place}: a demand maps goods to amounts, such as {{cpu: 2}}")
        amounts = {self._known(g, place): _amount(n, f"{place}, {g!r}") for g, n in demand.items()}
        return {good: amount for good, amount in amounts.items() if amount}

    def _known(self, good: object, place: str) -> str:
        if not isinstance(good, str) or good not in self.supply:
            hint = suggestion(str(good), self.supply)
            raise InputError(f"{place}: unknown good {str(good)[:60]!r}{hint}")
        return good


class Discrete(Divisible):
    """Items that come in whole copies. An agent wants one copy of each item that it names."""

    def __init__(self, supply: Mapping[str, Number], demands: Mapping[str, Iterable[str]]) -> None:
        super().__init__(supply, demands)  # type: ignore[arg-type]
        for item, copies in self.supply.items():
            if copies.denominator > 1:
                raise InputError(f"supply of {item!r}: {supply[item]} is not a whole number")

    def _bundle(self, demand: Any, place: str) -> Bundle:
        if not _is_list(demand):
            raise InputError(f"{place}: a demand is a list of items, such as [licence, fpga]")
        items = [self._known(item, place) for item in demand]
        if len(set(items)) < len(items):
            raise InputError(f"{place}: names an item twice, but can want only one copy of each")
        return dict.fromkeys(items, _ONE)


class Cake:
    """One interval, such as a day on a machine. An agent wants some parts of it."""

    def __init__(
        self,
        demands: Mapping[str, Iterable[Sequence[Number]]],
        cake: Sequence[Number] = (0, 1),
    ) -> None:
        self.start, self.end = _interval(cake, "cake")
        if self.start == self.end:
            raise InputError("cake: it has no length")
        self.demands = {
            agent: self._piece(demand, f"agent {agent!r}")
            for agent, demand in _some(demands).items()
        }

    def _piece(self, demand: Any, place: str) -> Piece:
        """In order, with intervals that touch joined and empty ones left out."""
        if not _is_list(demand):
            raise InputError(f"{place}: a demand is a list of intervals, such as [[2, 4]]")
        piece: list[Interval] = []
        for start, end in sorted(_interval(each, place) for each in demand):
            if start < self.start or end > self.end:
                raise InputError(f"{place}: [{float(start):g}, {float(end):g}] leaves the cake")
            if piece and start <= piece[-1][1]:
                piece[-1] = piece[-1][0], max(end, piece[-1][1])
            elif start != end:
                piece.append((start, end))
        return piece


def exact(number: Any) -> Fraction:
    """A number as a fraction. A float is the decimal that it prints as; a string, a quantity.

    >>> 10 * exact(0.1), exact("1Ki"), exact("1e-12")
    (Fraction(1, 1), Fraction(1024, 1), Fraction(1, 1000000000000))
    """
    if type(number) is Fraction:
        return number
    if type(number) is int or (type(number) is str and _SMALL_INTEGER.fullmatch(number)):
        return Fraction(int(number))
    if isinstance(number, bool) or not isinstance(number, numbers.Real | str | Decimal):
        raise InputError(f"{str(number)[:40]} is not a number")
    return _exact(number)  # type: ignore[arg-type]


@lru_cache(maxsize=4096, typed=True)
def _exact(number: Any) -> Fraction:
    if isinstance(number, numbers.Rational):
        return Fraction(int(number.numerator), int(number.denominator))
    if isinstance(number, str):
        if not any(map(str.isdigit, number)):
            raise InputError(f"{number[:40]!r} is not a number")
        return parse_quantity(number.strip(), rounded=False)
    if not math.isfinite(number):
        raise InputError(f"{number} is not a finite number")
    return Fraction(Decimal(str(number)))


def _number(number: object, place: str) -> Fraction:
    try:
        value = exact(number)
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
    is_plain = max(abs(value.numerator), value.denominator) <= _LARGEST
    if not is_plain and not _SMALLEST <= abs(value) <= _LARGEST:
        raise InputError(f"{place}: numbers other than 0 must lie between 1e-60 and 1e60")
    return value


def _amount(number: object, place: str) -> Fraction:
    value = _number(number, place)
    if value.numerator < 0:
        raise InputError(f"{place}: {number} is negative")
    return value


def _interval(ends: Any, place: str) -> Interval:
    if not _is_list(ends) or len(ends := list(ends)) != 2:
        raise InputError(f"{place}: {str(ends)[:40]} is not an interval such as [2, 4]")
    start, end = _number(ends[0], place), _number(ends[1], place)
    if start > end:
        raise InputError(f"{place}: the interval [{ends[0]}, {ends[1]}] is reversed")
    return start, end


def _is_list(value: object) -> bool:
    return type(value) is list or (
        isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    )


def _some(demands: Mapping[str, Any]) -> Mapping[str, Any]:
    if not demands:
        raise InputError("there are no agents")
    return demands
