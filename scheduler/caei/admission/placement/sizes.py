"""The sizes of the nodes, in the form that packing and the scores read."""

import numpy as np

from caei.admission.model.nodes import NodeSet
from caei.market.numeric.arrays import Amounts, Floats
from caei.quantity import is_device


class NodeSizes:
    """Allocatable amounts as floats, and which rows are devices, such as GPUs."""

    def __init__(self, goods: tuple[str, ...], node_set: NodeSet) -> None:
        self.allocatable = node_set.allocatable(goods).astype(float)  # [good, node]
        self.devices = np.flatnonzero([is_device(good) for good in goods])
        self.others = np.flatnonzero(["/" not in good for good in goods])
        self.is_slots = np.array([good == "pods" for good in goods], dtype=bool)
        nodes_with = np.count_nonzero(self.allocatable[self.devices], axis=1)
        self._by_plenty: list[int] = self.devices[np.argsort(-nodes_with, kind="stable")].tolist()
        topology = node_set.topology
        key = topology.rack_key if goods else None
        self.rack_of = None if key is None else topology.domains(key).of[: len(node_set.nodes)]

    def parts(self, needs: Amounts) -> Floats:
        """[good, shape]: each need as a part of the most that any node has."""
        return np.asarray(needs / self.allocatable.max(axis=1, keepdims=True, initial=1))

    def main(self, need: Amounts) -> int:
        """The good that says how full a node is for a pod: its device, or else the commonest."""
        wanted = (good for good in self._by_plenty if need[good])
        return next(wanted, self._by_plenty[0] if self._by_plenty else 0)

    def rack_spare(self, free: Amounts, good: int) -> Floats:
        """[node]: the free part of its rack. No two racks tie, so one is filled at a time."""
        assert self.rack_of is not None
        size = np.bincount(self.rack_of, self.allocatable[good])
        spare = np.bincount(self.rack_of, free[good]) / np.maximum(size, 1)
        spare[0] = 0  # a node in no rack spoils none
        return np.asarray((spare + np.arange(len(spare)) * 1e-9)[self.rack_of])
