"""The nodes that a job could use if they were not cordoned, or were ready."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from caei.admission.model.constraints import Constraints, Toleration
from caei.admission.model.jobs import Shape, total_demand
from caei.admission.model.memory import Cache
from caei.admission.model.nodes import NodeSet, by_good
from caei.admission.model.topology import Node
from caei.admission.placement.packing import slots_in
from caei.market.numeric.arrays import Amounts, Bools, Indices

# Kubernetes puts these taints on a closed node, and takes them off when it opens again.
_WHILE_CLOSED = tuple(
    Toleration(f"node.kubernetes.io/{key}", "Exists")
    for key in ("unschedulable", "not-ready", "unreachable")
)
_MANY = 2**31


class ClosedNodes:
    """The closed nodes of one `NodeSet`. They only explain waits, and decide nothing."""

    def __init__(self, node_set: NodeSet) -> None:
        self._topology = node_set.topology
        self._is_open = np.arange(len(self._topology.nodes)) < len(node_set.nodes)
        self._is_closed = np.array([bool(node.closure) for node in self._topology.nodes], bool)
        self._amounts = lru_cache(maxsize=64)(self._amounts_of)
        self.needed_by = lru_cache(maxsize=4096)(self._needed_by)

    @staticmethod
    def of(node_set: NodeSet, cache: Cache) -> "ClosedNodes":
        return cache.get(ClosedNodes, node_set, lambda: ClosedNodes(node_set))

    def suiting(self, shape: Shape) -> list[Node]:
        """The closed nodes that could take a pod of this shape."""
        if not self._is_closed.any():
            return []
        return self._named(self._slots(shape) * self._is_closed)

    def match(self, constraints: Constraints) -> bool:
        """Whether a pod with these constraints could use one of them, whatever its size."""
        return bool(self._is_closed.any() and (self._suit(constraints) & self._is_closed).any())

    def _needed_by(self, pods: Sequence[Shape]) -> list[Node]:
        """The closed nodes that suit a job, if opening them would let it fit. Otherwise none.

        Where its pods differ, that is judged for each shape and for their sum.
        """
        if not self._is_closed.any():
            return []
        slots = np.zeros(len(self._is_open), dtype=np.intp)
        for shape, count in Counter(pods).items():
            slots += (its := self._slots(shape))
            if its.sum() < count:
                return []
        for good, amount in total_demand(pods).items():
            if amount > self._amounts(good)[slots > 0].sum(dtype=float):
                return []
        return self._named(slots * self._is_closed)

    def _slots(self, shape: Shape) -> Indices:
        """[node]: how many such pods it could take if it were open and empty."""
        suits, goods = self._suit(shape.constraints), list(shape.demand)
        room = np.array([*map(self._amounts, goods)]).reshape(len(goods), len(suits))
        slots = slots_in(room, by_good([shape.demand], goods)[:, 0], _MANY)
        return np.where(suits & (self._is_open | self._is_closed), slots, 0)

    def _suit(self, constraints: Constraints) -> Bools:
        tolerations = (*constraints.tolerations, *_WHILE_CLOSED)
        return self._topology.suiting(replace(constraints, tolerations=tolerations))

    def _amounts_of(self, good: str) -> Amounts:
        return np.asarray(by_good([node.allocatable for node in self._topology.nodes], [good])[0])

    def _named(self, slots: Indices) -> list[Node]:
        return [self._topology.nodes[each] for each in np.flatnonzero(slots).tolist()]
