"""Records by key, as one watch keeps them."""

from collections import Counter
from collections.abc import Callable, Set
from typing import Any, Generic, TypeVar

from caei.kube.client.resources import Object

K = TypeVar("K")
V = TypeVar("V")
R = TypeVar("R")


class Table(Generic[R]):
    """The records of one resource. It reports a key, with its old and new record, if they differ.

    `on_known` is called when the resource is first listed, and when it can no longer be.
    """

    def __init__(
        self,
        record: Callable[[Any], R],
        on_change: Callable[[str, R | None, R | None], None],
        on_known: Callable[[], None] = lambda: None,
    ) -> None:
        self.records: dict[str, R] = {}
        self.is_known = False
        self.record, self._on_change, self._on_known = record, on_change, on_known

    def put(self, item: Object) -> None:
        self.store(item.metadata.key, self.record(item))

    def store(self, key: str, record: R) -> None:
        if (before := self.records.get(key)) != record:
            self.records[key] = record
            self._on_change(key, before, record)

    def drop(self, key: str) -> None:
        if (before := self.records.pop(key, None)) is not None:
            self._on_change(key, before, None)

    def keep(self, keys: Set[str], is_known: bool = True) -> None:
        for key in self.records.keys() - keys:
            self.drop(key)
        if self.is_known != is_known:
            self.is_known = is_known
            self._on_known()

    def lose(self) -> None:
        self.keep(frozenset(), is_known=False)


def count(counts: Counter[K], key: K, sign: int) -> bool:
    """Add one or take one off. True if that is the key's first, or its last."""
    counts[key] = total = counts[key] + sign
    if not total:
        del counts[key]
    return total == (sign > 0)


def discard(sets: dict[K, set[V]], key: K, value: V) -> None:
    """Take a value out of one set, and drop the set if it is then empty."""
    sets[key].discard(value)
    if not sets[key]:
        del sets[key]
