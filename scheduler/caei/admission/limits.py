"""Jobs that sit a round out because of a limit: on the queue, on drivers, or on a namespace."""

import numpy as np

from caei.admission.model.nodes import MAX_AMOUNT, by_good
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.usage import Usage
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
    summable,
)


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


def over_namespace_limits(
    capacity: FreeCapacity, set_aside: Bools, snapshot: Snapshot, policy: Policy
) -> Bools:
    """Mark the jobs for which their namespace has no headroom. The others could all start."""
    queue, state = capacity.queue, snapshot.reservation_state
    over = np.zeros(len(queue.jobs), dtype=bool)
    if not (limited := queue.catalog.namespaces.known(snapshot.limits)):
        return over
    namespace_of = queue.jobs.column("namespace")
    jobs = np.flatnonzero(np.isin(namespace_of, limited) & ~set_aside)
    is_owed = (queue.jobs.has(state.nominations) | queue.resumes)[jobs]
    is_holder = queue.jobs.has(state.reservations)[jobs]
    is_old = jobs < queue.jobs.created_by(snapshot.now - policy.reserve_after)
    could_fit = fitting(FreeCapacity(queue, snapshot.usage.drained()), jobs)
    is_ready, priority = is_old | fitting(capacity, jobs), queue.priority[jobs]
    order = np.lexsort((~is_ready, ~is_holder, -priority, ~is_owed, ~could_fit, namespace_of[jobs]))
    for line in grouped(order, namespace_of[jobs]):
        if len(line):
            name = queue.catalog.namespaces.values[namespace_of[jobs[line[0]]]]
            limit, held = snapshot.limits[name], snapshot.usage.by_namespace.get(name, {})
            need = _demands(queue, jobs[line], tuple(limit))
            most, used = by_good([limit, held], tuple(limit)).T.clip(max=MAX_AMOUNT)
            is_urgent = priority[line] > priority[line].min()
            may_block = (is_urgent | (is_owed | is_holder | is_old)[line]) & could_fit[line]
            may_block &= (need <= most).all(axis=1)
            over[jobs[line]] = ~_allotted(need, (most - used).clip(0), may_block, is_owed[line])
    return over


def _demands(queue: Queue, jobs: Indices, goods: tuple[str, ...]) -> Amounts:
    """[job, good]. A good that no node has yet counts too, or scale-up would pass the limit."""
    kinds, position = distinct(queue.kind_of[jobs])
    samples = np.empty(len(kinds), dtype=np.intp)
    samples[position] = jobs
    demands = by_good([job.demand for job in queue.jobs.take(samples)], goods)
    return summable(demands.T[position], len(jobs))


def _allotted(need: Amounts, left: Amounts, may_block: Bools, is_owed: Bools) -> Bools:
    """Mark the jobs of one line that get headroom. A job that lacks it is passed by smaller ones.

    The first that may block is not, or it would starve; nor is any that is owed a start.
    """
    allotted, line = np.zeros(len(need), dtype=bool), np.arange(len(need))
    while len(line := line[(need[line] <= left).all(axis=1) | may_block[line]]):
        count = int((need[line].cumsum(axis=0) <= left).all(axis=1).sum())
        allotted[line[:count]] = True
        left = (left - need[line[: count or 1]].sum(axis=0)).clip(0)
        line, may_block = line[count or 1 :], may_block if count else may_block & is_owed
    return allotted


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
