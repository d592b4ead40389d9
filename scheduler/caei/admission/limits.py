"""Jobs that sit a round out because there are too many like them."""

import numpy as np

from caei.admission.model.usage import Usage
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.gangs import find
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import Bools, Floats, Indices, occurrence


def surplus_jobs(queue: Queue, limit: int) -> Bools:
    """Mark the jobs past `maxQueue`: the last of the longest lines, so a flood is its own."""
    surplus = np.zeros(len(queue.jobs), dtype=bool)
    if len(surplus) > limit:
        order = np.argsort(-queue.priority, kind="stable")
        places = occurrence(queue.jobs.column("tenant")[order])
        surplus[order[np.argsort(places, kind="stable")[limit:]]] = True
    return surplus


def surplus_drivers(capacity: FreeCapacity, usage: Usage) -> Bools:
    """Mark the waiting drivers past `driverFraction` of the nodes that they can use.

    A cluster full of drivers would deadlock: each waits for executors that cannot start. One may
    always run. They are tried in order, so that one which does not fit uses up nothing.
    """
    queue = capacity.queue
    surplus = np.zeros(len(queue.jobs), dtype=bool)
    if not queue.has_drivers:
        return surplus
    jobs = np.flatnonzero(queue.any_pod(queue.is_driver)[queue.kind_of])
    trial, held = capacity.copy(), queue.node_set.table(usage.drivers, queue.goods).astype(float)
    refused: dict[int, bool] = {}  # by kind: whether the limit was the cause
    for job in jobs[np.argsort(-queue.priority[jobs], kind="stable")].tolist():
        pods = queue.pods(kind := int(queue.kind_of[job]))
        if kind not in refused:
            drivers = pods[queue.is_driver[pods]]
            if _exceeds_share(queue, drivers, held):
                refused[kind] = True
            elif (nodes := find(trial, kind)) is None:
                refused[kind] = _has_room_on_closed_nodes_only(trial, drivers[0])
            else:
                trial.take(pods, nodes)
                np.add.at(held.T, nodes[queue.is_driver[pods]], queue.need.T[drivers])
        surplus[job] = refused.get(kind, False)
    return surplus


def _exceeds_share(queue: Queue, drivers: Indices, held: Floats) -> bool:
    rule = queue.rule_of[drivers[0]]
    nodes, need = queue.eligible[rule], queue.need[:, drivers].sum(axis=1, dtype=float)
    limit = queue.rules[rule].driver_share * (
        queue.node_set.allocatable(queue.goods) @ (1.0 * nodes)
    )
    taken = held @ nodes
    return bool(taken.any() and ((taken + need > limit) & (need > 0)).any())


def _has_room_on_closed_nodes_only(capacity: FreeCapacity, shape: int) -> bool:
    queue = capacity.queue
    roomy = (capacity.free >= queue.need[:, [shape]]).all(axis=0)
    roomy &= queue.eligible[queue.rule_of[shape]]
    return bool(roomy.any() and not (roomy & capacity.drivers.allowed(shape)).any())
