"""Choosing nodes so that devices are not stranded and whole nodes stay whole."""

import numpy as np

from caei.admission.placement.lifetime import EndClasses, Lifetimes
from caei.admission.placement.scores import SCORES, TIE_BREAKERS
from caei.admission.placement.scores.ends import apart_in_time
from caei.admission.placement.sizes import NodeSizes
from caei.market.numeric.arrays import Amounts, Bools, Floats, Indices, first_by

# Where very many nodes have room, a shortlist of about twice this size is as good as all.
_SHORTLIST = 96
_IDLE = 0.9  # the free part of a node that runs only its daemons


class Packer:
    """Chooses among the nodes that the filters leave."""

    def __init__(
        self, sizes: NodeSizes, lifetimes: Lifetimes, ends: EndClasses | None = None
    ) -> None:
        """`ends` are given where some job has a run time."""
        self.sizes, self._lifetimes, self._ends = sizes, lifetimes, ends

    def hardest_first(self, needs: Amounts, eligible_nodes: Indices) -> Indices:
        """An order for shapes: fewest eligible nodes, then most devices, then the largest."""
        parts = self.sizes.parts(needs)
        return np.lexsort(
            (-parts.sum(axis=0), -parts[self.sizes.devices].sum(axis=0), eligible_nodes)
        )

    def choose(
        self, free: Amounts, eligible: Bools, need: Amounts, count: int, per_node: int
    ) -> Indices:
        """The best node by the scores for each of up to `count` equal pods."""
        sizes, fitting = self.sizes, _fitting(free, eligible, need)
        if not len(fitting) or len(fitting) == per_node == 1:
            return fitting
        main = sizes.main(need)
        nodes = self._best(free, need, _shortlist(free[main], fitting, count), count)
        if sizes.rack_of is not None and len(fitting) > 1:
            last = main, nodes[-1]
            if free[last] >= _IDLE * sizes.allocatable[last]:  # whole racks are to stay whole
                spare = sizes.rack_spare(free, main)
                fullest = fitting[np.argsort(spare[fitting], kind="stable")[: count + _SHORTLIST]]
                nodes = self._best(free, need, np.union1d(nodes, fullest), count, spare)
        if per_node == 1:
            return nodes
        # One slot for each pod that a node could take, scored as if those before it were taken.
        slots = slots_in(free.take(nodes, axis=1), need, per_node)
        slot_nodes = np.repeat(nodes, slots)
        ahead = np.arange(len(slot_nodes)) - np.repeat(slots.cumsum() - slots, slots)
        room = free.take(slot_nodes, axis=1) - need[:, None] * ahead
        return slot_nodes[self._ranked(room, need, slot_nodes, [])[:count]]

    def closest(
        self,
        empty: Amounts,
        free: Amounts,
        ages: Floats,
        eligible: Bools,
        need: Amounts,
        count: int,
        per_node: int,
    ) -> Indices:
        """Nodes that could take the pods when `empty`: the youngest, then those lacking least."""
        nodes = _fitting(empty, eligible, need)
        slots = slots_in(empty.take(nodes, axis=1), need, per_node)
        size, room = self.sizes.allocatable.take(nodes, axis=1), free.take(nodes, axis=1)
        lack = np.maximum(need[:, None] * slots - room, 0)
        devices = lack[self.sizes.devices].sum(axis=0) / slots
        must_end = (lack / np.maximum(size - room, 1))[~self.sizes.is_slots].max(axis=0, initial=0)
        # Of equals, one with many small pods: a tenant gains nothing from draining its own.
        pods = (size - room)[self.sizes.is_slots].sum(axis=0) * (need[:, None] * 2 <= size).all(
            axis=0
        )
        order = first_by(count, ages[nodes] * lack.any(axis=0), devices, must_end, -pods)
        return np.repeat(nodes[order], slots[order])[:count]

    def _best(
        self, free: Amounts, need: Amounts, nodes: Indices, count: int, racks: Floats | None = None
    ) -> Indices:
        if len(nodes) < 2:
            return nodes
        room = free.take(nodes, axis=1)
        ties = [score(self.sizes, self._lifetimes, room, need, nodes) for score in TIE_BREAKERS]
        if self._ends:
            ties.insert(0, apart_in_time(self.sizes, self._ends, room, need, nodes))
        if racks is not None:  # like machines differ a little, which is not to decide
            ties[-1:] = ties[-1].round(2), racks[nodes], ties[-1]
        return nodes[self._ranked(room, need, nodes, ties)[:count]]

    def _ranked(self, room: Amounts, need: Amounts, nodes: Indices, ties: list[Floats]) -> Indices:
        scores = [score(self.sizes, self._lifetimes, room, need, nodes) for score in SCORES]
        return np.lexsort([*scores, *ties][::-1])


def _shortlist(free: Amounts, nodes: Indices, count: int) -> Indices:
    """The nodes that have the least of one good free, and a sample of the rest."""
    size = max(_SHORTLIST, 2 * count)
    if len(nodes) <= 2 * size:
        return nodes
    spare = free.take(nodes)
    is_listed = np.zeros(len(nodes), dtype=bool)
    is_listed[np.flatnonzero(spare <= np.partition(spare, size)[size])[: 2 * size]] = True
    is_listed[np.flatnonzero(spare == spare.min())[:size]] = True
    is_listed[:: len(nodes) // size] = True
    return nodes[is_listed]


def _fitting(room: Amounts, eligible: Bools, need: Amounts) -> Indices:
    nodes: Indices = (eligible & (room >= need[:, None]).all(axis=0)).nonzero()[0]
    return nodes


def slots_in(room: Amounts, need: Amounts, most: int) -> Indices:
    """How many such pods each node could take."""
    slots = np.full(room.shape[1], most)
    for free, amount in zip(room, need.tolist(), strict=True):
        if amount > 0:  # numpy divides much faster by one number
            np.minimum(slots, free // amount, out=slots)
    return slots
