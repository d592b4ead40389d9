"""Filters rule out nodes because of the pods that are on them, those of this round included.

Rules that read the node alone, such as taints, are `Constraints`, and are judged once for each
set of nodes.
"""

from typing import Protocol, Self

from caei.admission.model.usage import Usage
from caei.admission.placement.filters.drivers import DriverNodes
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import Bools


class Filter(Protocol):
    """One rule, with the counts that it needs. `FreeCapacity` tells it of every placement."""

    applies: Bools  # [shape]: the pods that it restricts or counts

    def __init__(self, queue: Queue, usage: Usage) -> None: ...

    def allowed(self, shape: int) -> Bools:
        """Mark the nodes that may take one more pod of this shape."""

    def count(self, shape: int, node: int, sign: int) -> None:
        """Count a pod on a node, or with a sign of -1 take it off."""

    def copy(self) -> Self:
        """A twin for a trial placement."""


FILTERS: tuple[type[Filter], ...] = (DriverNodes,)
