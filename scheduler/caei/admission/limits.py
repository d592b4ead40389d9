"""Jobs that sit a round out: for a pause, or a limit on the queue, on drivers or on a namespace."""

import numpy as np

from caei.admission.headroom import allot_headroom
from caei.admission.ledger import Ledger
from caei.admission.model.holds import Cause
from caei.admission.model.jobs import Job, total_charge
from caei.admission.model.usage import Bundle, Usage
from caei.admission.model.waits import CLUSTER_PAUSED, NAMESPACE_PAUSED, Reason, Wait
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.gangs import find
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import (
    Bools,
    Floats,
    Indices,
    occurrence,
    ordered_by,
    stable_order,
)

DRIVER_LIMIT = Wait(
    Reason.DRIVER_LIMIT,
    "it is a driver (a pod that starts other pods), and drivers already hold all that they may of "
    "the cluster or of its namespace's limit",
)
QUEUE_FULL = Wait(
    Reason.OVER_LIMIT,
    "more jobs wait than caei looks at in one round, and its tenant has many of them",
)


def apply_pauses(ledger: Ledger) -> None:
    """Set aside the jobs that an admin has paused. A gang that has begun to start goes on."""
    queue, snapshot = ledger.queue, ledger.snapshot
    if snapshot.is_paused:
        ledger.set_aside(np.flatnonzero(~queue.resumes), CLUSTER_PAUSED)
    elif paused := queue.catalog.namespaces.known(snapshot.paused):
        is_paused = np.isin(queue.jobs.column("namespace"), paused)
        ledger.set_aside(np.flatnonzero(is_paused & ~queue.resumes), NAMESPACE_PAUSED)


def apply_limits(ledger: Ledger) -> None:
    """Set aside the jobs past each limit. Winners and started gangs heed only their namespace's."""
    queue, has_limits = ledger.queue, ledger.snapshot.limits or ledger.snapshot.scoped_limits
    if not (queue.has_drivers or has_limits or len(queue.jobs) > ledger.policy.max_queue):
        return
    goes_first = queue.resumes.copy()
    goes_first[list(ledger.earlier_holds(Cause.PREEMPTION))] = True
    is_bound = ledger.in_play & ~goes_first
    ledger.set_aside(np.flatnonzero(_surplus_drivers(ledger) & is_bound), DRIVER_LIMIT)
    surplus = _surplus_jobs(queue, ledger.policy.max_queue)
    ledger.set_aside(np.flatnonzero(surplus & is_bound), QUEUE_FULL)
    allot_headroom(ledger, goes_first)


def _surplus_jobs(queue: Queue, limit: int) -> Bools:
    """Mark the jobs past `maxQueue`. They come off the longest lines, so a flood hurts itself."""
    surplus = np.zeros(len(queue.jobs), dtype=bool)
    if len(surplus) > limit:
        order = stable_order(-queue.priority)
        places = occurrence(queue.jobs.column("tenant")[order])
        surplus[order[stable_order(places)[limit:]]] = True
    return surplus


def _surplus_drivers(ledger: Ledger) -> Bools:
    """Mark the waiting drivers past `driverFraction` of their nodes, or of a namespace's limit.

    A cluster full of drivers would deadlock: each waits for executors that cannot start. One may
    always run. Tenants take turns, and a driver that could not start uses up nothing.
    """
    queue, shares, snapshot = ledger.queue, ledger.shares, ledger.snapshot
    surplus = np.zeros(len(queue.jobs), dtype=bool)
    if not queue.has_drivers:
        return surplus
    jobs = np.flatnonzero(queue.any_pod(queue.is_driver)[queue.kind_of] & ledger.in_play)
    turns = shares.turns(queue.jobs.take(jobs), queue.sizes[queue.kind_of[jobs]])
    order = ordered_by(-queue.priority[jobs] * (not shares.has_lines), turns)
    charged = Usage(
        by_namespace=dict(snapshot.usage.by_namespace),
        drivers_by_namespace=dict(snapshot.usage.drivers_by_namespace),
    )
    trial, held = ledger.room.open_to(), queue.table(ledger.snapshot.usage.drivers).astype(float)
    refused: dict[int, bool] = {}  # by kind: whether the limit was the cause
    for job in jobs[order].tolist():
        pods, waiting = queue.pods(kind := int(queue.kind_of[job])), queue.jobs[job]
        limit = snapshot.limits.get(waiting.namespace)
        if limit and _exceeds_share_of_limit(waiting, limit, charged):
            surplus[job] = True
            continue
        if kind not in refused:
            drivers = pods[queue.is_driver[pods]]
            if _exceeds_share(queue, drivers, held):
                refused[kind] = True
            elif (nodes := find(trial, kind)) is None:
                refused[kind] = _has_room_on_closed_nodes_only(trial, drivers[0])
            else:
                if not snapshot.excess(waiting, charged.by_namespace):
                    trial.take(pods, nodes)
                    np.add.at(held.T, nodes[queue.is_driver[pods]], queue.need.T[drivers])
                for shape in waiting.pods:
                    charged.charge_namespace(waiting.namespace, shape)
        surplus[job] = refused.get(kind, False)
    return surplus


def _exceeds_share(queue: Queue, drivers: Indices, held: Floats) -> bool:
    number = queue.constraints_of[drivers[0]]
    nodes, need = queue.eligible[number], queue.need[:, drivers].sum(axis=1, dtype=float)
    total = queue.node_set.allocatable(queue.goods) @ (1.0 * nodes)
    taken, limit = held @ nodes, queue.constraints[number].driver_share * total
    return bool(taken.any() and ((taken + need > limit) & (need > 0)).any())


def _exceeds_share_of_limit(job: Job, limit: Bundle, charged: Usage) -> bool:
    drivers = [shape for shape in job.pods if shape.constraints.is_driver]
    held, need = charged.drivers_by_namespace.get(job.namespace, {}), total_charge(drivers)
    share = drivers[0].constraints.driver_share
    return bool(held) and any(
        held.get(good, 0) + need[good] > share * most
        for good, most in limit.items()
        if good in need
    )


def _has_room_on_closed_nodes_only(capacity: FreeCapacity, shape: int) -> bool:
    roomy = capacity.has_room(shape) & capacity.eligible[capacity.queue.constraints_of[shape]]
    return bool(roomy.any() and not (roomy & capacity.drivers.allowed(shape)).any())
