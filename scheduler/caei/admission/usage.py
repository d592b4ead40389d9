"""Running totals of what pods hold, by node or by any other holder."""

from collections.abc import Mapping
from typing import Generic, TypeVar

Holder = TypeVar("Holder")


class Usage(Generic[Holder]):
    """A total is replaced and never edited, so a shallow copy of `totals` is a snapshot."""

    def __init__(self) -> None:
        self.totals: dict[Holder, Mapping[str, int]] = {}

    def add(self, holder: Holder, demand: Mapping[str, int], times: int = 1) -> None:
        total = dict(self.totals.pop(holder, {}))
        for good, amount in demand.items():
            total[good] = total.get(good, 0) + amount * times
            if not total[good]:
                del total[good]
        if total:
            self.totals[holder] = total
