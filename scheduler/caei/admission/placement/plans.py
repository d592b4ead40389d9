"""Packing jobs tightly, without regard to their order."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.choose import take_nodes
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
from caei.admission.placement.lifetime import UNKNOWN_END, end_class
from caei.market.clearing.market import Market, fitting_prefix
from caei.market.numeric.arrays import Indices, grouped, ordered_by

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
        if (nodes := find(spare.for_job(job), queue.kind_of[job])) is not None:
            spare.place(job, nodes)
            assignments[job] = nodes
    return Plan(assignments | _pack_lone(spare, jobs[~is_gang]), spare)


def _pack_lone(spare: FreeCapacity, jobs: Indices) -> Assignments:
    queue, by_shape = spare.queue, defaultdict[int, list[int]](list)
    for job, shape in zip(jobs.tolist(), queue.shape_of[queue.kind_of[jobs]].tolist(), strict=True):
        by_shape[shape].append(job)
    assignments: Assignments = {}
    shapes, misses = spare.hardest_first(np.array([*by_shape], dtype=np.intp))[::-1].tolist(), 0
    while shapes:
        before = len(assignments)
        assignments.update(_pack_equals(spare, shape := shapes.pop(), by_shape[shape]))
        misses += len(assignments) == before
        if misses > 32 + len(shapes) // 16:  # one sweep is cheaper than missing with each
            firsts = np.array([by_shape[each][0] for each in shapes], dtype=np.intp)
            fits = fitting(spare.until(spare.lifetimes.now).without_bars(), firsts)
            shapes = [s for s, does in zip(shapes, fits, strict=True) if does]
            misses = 0
    return assignments


def _pack_equals(spare: FreeCapacity, shape: int, jobs: list[int]) -> Iterator[tuple[int, Indices]]:
    """Take room for lone pods of one shape. Those that end together go together, the last first."""
    if not (spare.heeds_time or spare.bars):
        yield from zip(jobs, take_nodes(spare, shape, len(jobs))[:, None], strict=False)
        return
    ends = spare.lifetimes.ends[jobs]
    keys = end_class(ends - spare.lifetimes.now).astype(np.intp)
    if spare.horizons and len(jobs) > 1:
        crossed = spare.horizons.crossed(ends)
        keys += (UNKNOWN_END + 1) * np.where(crossed < 0, crossed.max() + 1, crossed)
    if spare.bars:  # those with the least choice go first
        keys += (keys.max() + 1) * spare.bars.number_of[jobs]
    for group in grouped(ordered_by(-keys), keys) if len(jobs) > 1 else [np.zeros(1, np.intp)]:
        room = spare.until(end := ends[group].max()).less_bars(jobs[group[0]])
        nodes = take_nodes(room.copy() if room is spare else room, shape, len(group))
        spare.take(shapes := np.full(len(nodes), shape), nodes)
        spare.count_end(shapes, nodes, end)
        yield from zip((jobs[each] for each in group.tolist()), nodes[:, None], strict=False)


def pack_front(capacity: FreeCapacity, order: Indices, most: float = math.inf) -> Plan:
    """A plan for the first jobs of an order, as many as the total free room could hold."""
    queue, order = capacity.queue, first_pods(capacity, order, most)
    count = fitting_prefix(Market(capacity.total(), queue.demands, queue.kind_of), order)
    return pack(capacity, order[:count])


def first_pods(capacity: FreeCapacity, order: Indices, most: float) -> Indices:
    """The first jobs of an order, up to and including the job that brings them to `most` pods."""
    if most == math.inf:
        return order
    queue, order = capacity.queue, order[: int(most)]
    return order[: queue.pod_counts[queue.kind_of[order]].cumsum().searchsorted(most) + 1]
