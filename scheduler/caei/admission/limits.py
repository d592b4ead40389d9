"""Jobs that sit a round out because of a limit: on the queue, on drivers, or on a namespace."""

import numpy as np

from caei.admission.ledger import Ledger
from caei.admission.model.holds import Cause
from caei.admission.model.jobs import Job, total_charge
from caei.admission.model.nodes import MAX_AMOUNT, by_good
from caei.admission.model.usage import Bundle, Usage
from caei.admission.model.waits import Reason
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import (
    Amounts,
    Bools,
    Floats,
    Indices,
    distinct,
    grouped,
    occurrence,
    ordered_by,
    stable_order,
    summable,
)


def apply_limits(ledger: Ledger) -> None:
    """Set aside the jobs past each limit. One that is owed a start heeds only its namespace's."""
    queue = ledger.queue
    if not (
        queue.has_drivers or ledger.snapshot.limits or len(queue.jobs) > ledger.policy.max_queue
    ):
        return
    is_owed = queue.resumes.copy()
    is_owed[list(ledger.earlier_holds(Cause.PREEMPTION))] = True
    ledger.set_aside(_surplus_drivers(ledger) & ~is_owed, Reason.DRIVER_LIMIT)
    ledger.set_aside(_surplus_jobs(queue, ledger.policy.max_queue) & ~is_owed, Reason.OVER_LIMIT)
    ledger.set_aside(_over_namespace_limits(ledger, is_owed), Reason.NAMESPACE_LIMIT)


def _surplus_jobs(queue: Queue, limit: int) -> Bools:
    """Mark the jobs past `maxQueue`: the last of the longest lines, so a flood hurts itself."""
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
    jobs = np.flatnonzero(queue.any_pod(queue.is_driver)[queue.kind_of])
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


def _over_namespace_limits(ledger: Ledger, is_owed: Bools) -> Bools:
    """Mark the jobs for which their namespace has no headroom. The others could all start."""
    queue, snapshot = ledger.queue, ledger.snapshot
    over, namespaces = np.zeros(len(queue.jobs), dtype=bool), queue.catalog.namespaces
    is_limited = np.zeros(len(namespaces), dtype=bool)
    is_limited[namespaces.known(snapshot.limits)] = True
    namespace_of = queue.jobs.column("namespace")
    if not len(jobs := np.flatnonzero(is_limited[namespace_of] & ledger.in_play)):
        return over
    is_holder = np.zeros_like(over)
    is_holder[list(ledger.earlier_holds(Cause.RESERVATION))] = True
    is_old = jobs < queue.jobs.created_by(ledger.now - ledger.policy.reserve_after)
    could_fit, priority = fitting(ledger.drained, jobs), queue.priority[jobs]
    is_ready = is_old.copy()
    is_ready[~is_old] = ledger.fitting(jobs[~is_old])
    # Each namespace's jobs get headroom in this order.
    keys = ~could_fit, ~is_owed[jobs], -priority, ~is_holder[jobs], ~is_ready
    for line in grouped(ordered_by(namespace_of[jobs], *keys), namespace_of[jobs]):
        its = jobs[line]
        limit = snapshot.limits[name := namespaces.values[namespace_of[its[0]]]]
        need, held = _charges(queue, its, tuple(limit)), snapshot.usage.by_namespace.get(name, {})
        most, used = by_good([limit, held], tuple(limit)).T.clip(max=MAX_AMOUNT)
        is_urgent = priority[line] > priority[line].min()
        may_block = (is_urgent | is_owed[its] | is_holder[its] | is_old[line]) & could_fit[line]
        ledger.past_limit[its] = (need > most).any(axis=1)
        may_block &= ~ledger.past_limit[its]
        over[its] = ~_allotted(need, (most - used).clip(0), may_block, is_owed[its])
    return over


def _charges(queue: Queue, jobs: Indices, goods: tuple[str, ...]) -> Amounts:
    """[job, good]. A good that no node has yet counts too, or scale-up would pass the limit."""
    if set(goods) <= set(queue.goods) and not queue.catalog.has_surcharges:
        columns = queue.demands[:, [queue.goods.index(good) for good in goods]]
        return summable(columns[queue.kind_of[jobs]], len(jobs))
    kinds, position = distinct(queue.kind_of[jobs])
    samples = np.empty(len(kinds), dtype=np.intp)
    samples[position] = jobs
    charges = by_good([job.charge for job in queue.jobs.take(samples)], goods)
    return summable(charges.T[position], len(jobs))


def _allotted(need: Amounts, left: Amounts, may_block: Bools, is_owed: Bools) -> Bools:
    """Mark the jobs of one line that get headroom. A job that lacks it is passed by smaller ones.

    Nothing passes the first job that may block, or it would starve; nor one that is owed a start.
    """
    allotted, line = np.zeros(len(need), dtype=bool), np.arange(len(need))
    while len(line := line[(need[line] <= left).all(axis=1) | may_block[line]]):
        count = int((need[line].cumsum(axis=0) <= left).all(axis=1).sum())
        allotted[line[:count]] = True
        left = (left - need[line[: count or 1]].sum(axis=0)).clip(0)
        line, may_block = line[count or 1 :], may_block if count else may_block & is_owed
    return allotted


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
