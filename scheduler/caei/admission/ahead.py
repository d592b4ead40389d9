"""The jobs that start ahead of the market."""

import math

import numpy as np

from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.patience import before_head_start
from caei.admission.placement.assign import assign
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
from caei.admission.placement.plans import Assignments, pack_front
from caei.admission.reservations import usable_sets
from caei.market.numeric.arrays import Indices


def place_resumed(capacity: FreeCapacity, jobs: Indices) -> Assignments:
    """Assign the rest of started gangs, and pods that lost their node: their fellows sit idle."""
    assignments: Assignments = {}
    for job in jobs.tolist():
        if (nodes := find(capacity, capacity.queue.kind_of[job])) is not None:
            capacity.take(capacity.queue.pods(capacity.queue.kind_of[job]), nodes)
            assignments[job] = nodes
    return assignments


def place_reserved(
    capacity: FreeCapacity, jobs: Indices, snapshot: Snapshot, policy: Policy
) -> Assignments:
    """Assign the jobs whose reserved nodes have drained. Room still reserved leaves the supply."""
    queue, reservations = capacity.queue, snapshot.reservation_state.reservations
    if not reservations:
        return {}
    holders = jobs[queue.jobs.has(reservations)[jobs]].tolist()
    saved = {
        job: usable_sets(capacity, job, reservations[queue.jobs[job].key].sets) for job in holders
    }
    taken = np.zeros(len(queue.node_set.nodes), dtype=bool)
    taken[[node for sets in saved.values() for nodes in sets for node in nodes]] = True
    assignments: Assignments = {}
    for job, sets in saved.items():
        waiting, kind = queue.jobs[job], queue.kind_of[job]
        pods = queue.pods(kind)
        nodes = next((nodes for nodes in sets if capacity.holds(pods, nodes)), None)
        # Letting every holder roam at once would turn the market into a queue by age.
        is_slow = snapshot.now >= reservations[waiting.key].since + policy.reserve_after
        if nodes is None and (is_slow or len(pods) > 1):
            others, trial = taken.copy(), capacity.copy()
            others[[node for nodes in sets for node in nodes]] = False
            trial.free[:, others] = 0
            nodes = find(trial, kind)
        if nodes is not None:
            assignments[job] = nodes
            capacity.take(pods, nodes)
        # Even if it has started, its nodes stay drained this round for the next in line.
        for kept in sets:
            capacity.reserve(pods, kept)
    return assignments


def place_overdue(
    capacity: FreeCapacity, jobs: Indices, snapshot: Snapshot, policy: Policy
) -> Assignments:
    """Assign the jobs that go ahead of the market as soon as they fit, which keeps no room idle.

    They are those that room seldom suits, and with job incomes those that have waited too long.
    With tenant incomes the jobs that wait longest are the flood's.
    """
    queue, state, now = capacity.queue, snapshot.reservation_state, snapshot.now
    is_late = np.zeros(len(queue.jobs), dtype=bool)
    long_ago = now - policy.reserve_after
    shut_out = {k for k in state.overtaken if state.no_chance_since.get(k, math.inf) <= long_ago}
    if shut_out:
        due = queue.jobs.created_by(now - before_head_start(capacity.lifetimes, policy))
        is_late[:due] = queue.jobs.has(shut_out)[:due]
    if policy.incomes == "job":
        is_late[: queue.jobs.created_by(now - policy.overdue_after)] = True
    if not len(late := jobs[is_late[jobs]]):
        return {}
    late = late[fitting(capacity, late)]
    return assign(capacity, late, pack_front(capacity, late)) if len(late) else {}
