"""All that outlives a round."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

from msgspec import Struct, field

from caei.admission.model.allowance import Allowance
from caei.admission.model.holds import Hold
from caei.admission.model.waits import Miss
from caei.admission.model.windows import Booked

T = TypeVar("T")


class Cache:
    """Results that later rounds can reuse. They change no decision, so all caches are equal."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[object, Any]] = {}

    def get(self, name: Hashable, basis: object, make: Callable[[], T]) -> T:
        """The value under a name, made anew whenever what it is based on has changed."""
        if (entry := self._entries.get(name)) is None or entry[0] != basis:
            entry = self._entries[name] = basis, make()
        value: T = entry[1]
        return value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cache)


class Memory(Struct, frozen=True):
    """What a decision hands to the next snapshot."""

    holds: tuple[Hold, ...] = ()  # of waiting jobs
    allowance: Allowance | None = None  # None while it has never been charged
    next_search: Mapping[str, float] = {}  # by job key: when it may look for victims again
    refused_until: Mapping[str, float] = {}  # by job key: it sits out after a fault
    review_at: float = math.inf  # when time alone will change the decision
    cache: Cache = field(default_factory=Cache)
    bookings: tuple[Booked, ...] = ()
    no_victims: Mapping[str, Miss] = {}  # for the jobs of `next_search`: why the last search failed
