"""Packing jobs tightly, without regard to their order."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.choose import take_nodes
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
from caei.market.clearing.market import Market, fitting_prefix
from caei.market.numeric.arrays import Indices

Assignments = dict[int, Indices]  # a node for each pod, by job


@dataclass(frozen=True)
class Plan:
    """Tentative assignments, packed without regard to the jobs' order."""

    assignments: Assignments
    spare: FreeCapacity  # what is left if every job keeps its nodes


def pack(capacity: FreeCapacity, jobs: Indices) -> Plan:
    """A plan that fits as many jobs as possible, hardest first. Equals keep their order."""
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
    for job, shape in zip(jobs.tolist(), queue.shape_of[queue.kind_of[jobs]].tolist(), strict=True):
        by_shape[shape].append(job)
    assignments: Assignments = {}
    shapes, misses = spare.hardest_first(np.array([*by_shape], dtype=np.intp))[::-1].tolist(), 0
    while shapes:
        nodes = take_nodes(spare, shape := shapes.pop(), len(its := by_shape[shape]))
        assignments.update(zip(its, nodes[:, None], strict=False))
        misses += not len(nodes)
        if misses > 32 + len(shapes) // 16:  # one sweep is cheaper than missing with each
            fits = fitting(spare, np.array([by_shape[each][0] for each in shapes], dtype=np.intp))
            shapes = [s for s, does in zip(shapes, fits, strict=True) if does]
            misses = 0
    return assignments


def pack_front(capacity: FreeCapacity, order: Indices, most: float = math.inf) -> Plan:
    """A plan for as many from the front of an order as the room suffices for in total."""
    queue, order = capacity.queue, first_pods(capacity, order, most)
    count = fitting_prefix(Market(capacity.total(), queue.demands, queue.kind_of), order)
    return pack(capacity, order[:count])


def first_pods(capacity: FreeCapacity, order: Indices, most: float) -> Indices:
    """The front of an order, up to the job that brings it to `most` pods."""
    if most == math.inf:
        return order
    queue, order = capacity.queue, order[: int(most)]
    return order[: queue.pod_counts[queue.kind_of[order]].cumsum().searchsorted(most) + 1]
