"""The limit on how many nodes hold driver pods."""

import copy
from typing import Self

import numpy as np

from caei.admission.model.usage import Usage
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import Bools, Indices


class DriverNodes:
    """Keeps drivers to `driverFraction` of the nodes of each size that they can use.

    A driver on every node would leave no node whole for the pods that they start.
    """

    def __init__(self, queue: Queue, usage: Usage) -> None:
        self._queue = queue
        self._drivers = np.zeros(len(queue.node_set.nodes), dtype=np.intp)
        if queue.has_drivers:
            self._drivers[queue.node_set.positions(usage.drivers)] = 1

    def allowed(self, shape: int) -> Bools:
        number, size_of = self._queue.constraints_of[shape], self._queue.node_set.size_of
        eligible, has_driver = self._queue.eligible[number], self._drivers > 0
        limit = np.ceil(
            self._queue.constraints[number].driver_share * np.bincount(size_of, eligible)
        )
        is_open = np.bincount(size_of, eligible & has_driver) < limit
        return np.asarray(has_driver | is_open[size_of])

    def count(self, nodes: Indices, sign: int) -> None:
        np.add.at(self._drivers, nodes, sign)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._drivers = self._drivers.copy()
        return twin
