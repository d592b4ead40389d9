"""The free capacity of each node, and the nodes that each pod is allowed, as pods are placed."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from operator import ge
from typing import Self

import numpy as np
from msgspec.structs import replace

from caei.admission.model.jobs import RunningJob
from caei.admission.model.nodes import MAX_AMOUNT
from caei.admission.model.usage import Usage
from caei.admission.placement.counts import Counts
from caei.admission.placement.filters import allowed_by
from caei.admission.placement.filters.drivers import DriverNodes
from caei.admission.placement.lifetime import Lifetimes
from caei.admission.placement.packing import Packer
from caei.admission.placement.sizes import NodeSizes
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import Amounts, Bools, Indices

_MAX_PASSES = 64


@dataclass
class SearchLog:
    """What the searches for gangs' nodes have spent and found, by kind."""

    steps: Counter[int] = field(default_factory=Counter)
    found: dict[int, Indices] = field(default_factory=dict)
    unfinished: set[int] = field(default_factory=set)


class FreeCapacity:
    """What is free on each node, and the filters' counts."""

    def __init__(self, queue: Queue, usage: Usage, now: float = -math.inf) -> None:
        """Without the time, packing takes no account of the jobs' ages."""
        self.queue, self.eligible = queue, queue.eligible
        allocatable = queue.node_set.allocatable(queue.goods)
        used = queue.node_set.table(usage.used, queue.goods) if usage.used else 0
        self.balance: Amounts = allocatable - used  # at first; below 0 on an overcommitted node
        self.free: Amounts = np.maximum(self.balance, 0)  # [good, node]
        if NodeSizes not in queue.memo:
            queue.memo[NodeSizes] = NodeSizes(queue.goods, queue.node_set)
        self.lifetimes = Lifetimes(queue.node_set, usage, now)
        self.packer = Packer(queue.memo[NodeSizes], self.lifetimes)
        self.counts = Counts(queue.node_set.topology, usage.marks)
        self.readers_at_first = None if queue.is_plain else queue.readers_of(usage.marks)
        self.drivers = DriverNodes(queue, usage)
        self.searches = SearchLog()  # shared by all copies
        self.has_filters = queue.has_filters  # [shape]
        self.is_filtered = queue.has_filters | queue.is_driver
        self.heeds_preferences = False
        # What no waiting pod has is never copied or counted.
        self._has_drivers, self._has_marks = queue.has_drivers, queue.counts_pods

    def copy(self) -> Self:
        """A twin for a trial placement."""
        twin = object.__new__(type(self))  # `copy.copy` takes four times as long
        vars(twin).update(vars(self))
        twin.free = self.free.copy()
        twin.counts = self.counts if self.queue.is_plain else self.counts.copy()
        twin.drivers = self.drivers.copy() if self._has_drivers else self.drivers
        return twin

    def without_pod_rules(self, without_volumes: bool = False) -> Self:
        """A twin that ignores them, to tell whether they are what keeps a job waiting."""
        twin, queue = self.copy(), self.queue
        twin.has_filters, twin.is_filtered = np.zeros_like(self.has_filters), queue.is_driver
        twin.searches, twin._has_marks = SearchLog(), False
        if without_volumes:
            twin.eligible = [
                queue.node_set.eligible(replace(rule, volumes=())) if rule.volumes else nodes
                for rule, nodes in zip(queue.rules, self.eligible, strict=True)
            ]
        return twin

    def allowed(self, shape: int) -> Bools:
        """Mark the nodes that a pod's constraints and the filters allow, however full they are."""
        nodes: Bools = self.eligible[self.queue.rule_of[shape]]
        if self.is_filtered[shape]:
            if self.queue.is_driver[shape]:
                nodes = nodes & self.drivers.allowed(shape)
            for rule in self.queue.pod_rules(shape).filters if self.has_filters[shape] else ():
                nodes = nodes & allowed_by(rule, self.counts)[: len(nodes)]
        return nodes

    def heeds_rules(self, shapes: Indices) -> bool:
        """Whether any pod rule, hard or soft, could bear on these pods."""
        return self.heeds_preferences or bool(self.has_filters[shapes].any())

    def has_room(self, shape: int) -> Bools:
        """Mark the nodes that have room for a pod, allowed or not."""
        return np.asarray((self.free >= self.queue.need[:, shape, None]).all(axis=0))

    def hardest_first(self, shapes: Indices) -> Indices:
        """The shapes, in the order in which to place them."""
        if len(shapes) < 2:
            return shapes
        rules, rule_of = np.unique(self.queue.rule_of[shapes], return_inverse=True)
        counts = np.array([np.count_nonzero(self.eligible[rule]) for rule in rules], np.intp)
        choice = counts[rule_of]
        if self.heeds_preferences:
            choice += len(self.queue.node_set.nodes) * ~self.queue.has_preferences[shapes]
        return shapes[self.packer.hardest_first(self.queue.need[:, shapes], choice)]

    def holds(self, shapes: Indices, nodes: Indices) -> bool:
        """Whether these pods fit on these nodes, which must be eligible."""
        if len(nodes) == 1:
            shape, node = shapes.item(), nodes.item()
            fits = all(map(ge, self.free[:, node].tolist(), self.queue.need[:, shape].tolist()))
            return fits and bool(not self.is_filtered[shape] or self.allowed(shape)[node])
        free = self.free.copy()
        np.subtract.at(free.T, nodes, self.queue.need.T[shapes])
        if (free[:, nodes] < 0).any():
            return False
        drivers = self.drivers.copy()
        for pod in np.flatnonzero(self.queue.is_driver[shapes]):
            if not drivers.allowed(shapes[pod])[nodes[pod]]:
                return False
            drivers.count(nodes[pod : pod + 1], +1)
        return not self.has_filters[shapes].any() or self.binding_order(shapes, nodes) is not None

    def binding_order(self, shapes: Indices, nodes: Indices) -> list[int] | None:
        """An order in which each pod's rules hold on its node; None if none was found."""
        counts, order = self.counts.copy(), list[int]()
        pod_rules = [self.queue.pod_rules(shape) for shape in shapes.tolist()]
        left = sorted(range(len(shapes)), key=lambda pod: not pod_rules[pod].has_ordered_filters)
        for _ in range(_MAX_PASSES):
            tried, left = left, []
            for pod in tried:
                if all(allowed_by(rule, counts)[nodes[pod]] for rule in pod_rules[pod].filters):
                    order.append(pod)
                    for mark in pod_rules[pod].marks:
                        counts.add(mark, nodes[pod : pod + 1], +1)
                else:
                    left.append(pod)
            if len(left) in (0, len(tried)):
                break
        return None if left else order

    def take(self, shapes: Indices, nodes: Indices) -> None:
        """Place pods, whether or not they fit."""
        self._count(shapes, nodes, +1)

    def give_back(self, shapes: Indices, nodes: Indices) -> None:
        """Undo `take`."""
        self._count(shapes, nodes, -1)

    def reserve(self, shapes: Indices, nodes: Indices) -> None:
        """Keep pods' places, as far as they are free. They keep others out, and let none in."""
        self._count(shapes, nodes, +1, are_real=False)
        place = nodes[0] if len(nodes) == 1 else nodes
        self.free[:, place] = np.maximum(self.free[:, place], 0)

    def close(self, shapes: Indices, nodes: Indices) -> None:
        """Keep pods' places, and all other room on their nodes too."""
        if not self.queue.is_plain:
            self._count(shapes, nodes, +1, are_real=False)
        self.free[:, nodes] = 0

    def vacate(self, job: RunningJob, sign: int = 1) -> None:
        """Take a running job off its nodes, or with a sign of -1 put it back."""
        queue = self.queue
        for shape, name in zip(job.pods, job.nodes, strict=True):
            if (node := queue.node_set.topology.index.get(name)) is not None:
                if node < self.free.shape[1]:
                    amounts = [min(shape.demand.get(good, 0), MAX_AMOUNT) for good in queue.goods]
                    self.free[:, node] += sign * np.array(amounts, dtype=self.free.dtype)
                for mark in () if queue.is_plain else shape.pod_rules.marks:
                    self.counts.add(mark, np.array([node]), -sign)

    def _count(self, shapes: Indices, nodes: Indices, sign: int, are_real: bool = True) -> None:
        queue = self.queue
        if len(nodes) == 1 and sign > 0:
            self.free[:, nodes[0]] -= queue.need[:, shapes[0]]
        else:
            np.subtract.at(self.free.T, nodes, sign * queue.need.T[shapes])
        if self._has_drivers:
            self.drivers.count(nodes[queue.is_driver[shapes]], sign)
        if self._has_marks:
            by_shape: defaultdict[int, list[int]] = defaultdict(list)
            marked = queue.has_marks[shapes]
            for shape, node in zip(shapes[marked].tolist(), nodes[marked].tolist(), strict=True):
                by_shape[shape].append(node)
            for shape, its_nodes in by_shape.items():
                for mark in queue.pod_rules(shape).marks:
                    if are_real or not mark.is_ordered:
                        self.counts.add(mark, np.array(its_nodes), sign)
