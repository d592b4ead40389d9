"""Giving jobs their nodes: a tight plan first, then seats in order of cost."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from caei.admission.room import Room
from caei.market.arrays import Indices

_MISSES_BETWEEN_SWEEPS = 32

Seats = dict[int, Indices]  # a node for each pod, by job


@dataclass(frozen=True)
class Plan:
    seats: Seats
    spare: Room  # what is left if every job keeps its seat


def pack(room: Room, jobs: Indices) -> Plan:
    """Fit in as many as possible, hardest first. Among equals the earlier in `jobs` go first."""
    queue, spare = room.queue, room.copy()
    seats: Seats = {}
    by_shape: defaultdict[int, list[int]] = defaultdict(list)
    for job, kind in zip(jobs.tolist(), queue.kind_of[jobs].tolist(), strict=True):
        if kind not in queue.gangs:
            by_shape[queue.shape_of[kind]].append(job)
        elif (nodes := spare.find(kind)) is not None:
            spare.take(queue.pods(kind), nodes)
            seats[job] = nodes
    for shape in room.hardest_first(np.array(list(by_shape), dtype=np.intp)):
        nodes = spare.choose(shape, len(by_shape[shape]))
        spare.take(np.full(len(nodes), shape), nodes)
        seats.update(zip(by_shape[shape], nodes[:, None], strict=False))
    return Plan(seats, spare)


def seat(room: Room, order: Indices, plan: Plan) -> Seats:
    """Take room for each job in turn, following the plan as far as the order allows.

    A job waits only if it does not fit beside the jobs *before* it, whatever was planned for
    those after it. So nobody envies a later job, and nothing that fits is left waiting.
    """
    queue, spare = room.queue, plan.spare
    seats: Seats = {}
    hopeless: set[int] = set()
    hopeful, misses = order, 0
    for job, kind in zip(order.tolist(), queue.kind_of[order].tolist(), strict=True):
        nodes = plan.seats.get(job)
        if nodes is not None and not room.holds(queue.pods(kind), nodes):
            spare.give_back(queue.pods(kind), nodes)
            nodes = None
        if nodes is None:
            if kind in hopeless:
                continue
            nodes = spare.find(kind)
            nodes = room.find(kind) if nodes is None else nodes
            if nodes is None:
                hopeless.add(kind)
                misses += 1
                if misses % _MISSES_BETWEEN_SWEEPS == 0:
                    fits = room.fitting(hopeful)
                    hopeless.update(queue.kind_of[hopeful[~fits]].tolist())
                    hopeful = hopeful[fits]
                continue
            spare.take(queue.pods(kind), nodes)
        room.take(queue.pods(kind), nodes)
        seats[job] = nodes
    return seats
