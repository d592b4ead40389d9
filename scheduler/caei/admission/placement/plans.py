"""Packing jobs tightly, without regard to their order."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from caei.admission.placement.batches import batches, take_batch
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.choose import take_nodes
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
from caei.market.clearing.market import Market, fitting_prefix
from caei.market.numeric.arrays import Indices, occurrence, summable

Assignments = dict[int, Indices]  # a node for each pod, by job
_MANY = 2048


@dataclass(frozen=True)
class Plan:
    """Tentative assignments, packed without regard to the jobs' order."""

    assignments: Assignments
    spare: FreeCapacity  # what is left if every job keeps its nodes


def pack(capacity: FreeCapacity, jobs: Indices) -> Plan:
    """A plan that fits as many jobs as possible, hardest first. Equals keep their order."""
    queue, plan = capacity.queue, _pack(capacity, jobs)
    if min(len(plan.assignments), len(jobs) - len(plan.assignments)) <= _MANY:
        return plan
    # Each of so many left out would displace a later job, so as many from the front go instead.
    rules = queue.rule_of[queue.shape_of[queue.kind_of]]
    placed = np.bincount(rules[list(plan.assignments)], minlength=len(queue.rules))
    return _pack(capacity, jobs[occurrence(rules[jobs]) < placed[rules[jobs]]])


def _pack(capacity: FreeCapacity, jobs: Indices) -> Plan:
    queue, spare = capacity.queue, capacity.copy()
    assignments: Assignments = {}
    is_gang = queue.is_gang[queue.kind_of[jobs]]
    for job in jobs[is_gang].tolist():
        if (nodes := find(spare, kind := queue.kind_of[job])) is not None:
            spare.take(queue.pods(kind), nodes)
            assignments[job] = nodes
    return Plan(assignments | _pack_lone(spare, jobs[~is_gang]), spare)


def _pack_lone(spare: FreeCapacity, jobs: Indices) -> Assignments:
    queue, by_shape = spare.queue, defaultdict[int, list[int]](list)

    def line_up(jobs: list[int]) -> Indices:
        shapes = queue.shape_of[queue.kind_of[jobs]].tolist()
        for job, shape in zip(jobs, shapes, strict=True):
            by_shape[shape].append(job)
        return np.array([*dict.fromkeys(shapes)], dtype=np.intp)

    batched = batches(spare, every := line_up(jobs.tolist()))
    if batched:
        every = np.setdiff1d(every, [shape for each in batched.values() for shape in each[1:]])
    assignments: Assignments = {}
    shapes, misses = spare.hardest_first(every)[::-1].tolist(), 0
    while shapes:
        if (shape := shapes.pop()) in batched:
            its = [job for each in batched.pop(shape) for job in by_shape.pop(each)]
            nodes = take_batch(spare, queue.shape_of[queue.kind_of[its]])
            shapes += line_up(its[len(nodes) :]).tolist()[::-1]  # the rest try one by one
        else:
            nodes = take_nodes(spare, shape, len(its := by_shape[shape]))
        assignments.update(zip(its, nodes[:, None], strict=False))
        misses += not len(nodes)
        if misses > 32 + len(shapes) // 16:  # one sweep is cheaper than missing with each
            fits = fitting(spare, np.array([by_shape[each][0] for each in shapes], dtype=np.intp))
            shapes = [s for s, does in zip(shapes, fits, strict=True) if does or s in batched]
            misses = 0
    return assignments


def pack_front(capacity: FreeCapacity, order: Indices) -> Plan:
    """A plan for `front_of` an order."""
    return pack(capacity, front_of(capacity, order))


def front_of(capacity: FreeCapacity, order: Indices) -> Indices:
    """As many from the front as the room suffices for in total."""
    demands = capacity.queue.demands(np.arange(len(capacity.queue.sizes)))
    room = summable(capacity.free, capacity.free.shape[1]).sum(axis=1)
    return order[: fitting_prefix(Market(room, demands, capacity.queue.kind_of), order)]
