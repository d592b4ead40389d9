"""Assigning nodes to jobs: a tight plan first, then each job in order of cost."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import compress, takewhile

import numpy as np

from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.choose import take_nodes
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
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
    by_shape: defaultdict[int, list[int]] = defaultdict(list)
    for job, kind in zip(jobs.tolist(), queue.kind_of[jobs].tolist(), strict=True):
        if not queue.is_gang[kind]:
            by_shape[queue.shape_of[kind]].append(job)
        elif (nodes := find(spare, kind)) is not None:
            spare.take(queue.pods(kind), nodes)
            assignments[job] = nodes
    shapes, misses = (
        capacity.hardest_first(np.array(list(by_shape), dtype=np.intp))[::-1].tolist(),
        0,
    )
    while shapes:
        nodes = take_nodes(spare, shape := shapes.pop(), len(by_shape[shape]))
        assignments.update(zip(by_shape[shape], nodes[:, None], strict=False))
        misses += not len(nodes)
        if misses > 32 + len(shapes) // 16:  # one sweep is cheaper than missing with each
            fits = fitting(spare, np.array([by_shape[each][0] for each in shapes], dtype=np.intp))
            shapes, misses = list(compress(shapes, fits)), 0
    return Plan(assignments, spare)


def pack_front(capacity: FreeCapacity, order: Indices) -> Plan:
    """A plan for as many from the front as the room suffices for in total."""
    wanted = capacity.queue.demands(capacity.queue.kind_of[order]).astype(float).cumsum(axis=0)
    return pack(capacity, order[(wanted <= capacity.free.astype(float).sum(axis=1)).all(axis=1)])


def assign(
    capacity: FreeCapacity, order: Indices, plan: Plan, lines: Indices | None = None
) -> Assignments:
    """Take room for each job in turn, following the plan as far as the order allows.

    A job waits only if it does not fit beside the jobs *before* it, whatever was planned for
    those after it. So nobody envies a later job, and nothing that fits is left waiting. Jobs in
    line behind one that is left waiting come last of all, by age: a flood gains nothing.
    """
    assigner = _Assigner(capacity, plan)
    done = assigner.take_front(order)
    behind = assigner.walk(
        order[done:], np.arange(len(order) - done) if lines is None else lines[done:]
    )
    assigner.walk(np.sort(behind), np.arange(len(behind)))
    return assigner.assignments


class _Assigner:
    """Takes room for jobs in order, on their planned nodes where those are still free."""

    def __init__(self, capacity: FreeCapacity, plan: Plan) -> None:
        self.assignments: Assignments = {}
        self._capacity, self._plan = capacity, plan
        self._unplaceable: set[int] = set()

    def take_front(self, order: Indices) -> int:
        """Assign at once the first jobs that need no look: planned, and with no filters."""
        capacity, queue, planned = self._capacity, self._capacity.queue, self._plan.assignments
        order = order[: len(planned)]
        is_simple = ~(queue.is_gang | capacity.is_filtered[queue.shape_of])[queue.kind_of[order]]
        front = list(takewhile(planned.__contains__, order[: is_simple.cumprod().sum()].tolist()))
        if front:
            self.assignments = {job: planned[job] for job in front}
            nodes = np.concatenate([*self.assignments.values()])
            capacity.take(queue.shape_of[queue.kind_of[front]], nodes)
        return len(front)

    def walk(self, order: Indices, lines: Indices) -> Indices:
        """Assign every job that fits. Returns those in line behind one that does not."""
        turns = np.arange(len(order))
        blocked_at = np.full(lines.max(initial=0) + 1, len(order))
        misses_per_sweep = 1
        while len(turns):
            done = misses = 0
            while done < len(turns) and misses < misses_per_sweep:
                turn, done = turns[done], done + 1
                if turn > blocked_at[lines[turn]] or not self._assign(int(order[turn])):
                    blocked_at[lines[turn]] = min(turn, blocked_at[lines[turn]])
                    misses += 1
            # Room only shrinks, so one sweep rules out most of a long queue. A job that
            # affinity or spread lets in after its turn waits for the next round.
            turns, misses_per_sweep = (
                turns[done:],
                min(8 * misses_per_sweep, max(32, len(turns) // 32)),
            )
            fits = fitting(self._capacity, order[turns])
            np.minimum.at(blocked_at, lines[turns[~fits]], turns[~fits])
            turns = turns[fits & (turns < blocked_at[lines[turns]])]
        return order[np.arange(len(order)) > blocked_at[lines]]

    def _assign(self, job: int) -> bool:
        capacity, spare = self._capacity, self._plan.spare
        kind = int(capacity.queue.kind_of[job])
        nodes = self._plan.assignments.get(job)
        if nodes is None and kind in self._unplaceable:
            return False
        pods = capacity.queue.pods(kind)
        if nodes is not None and not capacity.holds(pods, nodes):
            spare.give_back(pods, nodes)
            nodes = None
        if nodes is None:
            nodes = find(spare, kind)
            # The plan's later pods may be what lets these in.
            if nodes is None or (
                capacity.is_filtered[pods].any() and not capacity.holds(pods, nodes)
            ):
                nodes = find(capacity, kind)
            if nodes is None:
                self._unplaceable.add(kind)
                return False
            spare.take(pods, nodes)
        capacity.take(pods, nodes)
        self.assignments[job] = nodes
        return True
