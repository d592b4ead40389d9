"""Room that is closed to some jobs and open to others."""

from typing import NamedTuple

import numpy as np

from caei.admission.model.waits import Wait
from caei.market.numeric.arrays import Amounts, Bools, Indices, distinct


class Bar(NamedTuple):
    """What some jobs have to keep off, and why."""

    room: Amounts  # [good, node]: free now, but not for them
    nodes: Bools  # no room is to be reserved or cleared for them there
    wait: Wait


class Bars:
    """Each job's bars. Jobs with the same bars have the same number, and 0 is for none."""

    def __init__(self, jobs: int, nodes: int) -> None:
        self._all_nodes = np.ones(nodes, dtype=bool)
        self.number_of = np.zeros(jobs, dtype=np.intp)
        self._bars: list[tuple[Bar, ...]] = [()]
        self._merged: dict[int, Bar] = {}

    def __bool__(self) -> bool:
        return len(self._bars) > 1

    def add(self, jobs: Indices, bar: Bar) -> None:
        numbers, place = distinct(self.number_of[jobs])
        self.number_of[jobs] = len(self._bars) + place
        self._bars += [(*self._bars[number], bar) for number in numbers.tolist()]

    def wait_of(self, job: int) -> Wait:
        return self._bars[self.number_of.item(job)][0].wait

    def open_to(self, job: int) -> Bools:
        """Mark the nodes on which room may be reserved or cleared for a job."""
        return ~bar.nodes if (bar := self.of(job)) else self._all_nodes

    def of(self, job: int) -> Bar | None:
        """All of a job's bars in one."""
        if not (number := self.number_of.item(job)):
            return None
        if number not in self._merged:
            merged, *others = self._bars[number]
            for each in others:
                room = merged.room + np.minimum(each.room, np.iinfo(np.int64).max - merged.room)
                merged = Bar(room, merged.nodes | each.nodes, merged.wait)
            self._merged[number] = merged
        return self._merged[number]
