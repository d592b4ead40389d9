"""Placing very many unlike pods: those of nearly one size go together, as if equal."""

import numpy as np

from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.packing import slots_in
from caei.market.numeric.arrays import Indices, ordered_by

# With fewer shapes than this, each is packed by itself. With more, they form about so many batches.
_BATCHES = 2048


def batches(capacity: FreeCapacity, shapes: Indices) -> dict[int, list[int]]:
    """Sets of like shapes with no filters, each under the number of its largest, largest first."""
    queue, sizes = capacity.queue, capacity.packer.sizes
    shapes = shapes[~capacity.is_filtered[shapes]]
    if len(shapes) <= _BATCHES or capacity.heeds_preferences:
        return {}
    if 2 * room_for(capacity, shapes) < len(shapes):
        return {}  # the room is in scraps, which only the exact sizes can use
    parts = sizes.parts(queue.need.take(shapes, axis=1))
    exact = np.vstack([queue.rule_of[shapes], parts[sizes.devices]])
    order = ordered_by(*exact, -parts.sum(axis=0))
    left = np.split(order, np.flatnonzero(np.diff(exact.take(order, axis=1)).any(axis=0)) + 1)
    found = {}
    while left:
        its = parts.take(members := left.pop(), axis=1)
        if len(members) > 2 * len(shapes) // _BATCHES:  # halve it along the widest side
            row = its[np.ptp(its, axis=1).argmax()]
            if (is_large := row > (row.min() + row.max()) / 2).any():
                left += members[is_large], members[~is_large]
                continue
        found[int(shapes[members[0]])] = shapes[members].tolist()
    return found


def room_for(capacity: FreeCapacity, shapes: Indices) -> int:
    """A guess at how many such pods the free room would take."""
    typical = np.sort(capacity.queue.need.take(shapes, axis=1))[:, len(shapes) // 2]
    return int(slots_in(capacity.free, typical, len(capacity.queue.jobs)).clip(min=0).sum())


def take_batch(capacity: FreeCapacity, pods: Indices) -> Indices:
    """Take room for the first so many of a batch's pods, and return their nodes in order."""
    need = capacity.queue.need.take(pods, axis=1).max(axis=1)
    allowed = capacity.allowed(pods[0])
    nodes = capacity.packer.choose(capacity.free, allowed, need, len(pods), len(pods))
    capacity.take(pods[: len(nodes)], nodes)
    return nodes
