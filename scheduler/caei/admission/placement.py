"""Giving jobs their nodes: a tight plan first, then seats in order of cost."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import compress

import numpy as np

from caei.admission.room import Room
from caei.market.arrays import Indices

Seats = dict[int, Indices]  # a node for each pod, by job


@dataclass(frozen=True)
class Plan:
    seats: Seats
    spare: Room  # what is left if every job keeps its seat


def pack(room: Room, jobs: Indices) -> Plan:
    """Fit in as many as possible, hardest first. Among equals the earlier in `jobs` go first."""
    queue, spare = room.queue, room.copy()
    seats: Seats = {}
    by_shape: defaultdict[int, list[int]] = defaultdict(list)
    for job, kind in zip(jobs.tolist(), queue.kind_of[jobs].tolist(), strict=True):
        if kind not in queue.gangs:
            by_shape[queue.shape_of[kind]].append(job)
        elif (nodes := spare.find(kind)) is not None:
            spare.take(queue.pods(kind), nodes)
            seats[job] = nodes
    shapes, misses = room.hardest_first(np.array(list(by_shape), dtype=np.intp))[::-1].tolist(), 0
    while shapes:
        nodes = spare.choose(shape := shapes.pop(), len(by_shape[shape]))
        spare.take(np.full(len(nodes), shape), nodes)
        seats.update(zip(by_shape[shape], nodes[:, None], strict=False))
        misses += not len(nodes)
        if misses > 32 + len(shapes) // 16:  # one sweep is cheaper than missing with each
            fits = spare.fitting(np.array([by_shape[each][0] for each in shapes], dtype=np.intp))
            shapes, misses = list(compress(shapes, fits)), 0
    return Plan(seats, spare)


def pack_front(room: Room, order: Indices) -> Plan:
    """A plan for as many from the front as the room suffices for in total."""
    wanted = room.queue.demands(room.queue.kind_of[order]).astype(float).cumsum(axis=0)
    return pack(room, order[(wanted <= room.free.astype(float).sum(axis=1)).all(axis=1)])


def seat(room: Room, order: Indices, plan: Plan, lines: Indices | None = None) -> Seats:
    """Take room for each job in turn, following the plan as far as the order allows.

    A job waits only if it does not fit beside the jobs *before* it, whatever was planned for
    those after it. So nobody envies a later job, and nothing that fits is left waiting. Jobs in
    line behind one that is left waiting come last of all, by age: a flood gains nothing.
    """
    usher = _Usher(room, plan)
    behind = usher.walk(order, np.arange(len(order)) if lines is None else lines)
    usher.walk(np.sort(behind), np.arange(len(behind)))
    return usher.seats


class _Usher:
    def __init__(self, room: Room, plan: Plan) -> None:
        self.seats: Seats = {}
        self._room, self._plan = room, plan
        self._hopeless: set[int] = set()

    def walk(self, order: Indices, lines: Indices) -> Indices:
        """Seat whoever fits. Gives the jobs that stand behind one that does not."""
        turns = np.arange(len(order))
        blocked_at = np.full(lines.max(initial=0) + 1, len(order))
        patience = 1
        while len(turns):
            done = misses = 0
            while done < len(turns) and misses < patience:
                turn, done = turns[done], done + 1
                if turn > blocked_at[lines[turn]] or not self._seat(int(order[turn])):
                    blocked_at[lines[turn]] = min(turn, blocked_at[lines[turn]])
                    misses += 1
            # Room only shrinks, so one sweep rules out most of a long queue.
            turns, patience = turns[done:], min(8 * patience, max(32, len(turns) // 32))
            fits = self._room.fitting(order[turns])
            np.minimum.at(blocked_at, lines[turns[~fits]], turns[~fits])
            turns = turns[fits & (turns < blocked_at[lines[turns]])]
        return order[np.arange(len(order)) > blocked_at[lines]]

    def _seat(self, job: int) -> bool:
        room, spare = self._room, self._plan.spare
        kind = int(room.queue.kind_of[job])
        nodes = self._plan.seats.get(job)
        if nodes is None and kind in self._hopeless:
            return False
        pods = room.queue.pods(kind)
        if nodes is not None and not room.holds(pods, nodes):
            spare.give_back(pods, nodes)
            nodes = None
        if nodes is None:
            nodes = spare.find(kind)
            nodes = room.find(kind) if nodes is None else nodes
            if nodes is None:
                self._hopeless.add(kind)
                return False
            spare.take(pods, nodes)
        room.take(pods, nodes)
        self.seats[job] = nodes
        return True
