"""Other ways to admit, for comparison. They place pods with the same code as the market."""

import heapq
from collections import deque

import numpy as np

from caei.admission.decision import Decision
from caei.admission.fleet import by_good
from caei.admission.model import Snapshot
from caei.admission.placement import Seats, pack_front, seat
from caei.admission.queue import Queue
from caei.admission.room import Room
from caei.admission.tally import Tally
from caei.admission.tenancy import Tenancy
from caei.market.arrays import Indices


def fifo(snapshot: Snapshot) -> Decision:
    """Strictly by priority and age: nothing passes a job that waits, unless it can never fit."""
    room, order = _in_order(snapshot)
    order = order[Room(room.queue, snapshot.lasting).fitting(order)]
    order = order[: int(np.cumprod(room.fitting(order)).sum())]
    seats = _first_fit(room, order)
    unbroken = int(np.cumprod([job in seats for job in order.tolist()]).sum())
    return _decision(room, {job: seats[job] for job in order[:unbroken].tolist()})


def backfill(snapshot: Snapshot) -> Decision:
    """By priority and age, and whatever fits passes whatever does not."""
    room, order = _in_order(snapshot)
    return _decision(room, _first_fit(room, order[room.fitting(order)]))


def drf(snapshot: Snapshot) -> Decision:
    """Dominant resource fairness: the tenant with least starts its first job that fits."""
    room, order = _in_order(snapshot)
    queue, total = room.queue, snapshot.fleet.total
    tenancy = Tenancy(queue, snapshot, [])
    held, whole = tenancy.holdings(list(total)).astype(float), np.array([*total.values()], float)
    lines: dict[int, deque[int]] = {}
    for job in order[room.fitting(order)].tolist():
        lines.setdefault(int(tenancy.of[job]), deque()).append(job)

    def turn(tenant: int) -> tuple[float, int]:
        return (held[tenant] / whole).max() / float(tenancy.weights[tenant]), tenant

    turns = sorted(map(turn, lines))
    seats: Seats = {}
    hopeless = set()
    while turns:
        _, tenant = heapq.heappop(turns)
        while lines[tenant]:
            kind = int(queue.kind_of[job := lines[tenant].popleft()])
            if kind not in hopeless and (nodes := room.find(kind)) is not None:
                room.take(queue.pods(kind), nodes)
                seats[job] = nodes
                held[tenant] += by_good([queue.jobs[job].demand], list(total))[:, 0]
                heapq.heappush(turns, turn(tenant))
                break
            hopeless.add(kind)
    return _decision(room, seats)


def _in_order(snapshot: Snapshot) -> tuple[Room, Indices]:
    queue = Queue(snapshot.jobs, snapshot.fleet)
    return Room(queue, snapshot.used), np.argsort(-queue.priority, kind="stable")


def _first_fit(room: Room, order: Indices) -> Seats:
    return seat(room, order, pack_front(room, order))


def _decision(room: Room, seats: Seats) -> Decision:
    tally = Tally(room)
    tally.honour(seats)
    return Decision(tally.admissions)
