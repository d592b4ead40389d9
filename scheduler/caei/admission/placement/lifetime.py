"""How long jobs will go on: as they declared, or else for as long again as they have run."""

import math
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np

from caei.admission.model.usage import Usage
from caei.admission.placement.timeline import Timeline, pod_ends
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import Amounts, Floats

_FIRST_CLASS_SECONDS, _FIRST_END_SECONDS = 3600.0, 900.0
UNKNOWN_END = 32  # the class of a job with no run time


class EndClasses(NamedTuple):
    """The `end_class` of each node's last job, or -1 if it has none, and that of the new job."""

    nodes: Floats
    own: float


def end_class(seconds: Floats | float) -> Floats:
    """0 for what ends within half an hour, and one more for each doubling."""
    doublings = np.log2(np.maximum(np.divide(seconds, _FIRST_END_SECONDS), 1))
    return np.asarray(np.minimum(doublings, UNKNOWN_END) // 1)


def _age_class(seconds: Floats) -> Floats:
    return np.asarray(np.log2(np.maximum(seconds / _FIRST_CLASS_SECONDS, 1)) // 1)


class Lifetimes:
    """When the running and the waiting jobs end, and how long each node takes to drain."""

    def __init__(self, queue: Queue, usage: Usage, now: float) -> None:
        self._queue, self.usage, self.now = queue, usage, now
        self._nodes, self._starts = queue.node_set.index, usage.first_start

    @cached_property
    def are_declared(self) -> bool:
        """Whether any job, running or waiting, has a run time."""
        return self.now > -math.inf and bool(self.usage.ending or (self.ends < math.inf).any())

    @cached_property
    def ends(self) -> Floats:
        """[job]: when it will be gone if it starts now."""
        return self._queue.jobs.ends(self.now if self.now > -math.inf else 0.0)

    @cached_property
    def timeline(self) -> Timeline:
        """The room that the running pods will give back."""
        return pod_ends(self._queue, self.usage, self.now, self._queue.goods)

    @cached_property
    def undeclared(self) -> Amounts:
        """[good, node]: what is held by pods that will end, though nobody knows when."""
        table = self._queue.table
        left = table(self.usage.permanent, "permanent") - table(self.usage.used, "used")
        self.timeline.apply(left, math.inf)
        return np.asarray((-left).clip(min=0))

    @cached_property
    def are_mostly_declared(self) -> bool:
        """Whether most of what runs has a run time; or on idle nodes, most of what waits."""
        if not self.are_declared:
            return False
        known = self.timeline.amounts.sum(axis=1, dtype=float)
        unknown = self.undeclared.sum(axis=1, dtype=float)
        if known.any() or unknown.any():
            return bool((known >= unknown).all())
        return bool(2 * np.count_nonzero(self.ends < math.inf) > len(self.ends))

    @cached_property
    def last_ends(self) -> Floats:
        """[node]: the last end that a pod on it has declared."""
        last = np.full(len(self._nodes), -math.inf)
        np.maximum.at(last, self.timeline.nodes, self.timeline.times)
        return last

    @cached_property
    def end_classes(self) -> Floats:
        """[node]: the class of its last end. It is as unknown as its most unknown job."""
        last = np.where(self.undeclared.any(axis=0), math.inf, self.last_ends)
        return np.where(last > -math.inf, end_class(last - self.now), -1)

    @cached_property
    def ages(self) -> Floats:
        """[node]: the age of its oldest job, as a guess at its drain; 0 where no job runs."""
        starts = np.fromiter(map(self._starts.get, self._nodes, repeat(math.inf)), float)
        return np.asarray(np.maximum(self.now - starts, 0))

    @cached_property
    def classes(self) -> Floats:
        """[node]: 0 up to two hours, and one more for each doubling. Finer steps tell little."""
        return _age_class(self.ages)

    @cached_property
    def drain_classes(self) -> Floats:
        """[node]: the same for its drain, which takes at least as long as its pods declared."""
        return np.maximum(self.classes, _age_class(self.last_ends - self.now))

    @cached_property
    def typical(self) -> float:
        """The mean age over the nodes that run jobs."""
        starts = self._starts.values()
        return self.now - math.fsum(starts) / len(starts) if starts else 0.0
