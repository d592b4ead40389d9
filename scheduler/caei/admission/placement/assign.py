"""Assigning nodes to jobs in order of cost, following a plan as far as that allows."""

import math
from collections.abc import Iterator

import numpy as np

from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
from caei.admission.placement.plans import Assignments, Plan
from caei.market.numeric.arrays import Indices


def assign(
    capacity: FreeCapacity,
    order: Indices,
    plan: Plan,
    lines: Indices | None = None,
    most: float = math.inf,
) -> Assignments:
    """Nodes for each job that fits, taken in order, and on the plan's nodes where possible.

    A job waits only if it does not fit beside the jobs *before* it, whatever was planned for the
    jobs after it. So no job loses room to a later one, and nothing that fits is left waiting.

    Once a job is left waiting, the jobs behind it in its line are tried last of all, by age. So a
    tenant gains nothing by queuing more. The work stops once `most` pods have room.
    """
    assigner = _Assigner(capacity, plan, most)
    behind = assigner.walk(order, np.arange(len(order)) if lines is None else lines)
    assigner.walk(np.sort(behind), np.arange(len(behind)))
    return assigner.assignments


class _Assigner:
    """Takes room for jobs in order, on their planned nodes where those are still free."""

    def __init__(self, capacity: FreeCapacity, plan: Plan, most: float) -> None:
        self.assignments: Assignments = {}
        self._capacity, self._unplaceable = capacity, set[tuple[int, int, int]]()
        self._uncounted: list[int] = []  # jobs that followed the plan, until `capacity` is read
        self._plan, self._pods_left = plan, most
        # A plan with no filters holds without a look, until another job is put on its node.
        queue, planned = capacity.queue, np.array(list(plan.assignments), dtype=np.intp)
        kinds = queue.kind_of[planned]
        is_simple = ~(queue.is_gang[kinds] | capacity.is_filtered[queue.shape_of[kinds]])
        if capacity.bars:
            is_simple &= capacity.bars.number_of[planned] == 0
        self._simple, self._invaded = set(planned[is_simple].tolist()), set[int]()
        if capacity.horizons:  # there it also matters for how long the other jobs stay
            self._invaded.update(capacity.horizons.nodes.tolist())

    def walk(self, order: Indices, lines: Indices) -> Indices:
        """Assign every job that fits. Returns those in line behind one that does not."""
        turns = np.arange(len(order))
        blocked_at = np.full(lines.max(initial=0) + 1, len(order))
        misses_per_sweep = 1
        while len(turns) and self._pods_left > 0:
            done = misses = 0
            for turn, job, line in _one_by_one(turns, order, lines):
                done += 1
                if turn <= blocked_at.item(line) and (self._follow(job) or self._assign(job)):
                    self._pods_left -= len(self.assignments[job])
                else:
                    blocked_at[line] = min(turn, blocked_at[line])
                    misses += 1
                if misses == misses_per_sweep or self._pods_left <= 0:
                    break
            self._count()
            # Room only shrinks, so one sweep rules out most of a long queue. A job that
            # affinity or spread lets in after its turn waits for the next round.
            if len(turns := turns[done:]) and self._pods_left > 0:
                misses_per_sweep = min(8 * misses_per_sweep, max(32, len(turns) // 32))
                fits = fitting(self._capacity, order[turns])
                np.minimum.at(blocked_at, lines[turns[~fits]], turns[~fits])
                turns = turns[fits & (turns < blocked_at[lines[turns]])]
        return order[np.arange(len(order)) > blocked_at[lines]]

    def _follow(self, job: int) -> bool:
        if job not in self._simple:
            return False
        if (nodes := self._plan.assignments[job]).item() in self._invaded:
            return False
        self.assignments[job] = nodes
        self._uncounted.append(job)
        return True

    def _count(self) -> None:
        if jobs := self._uncounted:
            queue, self._uncounted = self._capacity.queue, []
            nodes = np.concatenate([self.assignments[job] for job in jobs])
            self._capacity.take(queue.shape_of[queue.kind_of[jobs]], nodes)

    def _assign(self, job: int) -> bool:
        capacity, queue, spare = self._capacity, self._capacity.queue, self._plan.spare
        kind = queue.kind_of.item(job)
        nodes = self._plan.assignments.get(job)
        horizons, ends = capacity.horizons, capacity.lifetimes.ends
        bars = capacity.bars.number_of.item(job) if capacity.bars else 0
        alike = kind, horizons.crossed(ends[job : job + 1]).item() if horizons else 0, bars
        if nodes is None and alike in self._unplaceable:
            return False
        self._count()
        pods = queue.pods(kind)
        if nodes is not None and not capacity.suits(job, nodes):
            spare.place(job, nodes, -1)
            nodes = None
        if nodes is None:
            room = capacity.for_job(job)
            if not (room.has_room(pods[0]) & room.eligible[queue.constraints_of[pods[0]]]).any():
                self._unplaceable.add(alike)
                return False
            nodes = find(spare.for_job(job), kind)
            # The plan's later pods may be what lets these in.
            if nodes is None or (room.is_filtered[pods].any() and not room.fits(pods, nodes)):
                nodes = find(room, kind)
                self._invaded.update(() if nodes is None else nodes.tolist())
            if nodes is None:
                self._unplaceable.add(alike)
                return False
            spare.place(job, nodes)
        capacity.place(job, nodes)
        self.assignments[job] = nodes
        return True


def _one_by_one(turns: Indices, order: Indices, lines: Indices) -> Iterator[tuple[int, int, int]]:
    """Each turn with its job and its line. Most of a long queue is never reached."""
    for start in range(0, len(turns), 512):
        some = turns[start : start + 512]
        yield from zip(some.tolist(), order[some].tolist(), lines[some].tolist(), strict=True)
