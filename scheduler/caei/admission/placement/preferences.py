"""Moving the admitted jobs to the nodes that they prefer."""

import numpy as np

from caei.admission.model.pod_rules import Join, Role
from caei.admission.placement.assign import assign
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.gangs import find
from caei.admission.placement.plans import Assignments, pack
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import Bools, Indices


def has_preferences(queue: Queue) -> bool:
    """Whether any waiting pod could prefer one node to another."""
    return bool(queue.has_preferences.any() or queue.node_set.topology.has_soft_taints)


def preferred(capacity: FreeCapacity, assignments: Assignments, booked: Bools) -> Assignments:
    """Nodes for the same jobs in the same order, given the capacity that is left after them.

    Soft rules come only now, so that they cannot change who is admitted. Jobs on `booked` nodes
    stay, since the room that they would leave is not for others.
    """
    queue = capacity.queue.with_soft_rules()
    pods = {job: queue.pods(queue.kind_of[job]) for job in assignments}
    choosy = [job for job, nodes in assignments.items() if _may_gain(capacity, pods[job], nodes)]
    if not (choosy := [job for job in choosy if not booked[assignments[job]].any()]):
        return assignments
    afresh, placed = capacity.copy(), np.concatenate([*assignments.values()])
    afresh.give_back(afresh.queue.pods_of(queue.kind_of[[*assignments]]), placed)
    afresh.queue, afresh.heeds_preferences = queue, True
    after = afresh.copy()
    if not booked[placed].any() and (moved := _all_anew(afresh, assignments, choosy)):
        return moved

    # Not all fit that way, so each moves alone, into room that nobody was given.
    moved = dict(assignments)
    after.take(np.concatenate([*pods.values()]), placed)
    for job in (job for job in choosy if _can_move_alone(after, pods[job])):
        after.place(job, moved[job], -1)
        if (better := find(after.for_job(job), queue.kind_of[job])) is not None:
            moved[job] = better
        after.place(job, moved[job])
    return moved


def _all_anew(afresh: FreeCapacity, assignments: Assignments, choosy: list[int]) -> Assignments:
    """The choosy choose first, and the others stay if that room is left. Empty unless all fit."""
    queue = afresh.queue
    for job, nodes in assignments.items() if afresh.horizons else ():
        afresh.count_end(queue.pods(queue.kind_of[job]), nodes, afresh.lifetimes.ends[job], -1)
    plan = pack(afresh, np.array(choosy))
    for job, nodes in assignments.items():
        if job not in plan.assignments and plan.spare.suits(job, nodes):
            plan.spare.place(job, nodes)
            plan.assignments[job] = nodes
    moved = assign(afresh, np.array(list(assignments)), plan)
    return moved if len(moved) == len(assignments) else {}


def _may_gain(capacity: FreeCapacity, pods: Indices, nodes: Indices) -> bool:
    is_tainted = capacity.counts.topology.soft_taints(())[nodes].any()
    return bool(is_tainted or capacity.queue.has_preferences[pods].any())


def _can_move_alone(capacity: FreeCapacity, pods: Indices) -> bool:
    """Whether no later job was placed on the strength of where these pods are."""
    for pod_rules in map(capacity.queue.pod_rules, set(pods.tolist())):
        # No other job reads the marks of a gang's own topology.
        own = {r.mark for r in pod_rules.filters if isinstance(r, Join) and r.is_topology}
        read = {rule.mark for rule in pod_rules.filters}
        if any(mark.is_ordered for mark in read.union(pod_rules.marks) - own):
            return False
        if any(mark.role is Role.UNBOUND for mark in pod_rules.marks):
            return False
    return True
