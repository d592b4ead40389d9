"""The free room on each node, and what fits in it."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Self

import numpy as np

from caei.admission.fleet import by_good
from caei.admission.packing import Packer
from caei.admission.queue import Queue
from caei.market.arrays import Amounts, Bools, Indices, distinct, summable

_FEW_PAIRS = 30_000


class Room:
    def __init__(self, queue: Queue, used: Mapping[str, Mapping[str, int]]) -> None:
        self.queue = queue
        allocatable = queue.fleet.allocatable(queue.goods)
        self.free: Amounts = allocatable.copy()  # [good, node]
        if used:
            taken = by_good([used.get(name, {}) for name in queue.fleet.index], queue.goods)
            self.free = (allocatable - taken).clip(min=0)
        self.packer = Packer(queue.goods, allocatable)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.free = self.free.copy()
        return twin

    def fitting(self, jobs: Indices) -> Bools:
        """Which of these jobs could start now, each taken alone."""
        queue = self.queue
        if not len(jobs):
            return np.zeros(0, dtype=bool)
        kinds, position = distinct(queue.kind_of[jobs])
        shapes = queue.shape_of[kinds]
        fits = np.zeros(len(kinds), dtype=bool)
        for members, nodes in self._by_rule(shapes):
            fits[members] = _covered(queue.need.take(shapes[members], 1), self.free.take(nodes, 1))
        for index in (
            np.flatnonzero(fits & np.isin(kinds, list(queue.gangs))) if queue.gangs else ()
        ):
            fits[index] = self.find(kinds[index]) is not None
        return fits[position]

    def supply(self, kinds: Indices) -> Amounts:
        """The room on the nodes where at least one of these pods fits, summed."""
        queue = self.queue
        gangs = [queue.gangs[kind] for kind in np.intersect1d(kinds, [*queue.gangs]).tolist()]
        shapes = distinct(np.concatenate([queue.shape_of[kinds], *gangs]))[0]
        useful = np.zeros(self.free.shape[1], dtype=bool)
        for members, nodes in self._by_rule(shapes):
            useful[nodes] |= _covered(
                -self.free.take(nodes, 1), -queue.need.take(shapes[members], 1)
            )
        return np.asarray(summable(self.free[:, useful], len(useful)).sum(axis=1))

    def find(self, kind: int) -> Indices | None:
        """A node for each pod of a job, or None if they do not all fit."""
        return self._place(kind, Room.choose)

    def closest(self, kind: int, now: "Room") -> Indices | None:
        """Like `find`, but on the nodes that have the least to drain from `now`."""

        def choose(room: Room, shape: int, count: int) -> Indices:
            eligible, need = (
                self.queue.eligible[self.queue.rule_of[shape]],
                self.queue.need[:, shape],
            )
            return self.packer.closest(room.free, now.free, eligible, need, count)

        return self._place(kind, choose)

    def choose(self, shape: int, count: int) -> Indices:
        """The best nodes for as many as fit of `count` pods of one shape."""
        eligible = self.queue.eligible[self.queue.rule_of[shape]]
        return self.packer.choose(self.free, eligible, self.queue.need[:, shape], count)

    def _place(self, kind: int, choose: Callable[["Room", int, int], Indices]) -> Indices | None:
        pods = self.queue.pods(kind)
        if len(pods) == 1:
            nodes = choose(self, pods[0], 1)
            return nodes if len(nodes) else None
        trial = self.copy()
        nodes = np.empty(len(pods), dtype=np.intp)
        for shape in self.hardest_first(np.unique(pods)):
            members = pods == shape
            chosen = choose(trial, shape, int(members.sum()))
            if len(chosen) < members.sum():
                return None
            trial.take(pods[members], chosen)
            nodes[members] = chosen
        return nodes

    def hardest_first(self, shapes: Indices) -> Indices:
        choice = np.array([mask.sum() for mask in self.queue.eligible])[self.queue.rule_of[shapes]]
        return shapes[self.packer.hardest_first(self.queue.need[:, shapes], choice)]

    def holds(self, shapes: Indices, nodes: Indices) -> bool:
        """Whether these pods fit on these nodes."""
        if len(nodes) == 1:
            return bool((self.free[:, nodes[0]] >= self.queue.need[:, shapes[0]]).all())
        trial = self.copy()
        trial.take(shapes, nodes)
        return bool((trial.free[:, nodes] >= 0).all())

    def take(self, shapes: Indices, nodes: Indices) -> None:
        if len(nodes) == 1:
            self.free[:, nodes[0]] -= self.queue.need[:, shapes[0]]
        else:
            np.subtract.at(self.free.T, nodes, self.queue.need.T[shapes])

    def give_back(self, shapes: Indices, nodes: Indices) -> None:
        np.add.at(self.free.T, nodes, self.queue.need.T[shapes])

    def _by_rule(self, shapes: Indices) -> Iterator[tuple[Indices, Indices]]:
        """Positions in `shapes` that share constraints, and the eligible nodes worth a look."""
        least = self.queue.need.take(shapes, 1).min(axis=1, keepdims=True)
        roomy = (self.free >= least).all(axis=0)
        rules = self.queue.rule_of[shapes]
        order = np.argsort(rules, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(rules[order])) + 1):
            yield members, np.flatnonzero(roomy & self.queue.eligible[rules[members[0]]])


def _covered(points: Amounts, covers: Amounts) -> Bools:
    """Which columns of `points` are at most some column of `covers`, in every row.

    Only the covers that no other exceeds are tried, which is a few dozen of thousands.
    """
    if points.shape[1] * covers.shape[1] <= _FEW_PAIRS:
        return np.asarray((points[:, None, :] <= covers[:, :, None]).all(axis=0).any(axis=0))
    is_covered = np.zeros(points.shape[1], dtype=bool)
    undecided = np.arange(points.shape[1])
    sizes = (covers / np.abs(covers).max(axis=1, keepdims=True, initial=1)).sum(axis=0)
    covers = covers[:, np.argsort(-sizes)]
    while covers.shape[1] and len(undecided):
        largest = covers[:, :1]
        inside = (points <= largest).all(axis=0)
        is_covered[undecided[inside]] = True
        undecided, points = undecided[~inside], points.compress(~inside, axis=1)
        covers = covers.compress((covers > largest).any(axis=0), axis=1)
    return is_covered
