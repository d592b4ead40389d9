"""Other ways to admit, for comparison. They place pods with the same code as the market."""

import heapq
from collections import deque

import numpy as np

from caei.admission.builder import DecisionBuilder
from caei.admission.decision import Decision
from caei.admission.model.nodes import by_good
from caei.admission.model.snapshot import Snapshot
from caei.admission.placement.assign import assign
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
from caei.admission.placement.plans import Assignments, pack_front
from caei.admission.placement.preferences import preferred
from caei.admission.queue.queue import Queue
from caei.admission.queue.tenants import Tenants
from caei.market.numeric.arrays import Indices


def fifo(snapshot: Snapshot) -> Decision:
    """Strictly by priority and age: nothing passes a job that waits, unless it can never fit."""
    capacity, order = _in_order(snapshot)
    order = order[fitting(FreeCapacity(capacity.queue, snapshot.usage.drained()), order)]
    order = order[: int(np.cumprod(fitting(capacity, order)).sum())]
    assignments = _first_fit(capacity, order)
    unbroken = int(np.cumprod([job in assignments for job in order.tolist()]).sum())
    return _decision(capacity, {job: assignments[job] for job in order[:unbroken].tolist()})


def backfill(snapshot: Snapshot) -> Decision:
    """By priority and age, and whatever fits passes whatever does not."""
    capacity, order = _in_order(snapshot)
    return _decision(capacity, _first_fit(capacity, order[fitting(capacity, order)]))


def drf(snapshot: Snapshot) -> Decision:
    """Dominant resource fairness: the tenant with least starts its first job that fits."""
    capacity, order = _in_order(snapshot)
    queue, total = capacity.queue, snapshot.node_set.total
    tenants = Tenants(queue, snapshot, np.ones(len(queue.jobs), dtype=bool))
    holdings = [snapshot.usage.by_tenant.get(name, {}) for name in tenants.names]
    held, whole = by_good(holdings, list(total)).T.astype(float), np.array([*total.values()], float)
    lines: dict[int, deque[int]] = {}
    for job in order[fitting(capacity, order)].tolist():
        lines.setdefault(int(tenants.of[job]), deque()).append(job)

    def turn(tenant: int) -> tuple[float, int]:
        return (held[tenant] / whole).max() / float(tenants.weights[tenant]), tenant

    turns = sorted(map(turn, lines))
    assignments: Assignments = {}
    unplaceable = set()
    while turns:
        _, tenant = heapq.heappop(turns)
        while lines[tenant]:
            kind = int(queue.kind_of[job := lines[tenant].popleft()])
            if kind not in unplaceable and (nodes := find(capacity, kind)) is not None:
                capacity.take(queue.pods(kind), nodes)
                assignments[job] = nodes
                held[tenant] += by_good([queue.jobs[job].demand], list(total))[:, 0]
                heapq.heappush(turns, turn(tenant))
                break
            unplaceable.add(kind)
    return _decision(capacity, assignments)


def _in_order(snapshot: Snapshot) -> tuple[FreeCapacity, Indices]:
    queue = Queue(snapshot.jobs, snapshot.node_set)
    return FreeCapacity(queue, snapshot.usage, snapshot.now), np.argsort(
        -queue.priority, kind="stable"
    )


def _first_fit(capacity: FreeCapacity, order: Indices) -> Assignments:
    return assign(capacity, order, pack_front(capacity, order))


def _decision(capacity: FreeCapacity, assignments: Assignments) -> Decision:
    builder = DecisionBuilder(capacity)
    builder.admit_ahead(assignments)
    builder.settle(preferred(capacity, builder.assignments))
    return Decision(builder.admissions)
