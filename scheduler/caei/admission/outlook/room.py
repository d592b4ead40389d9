"""The room that a round leaves: in use, idle under reservations, and open to smaller requests."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from caei.admission.model.jobs import Job, Shape
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.usage import Totals, add_usage
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.packing import slots_in
from caei.admission.queue.queue import Queue
from caei.admission.room import Room
from caei.market.numeric.arrays import Amounts

_MAX_MOMENTS = 6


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


class Fit(NamedTuple):
    """What would start now, in place of a waiting pod."""

    pods: int  # how many like it, with no run time
    most: dict[str, int]  # of each good, on the nodes which have all else that it asks for
    until: list[tuple[float, int]]  # how many like it, if they ended by each of some moments


def room_for(snapshot: Snapshot, policy: Policy, shapes: list[Shape]) -> Iterator[Fit]:
    """For each shape, on the room that the snapshot's memory does not hold."""
    jobs = [Job(str(n), (shape,), arrival=n) for n, shape in enumerate(shapes)]
    queue = Queue(jobs, snapshot.node_set, snapshot.memory.cache)
    capacity = FreeCapacity(queue, snapshot.usage, snapshot.now, "used")
    room = Room(capacity, snapshot.now, policy.drain_ahead)
    for hold in (each for each in snapshot.memory.holds if len(each.pods) == len(each.nodes)):
        room.hold(hold)
    for booking in (each.hold for each in snapshot.memory.bookings if each.hold):
        room.book(booking)
    trial = room.open_to()
    moments = (
        [t for t in trial.horizons.moments.tolist() if t > snapshot.now] if trial.horizons else []
    )
    moments = [t for t in moments if t < math.inf]
    moments[_MAX_MOMENTS // 2 : -_MAX_MOMENTS // 2] = []
    always, *rooms = (trial.until(end).free for end in (math.inf, *moments))
    for shape, number in zip(shapes, queue.shape_of[queue.kind_of].tolist(), strict=True):
        if not shape.demand.keys() <= set(queue.goods):
            yield Fit(0, {}, [])
            continue
        rows, nodes = list(map(queue.goods.index, shape.demand)), trial.allowed(number)
        need = queue.need[rows, number]
        free, *until = (each[rows].compress(nodes, axis=1) for each in (always, *rooms))
        is_short = free < need[:, None]
        most = np.where(is_short.sum(axis=0) == is_short, free, 0).max(axis=1, initial=0)
        pods, *counts = (int(slots_in(each, need, 2**31).sum()) for each in (free, *until))
        steps = [(moment, n) for moment, n in zip(moments, counts, strict=True) if n]
        yield Fit(pods, dict(zip(shape.demand, most.tolist(), strict=True)), steps)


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
