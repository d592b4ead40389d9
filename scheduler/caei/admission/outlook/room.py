"""The room that a round leaves: in use, idle under reservations, and open to smaller requests."""

from collections.abc import Iterator

import numpy as np

from caei.admission.model.jobs import Shape
from caei.admission.model.nodes import by_good
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.usage import Totals, add_usage
from caei.market.numeric.arrays import Amounts


def utilisation(snapshot: Snapshot) -> dict[str, float]:
    """The part of each good that pods hold, ours or not."""
    total = snapshot.node_set.total
    free = free_room(snapshot).sum(axis=1, dtype=float).tolist()
    return {good: 1 - amount / total[good] for good, amount in zip(total, free, strict=True)}


def idle_under_reservations(snapshot: Snapshot) -> dict[str, float]:
    """The part of each good that is free, and kept for a waiting job."""
    total = snapshot.node_set.total
    idle = np.minimum(free_room(snapshot), _kept(snapshot)).sum(axis=1, dtype=float).tolist()
    return {good: amount / total[good] for good, amount in zip(total, idle, strict=True)}


def room_for(snapshot: Snapshot, shapes: list[Shape]) -> Iterator[tuple[int, dict[str, int]]]:
    """For each shape: how many pods fit now, and of each good the most that one could have.

    That most is on the nodes which have all else that the pod asks for.
    """
    node_set, goods = snapshot.node_set, tuple(snapshot.node_set.total)
    unreserved = (free_room(snapshot) - _kept(snapshot)).clip(min=0)
    for shape in shapes:
        if not shape.demand.keys() <= node_set.total.keys():
            yield 0, {}
            continue
        free = unreserved[list(map(goods.index, shape.demand))]
        free = free.compress(node_set.eligible(shape.constraints), axis=1)
        need = by_good([shape.demand], tuple(shape.demand))
        is_short = free < need
        most = np.where(is_short.sum(axis=0) == is_short, free, 0).max(axis=1, initial=0)
        pods = int((free // need).min(axis=0, initial=2**31).sum())
        yield pods, dict(zip(shape.demand, most.tolist(), strict=True))


def free_room(snapshot: Snapshot) -> Amounts:
    """[good, node], for every good on offer."""
    node_set, goods = snapshot.node_set, tuple(snapshot.node_set.total)
    return (node_set.allocatable(goods) - node_set.table(snapshot.usage.used, goods)).clip(min=0)


def _kept(snapshot: Snapshot) -> Amounts:
    node_set, goods = snapshot.node_set, tuple(snapshot.node_set.total)
    kept: Totals = {}
    for hold in (*snapshot.memory.holds, *snapshot.holds):
        for shape, name in zip(hold.pods, hold.nodes, strict=False):
            add_usage(kept, name, shape.demand)
    return node_set.table(kept, goods)
