"""The free capacity of each node, and what fits in it."""

import copy
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from caei.admission.model.usage import Usage
from caei.admission.placement.filters import FILTERS
from caei.admission.placement.packing import Packer
from caei.admission.placement.sizes import NodeSizes
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import Amounts, Bools, Indices, distinct, stable_order, summable

_FEW_PAIRS = 30_000

# Picks nodes for up to so many pods of one shape.
_Picker = Callable[["FreeCapacity", int, int], Indices]


class FreeCapacity:
    """What is free on each node, and the filters' counts, as a round places pods."""

    def __init__(self, queue: Queue, usage: Usage) -> None:
        self.queue = queue
        allocatable = queue.node_set.allocatable(queue.goods)
        self.free: Amounts = allocatable.copy()  # [good, node]
        if usage.used:
            self.free = (allocatable - queue.node_set.table(usage.used, queue.goods)).clip(min=0)
        self._packer = Packer(NodeSizes(queue.goods, allocatable))
        # A filter that applies to no waiting pod is dropped, and so costs nothing.
        self._filters = [f for make in FILTERS if (f := make(queue, usage)).applies.any()]
        self._is_filtered = np.zeros(len(queue.rule_of), dtype=bool)  # [shape]
        for each in self._filters:
            self._is_filtered |= each.applies

    def copy(self) -> Self:
        """A twin for a trial placement."""
        twin = copy.copy(self)
        twin.free, twin._filters = self.free.copy(), [each.copy() for each in self._filters]
        return twin

    def allowed(self, shape: int) -> Bools:
        """Mark the nodes that a pod's constraints and the filters allow, however full they are."""
        nodes: Bools = self.queue.eligible[self.queue.rule_of[shape]]
        for each in self._filters:
            if each.applies[shape]:
                nodes = nodes & each.allowed(shape)
        return nodes

    def fitting(self, jobs: Indices) -> Bools:
        """Mark the jobs that could start now, each taken alone."""
        queue = self.queue
        if not len(jobs):
            return np.zeros(0, dtype=bool)
        kinds, position = distinct(queue.kind_of[jobs])
        shapes = queue.shape_of[kinds]
        fits = np.zeros(len(kinds), dtype=bool)
        for members, nodes in self._by_rule(shapes):
            fits[members] = _covered(queue.need.take(shapes[members], 1), self.free.take(nodes, 1))
        needs_trial = self._is_filtered[shapes]
        if queue.gangs:
            needs_trial |= np.isin(kinds, list(queue.gangs))
        for index in np.flatnonzero(fits & needs_trial):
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
        return self._place(kind, FreeCapacity._best)

    def closest(self, kind: int, now: "FreeCapacity") -> Indices | None:
        """Like `find`, but on the nodes that have the least to drain from `now`."""

        def pick(trial: FreeCapacity, shape: int, count: int) -> Indices:
            need = self.queue.need[:, shape]
            return self._packer.closest(trial.free, now.free, trial.allowed(shape), need, count)

        return self._place(kind, pick)

    def choose(self, shape: int, count: int) -> Indices:
        """The best nodes for as many as fit of `count` pods of one shape."""
        return self._pick(shape, count, FreeCapacity._best)

    def hardest_first(self, shapes: Indices) -> Indices:
        """The shapes, in the order in which to place them."""
        choice = np.array([mask.sum() for mask in self.queue.eligible])[self.queue.rule_of[shapes]]
        return shapes[self._packer.hardest_first(self.queue.need[:, shapes], choice)]

    def holds(self, shapes: Indices, nodes: Indices) -> bool:
        """Whether these pods fit on these nodes, which must be eligible."""
        if len(nodes) == 1:
            fits = (self.free[:, nodes[0]] >= self.queue.need[:, shapes[0]]).all()
            return bool(fits and (not self._filters or self.allowed(shapes[0])[nodes[0]]))
        trial = self.copy()
        if self._is_filtered[shapes].any():
            for pod in range(len(shapes)):
                if not trial.holds(shapes[pod : pod + 1], nodes[pod : pod + 1]):
                    return False
                trial.take(shapes[pod : pod + 1], nodes[pod : pod + 1])
            return True
        trial.take(shapes, nodes)
        return bool((trial.free[:, nodes] >= 0).all())

    def take(self, shapes: Indices, nodes: Indices) -> None:
        """Place pods, whether or not they fit."""
        if len(nodes) == 1:
            self.free[:, nodes[0]] -= self.queue.need[:, shapes[0]]
        else:
            np.subtract.at(self.free.T, nodes, self.queue.need.T[shapes])
        self._count(shapes, nodes, +1)

    def give_back(self, shapes: Indices, nodes: Indices) -> None:
        """Undo `take`."""
        np.add.at(self.free.T, nodes, self.queue.need.T[shapes])
        self._count(shapes, nodes, -1)

    def _count(self, shapes: Indices, nodes: Indices, sign: int) -> None:
        for each in self._filters:
            for shape, node in zip(shapes.tolist(), nodes.tolist(), strict=True):
                if each.applies[shape]:
                    each.count(shape, node, sign)

    def _best(self, shape: int, count: int) -> Indices:
        return self._packer.choose(self.free, self.allowed(shape), self.queue.need[:, shape], count)

    def _pick(self, shape: int, count: int, pick: _Picker) -> Indices:
        """Filtered pods go one at a time, since each changes what the next is allowed."""
        if count == 1 or not self._is_filtered[shape]:
            return pick(self, shape, count)
        trial, nodes = self.copy(), list[int]()
        while len(nodes) < count and len(node := pick(trial, shape, 1)):
            trial.take(np.array([shape]), node)
            nodes.append(node[0])
        return np.array(nodes, dtype=np.intp)

    def _place(self, kind: int, pick: _Picker) -> Indices | None:
        pods = self.queue.pods(kind)
        if len(pods) == 1:
            nodes = pick(self, pods[0], 1)
            return nodes if len(nodes) else None
        trial = self.copy()
        nodes = np.empty(len(pods), dtype=np.intp)
        for shape in self.hardest_first(np.unique(pods)):
            members = pods == shape
            chosen = trial._pick(shape, int(members.sum()), pick)
            if len(chosen) < members.sum():
                return None
            trial.take(pods[members], chosen)
            nodes[members] = chosen
        return nodes

    def _by_rule(self, shapes: Indices) -> Iterator[tuple[Indices, Indices]]:
        """Positions in `shapes` that share constraints, and the eligible nodes worth a look."""
        least = self.queue.need.take(shapes, 1).min(axis=1, keepdims=True)
        roomy = (self.free >= least).all(axis=0)
        rules = self.queue.rule_of[shapes]
        order = stable_order(rules)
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
