"""How the free room will change: as pods reach the end of their run time, and holds begin."""

from collections.abc import Iterable, Mapping
from itertools import compress
from operator import is_not
from typing import NamedTuple

import numpy as np

from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS
from caei.admission.model.nodes import NodeSet, by_good
from caei.admission.model.usage import Ending, Usage
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import Amounts, Bools, Floats, Indices


class Timeline(NamedTuple):
    """Amounts that come free, each on a node at a time, in any order. Below 0, they are taken."""

    times: Floats
    nodes: Indices
    amounts: Amounts  # [good, change]

    @staticmethod
    def at(time: float, nodes: Indices, amounts: Amounts) -> "Timeline":
        return Timeline(np.full(len(nodes), time), nodes, amounts)

    @staticmethod
    def joined(parts: Iterable["Timeline"], goods: int) -> "Timeline":
        empty = Timeline.at(0.0, np.empty(0, np.intp), np.empty((goods, 0), np.int64))
        return Timeline(*(np.concatenate(each, -1) for each in zip(empty, *parts, strict=True)))

    def only(self, chosen: Bools) -> "Timeline":
        return Timeline(*(column.compress(chosen, axis=-1) for column in self))

    def apply(self, free: Amounts, moments: float | Floats) -> None:
        """Add to a [good, node] table the changes up to a moment, or up to one for each node."""
        due = self.only(self.times <= (moments[self.nodes] if np.ndim(moments) else moments))  # type: ignore[index]
        for row, amounts in zip(free, due.amounts, strict=True):
            np.add.at(row, due.nodes, amounts)


def pod_ends(queue: Queue, usage: Usage, now: float, goods: tuple[str, ...]) -> Timeline:
    """When the running pods that declared a run time will be gone, less those that are overdue."""
    if not usage.ending:
        return Timeline.joined((), len(goods))
    reader = queue.cache.get(_Reader, queue.node_set, lambda: _Reader(queue.node_set))
    found = reader.read(usage.ending)
    if (is_overdue := found.times <= now - TERMINATION_MARGIN_SECONDS).any():
        found = found.only(~is_overdue)
    rows = [reader.goods.index(good) if good in reader.goods else -1 for good in goods]
    return found._replace(amounts=found.amounts[rows])


class _Reader:
    """Reads only the nodes that have changed since the last round."""

    def __init__(self, node_set: NodeSet) -> None:
        self.goods = (*node_set.total, "")  # no pod has the last, so it stands for any other
        self._names = list(node_set.index)
        self._seen: list[Ending | None] = [None] * len(self._names)
        self._timeline = Timeline.joined((), len(self.goods))

    def read(self, ending: Mapping[str, Ending]) -> Timeline:
        entries = list(map(ending.get, self._names))  # each is replaced, and never edited
        if changed := list(compress(range(len(entries)), map(is_not, entries, self._seen))):
            pods = [
                (end, node, shape.demand)
                for node in changed
                for (end, shape), count in (entries[node] or {}).items()
                for _ in range(count)
            ]
            new = Timeline(
                np.array([end for end, _, _ in pods], dtype=float),
                np.array([node for _, node, _ in pods], dtype=np.intp),
                by_good([demand for _, _, demand in pods], self.goods),
            )
            is_same = np.ones(len(entries), dtype=bool)
            is_same[changed] = False
            kept = self._timeline.only(is_same[self._timeline.nodes])
            self._timeline, self._seen = Timeline.joined((kept, new), len(self.goods)), entries
        return self._timeline
