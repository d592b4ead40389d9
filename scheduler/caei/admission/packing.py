"""Choosing nodes so that devices are not stranded and whole nodes stay whole."""

from collections.abc import Sequence

import numpy as np

from caei.market.arrays import Amounts, Floats, Indices


class Packer:
    def __init__(self, goods: Sequence[str], allocatable: Amounts) -> None:
        self.is_device = np.array(["/" in good for good in goods], dtype=bool)
        self.is_slots = np.array([good == "pods" for good in goods], dtype=bool)
        self.size = np.maximum(allocatable, 1).astype(float)
        self.is_absent = allocatable == 0

    def hardest_first(self, needs: Amounts, eligible_nodes: Indices) -> Indices:
        """Fewest nodes to choose from, then most devices, then the largest part of a node."""
        parts = needs / self.size.max(axis=1, keepdims=True, initial=1)
        return np.lexsort((-parts.sum(axis=0), -parts[self.is_device].sum(axis=0), eligible_nodes))

    def choose(self, free: Amounts, eligible: Amounts, need: Amounts, count: int) -> Indices:
        """A node for each of up to `count` equal pods: least stranding, then the tightest fit."""
        nodes = np.flatnonzero(eligible & (free >= need[:, None]).all(axis=0))
        if len(nodes) > 1:
            room = free[:, nodes]
            nodes = nodes[np.lexsort((self._slack(room, nodes), self._harm(room, need, nodes)))]
            nodes = nodes[:count]
        if count == 1 or not len(nodes):
            return nodes
        # One slot for each pod that a node could take. Harm only grows as a node fills.
        slots = _slots(free[:, nodes], need, count)
        slot_nodes = np.repeat(nodes, slots)
        ahead = np.arange(len(slot_nodes)) - np.repeat(slots.cumsum() - slots, slots)
        harm = self._harm(free[:, slot_nodes] - need[:, None] * ahead, need, slot_nodes)
        return slot_nodes[np.argsort(harm, kind="stable")[:count]]

    def closest(
        self, empty: Amounts, free: Amounts, eligible: Amounts, need: Amounts, count: int
    ) -> Indices:
        """Nodes that could take the pods when `empty`, and lack the least of that now."""
        nodes = np.flatnonzero(eligible & (empty >= need[:, None]).all(axis=0))
        slots = _slots(empty[:, nodes], need, count)
        size, room = self.size[:, nodes], free[:, nodes]
        # The part of what runs there that has to end.
        lack = np.maximum(need[:, None] * slots - room, 0) / np.maximum(size - room, 1)
        missing = np.maximum(need[:, None] * slots - room, 0)[self.is_device].sum(axis=0)
        # Of equals, one with many small pods: a tenant gains nothing from draining its own.
        pods = (size - room)[self.is_slots].sum(axis=0)
        lack = lack[~self.is_slots].max(axis=0, initial=0)
        order = np.lexsort((-pods * (need[:, None] * 2 <= size).all(axis=0), lack, missing / slots))
        return np.repeat(nodes[order[:count]], slots[order[:count]])[:count]

    def _slack(self, room: Amounts, nodes: Indices) -> Floats:
        """Free devices, with the free part of everything else to break ties."""
        parts = (room / self.size[:, nodes]).sum(axis=0) / (len(room) + 1)
        return np.asarray(room[self.is_device].sum(axis=0) + parts)

    def _harm(self, room: Amounts, need: Amounts, nodes: Indices) -> Floats:
        """How many more devices a pod leaves without their share of the node's other goods."""
        if not self.is_device.any():
            return np.zeros(len(nodes))
        after = self._stranded(room - need[:, None], nodes)
        return np.asarray((after - self._stranded(room, nodes)).round(6))

    def _stranded(self, room: Amounts, nodes: Indices) -> Floats:
        size = self.size[:, nodes]
        parts = (room / size + self.is_absent[:, nodes])[~self.is_device].min(axis=0, initial=1)
        unbacked = room[self.is_device] - parts * size[self.is_device]
        return np.asarray(np.maximum(unbacked, 0).sum(axis=0))


def _slots(room: Amounts, need: Amounts, most: int) -> Indices:
    """How many such pods each node could take."""
    wanted = need > 0
    return np.asarray((room[wanted] // need[wanted, None]).min(axis=0, initial=most))
