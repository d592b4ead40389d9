"""Choosing nodes so that devices are not stranded and whole nodes stay whole."""

from collections.abc import Sequence

import numpy as np

from caei.market.arrays import Amounts, Bools, Floats, Indices

# Where very many nodes have room, a shortlist of about twice this size is as good as all.
_SHORTLIST = 96


class Packer:
    def __init__(self, goods: Sequence[str], allocatable: Amounts) -> None:
        self._devices = np.flatnonzero(["/" in good for good in goods])
        self._others = np.flatnonzero(["/" not in good for good in goods])
        self._is_slots = np.array([good == "pods" for good in goods], dtype=bool)
        self._allocatable = allocatable.astype(float)

    def hardest_first(self, needs: Amounts, eligible_nodes: Indices) -> Indices:
        """Fewest nodes to choose from, then most devices, then the largest part of a node."""
        parts = needs / self._allocatable.max(axis=1, keepdims=True, initial=1)
        return np.lexsort((-parts.sum(axis=0), -parts[self._devices].sum(axis=0), eligible_nodes))

    def choose(self, free: Amounts, eligible: Bools, need: Amounts, count: int) -> Indices:
        """A node for each of up to `count` equal pods: least stranding, then the tightest fit."""
        nodes = self._shortlist(free, _fitting(free, eligible, need), count)
        if len(nodes) > 1:
            room = free.take(nodes, axis=1)
            nodes = nodes[np.lexsort((self._slack(room, nodes), self._harm(room, need, nodes)))]
            nodes = nodes[:count]
        if count == 1 or not len(nodes):
            return nodes
        # One slot for each pod that a node could take. Harm only grows as a node fills.
        slots = _slots(free.take(nodes, axis=1), need, count)
        slot_nodes = np.repeat(nodes, slots)
        ahead = np.arange(len(slot_nodes)) - np.repeat(slots.cumsum() - slots, slots)
        harm = self._harm(free.take(slot_nodes, axis=1) - need[:, None] * ahead, need, slot_nodes)
        return slot_nodes[np.argsort(harm, kind="stable")[:count]]

    def closest(
        self, empty: Amounts, free: Amounts, eligible: Bools, need: Amounts, count: int
    ) -> Indices:
        """Nodes that could take the pods when `empty`, and lack the least of that now."""
        nodes = _fitting(empty, eligible, need)
        slots = _slots(empty.take(nodes, axis=1), need, count)
        size, room = self._allocatable.take(nodes, axis=1), free.take(nodes, axis=1)
        lack = np.maximum(need[:, None] * slots - room, 0)
        devices = lack[self._devices].sum(axis=0) / slots
        must_end = (lack / np.maximum(size - room, 1))[~self._is_slots].max(axis=0, initial=0)
        # Of equals, one with many small pods: a tenant gains nothing from draining its own.
        pods = (size - room)[self._is_slots].sum(axis=0) * (need[:, None] * 2 <= size).all(axis=0)
        best = (
            np.flatnonzero(devices == devices.min(initial=np.inf))
            if count == 1
            else np.arange(len(nodes))
        )
        order = best[np.lexsort((-pods[best], must_end[best], devices[best]))[:count]]
        return np.repeat(nodes[order], slots[order])[:count]

    def _shortlist(self, free: Amounts, nodes: Indices, count: int) -> Indices:
        """The fullest, by devices or else by the first good, and a sample of the rest."""
        size = max(_SHORTLIST, 2 * count)
        if len(nodes) <= 2 * size:
            return nodes
        spare = free[self._devices[0] if len(self._devices) else 0].take(nodes)
        is_listed = np.zeros(len(nodes), dtype=bool)
        is_listed[np.flatnonzero(spare <= np.partition(spare, size)[size])[: 2 * size]] = True
        is_listed[np.flatnonzero(spare == spare.min())[:size]] = True
        is_listed[:: len(nodes) // size] = True
        return nodes[is_listed]

    def _slack(self, room: Amounts, nodes: Indices) -> Floats:
        """Free devices, with the free part of everything else to break ties."""
        size = np.maximum(self._allocatable.take(nodes, axis=1), 1)
        return np.asarray(
            room[self._devices].sum(axis=0) + (room / size).sum(axis=0) / (len(room) + 1)
        )

    def _harm(self, room: Amounts, need: Amounts, nodes: Indices) -> Floats:
        """How many more devices a pod leaves without their share of the node's other goods."""
        if not len(self._devices):
            return np.zeros(len(nodes))
        size = self._allocatable.take(nodes, axis=1)
        rooms = np.stack([room, room - need[:, None]])
        others = size[self._others]
        parts = (rooms[:, self._others] / np.maximum(others, 1) + (others == 0)).min(
            axis=1, initial=1
        )
        unbacked = rooms[:, self._devices] - parts[:, None] * size[self._devices]
        before, after = np.maximum(unbacked, 0).sum(axis=1)
        return np.asarray((after - before).round(6))


def _fitting(room: Amounts, eligible: Bools, need: Amounts) -> Indices:
    return np.flatnonzero(eligible & (room >= need[:, None]).all(axis=0))


def _slots(room: Amounts, need: Amounts, most: int) -> Indices:
    """How many such pods each node could take."""
    wanted = need > 0
    return np.asarray((room[wanted] // need[wanted, None]).min(axis=0, initial=most))
