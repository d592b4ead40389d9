"""How long the nodes' jobs are likely to go on. One that has run for days will run for days."""

import math
from functools import cached_property
from itertools import repeat

import numpy as np

from caei.admission.model.nodes import NodeSet
from caei.admission.model.usage import Usage
from caei.market.numeric.arrays import Floats

_FIRST_CLASS_SECONDS = 3600.0


class Lifetimes:
    """The age of the oldest job on each node, as a guess at the time that it takes to drain."""

    def __init__(self, node_set: NodeSet, usage: Usage, now: float) -> None:
        self._nodes, self._starts, self._now = node_set.index, usage.first_start, now

    @cached_property
    def ages(self) -> Floats:
        """[node]: in seconds; 0 where no job runs."""
        starts = np.fromiter(map(self._starts.get, self._nodes, repeat(math.inf)), float)
        return np.asarray(np.maximum(self._now - starts, 0))

    @cached_property
    def classes(self) -> Floats:
        """[node]: 0 up to two hours, and one more for each doubling. Finer steps tell little."""
        return np.asarray(np.log2(np.maximum(self.ages / _FIRST_CLASS_SECONDS, 1)) // 1)

    @cached_property
    def typical(self) -> float:
        """The mean age over the nodes that run jobs."""
        starts = self._starts.values()
        return self._now - math.fsum(starts) / len(starts) if starts else 0.0
