"""The free capacity of each node, and the nodes that each pod is allowed, as pods are placed."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import ge
from typing import Self

import numpy as np
from msgspec.structs import replace

from caei.admission.model.jobs import RunningJob, Shape
from caei.admission.model.nodes import by_good
from caei.admission.model.usage import Usage
from caei.admission.placement.bars import Bars
from caei.admission.placement.counts import Counts
from caei.admission.placement.filters import allowed_by
from caei.admission.placement.filters.drivers import DriverNodes
from caei.admission.placement.horizons import Horizons
from caei.admission.placement.lifetime import EndClasses, Lifetimes, end_class
from caei.admission.placement.packing import Packer
from caei.admission.placement.sizes import NodeSizes
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import Amounts, Bools, Floats, Indices, summable

_MAX_PASSES = 64


@dataclass
class SearchLog:
    """What the searches for gangs' nodes have spent and found, by kind."""

    steps: Counter[int] = field(default_factory=Counter)
    found: dict[int, Indices] = field(default_factory=dict)
    unfinished: set[int] = field(default_factory=set)  # they ran out of steps
    put_off: set[int] = field(default_factory=set)  # of those, the ones whose tenants ran out
    picks: int = 0  # how often nodes were chosen greedily


class FreeCapacity:
    """What is free on each node, and the filters' counts.

    Methods that take shapes know nothing of time or bars. To place a job, search in `for_job`,
    and then `place` it here.
    """

    def __init__(self, queue: Queue, usage: Usage, now: float = -math.inf, name: str = "") -> None:
        """Without the time, packing ignores the jobs' ages. The name is for `Queue.table`."""
        self.queue, self.eligible = queue, queue.eligible
        allocatable = queue.node_set.allocatable(queue.goods)
        used = queue.table(usage.used, name) if usage.used else 0
        self.balance: Amounts = allocatable - used  # at first; below 0 on an overcommitted node
        self.free: Amounts = np.maximum(self.balance, 0)  # [good, node]
        basis = queue.goods, queue.node_set
        sizes = queue.cache.get(NodeSizes, basis, lambda: NodeSizes(*basis))
        self.lifetimes = Lifetimes(queue, usage, now)
        self.horizons: Horizons | None = None  # of the holds that are yet to begin
        self.bars: Bars | None = None
        self._end_classes: Floats | None = None  # once jobs have been placed
        self._is_for_one_end = False
        self.packer = Packer(sizes, self.lifetimes)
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
        """A copy on which to try a placement."""
        twin = object.__new__(type(self))  # `copy.copy` takes four times as long
        vars(twin).update(vars(self))
        twin.free = self.free.copy()
        twin.counts = self.counts if self.queue.is_plain else self.counts.copy()
        twin.drivers = self.drivers.copy() if self._has_drivers else self.drivers
        return twin

    def within(self, nodes: Bools) -> Self:
        """A copy that has room on these nodes only."""
        twin = self.copy()
        twin.free *= nodes
        return twin

    @property
    def heeds_time(self) -> bool:
        """Whether jobs of one kind may fit, or pack, differently because of their run times."""
        return not self._is_for_one_end and bool(self.horizons or self.lifetimes.are_declared)

    def until(self, end: float) -> Self:
        """A copy with only the room that a job with this end may use; itself if that is all."""
        if not self.heeds_time:
            return self
        twin = self.copy()
        twin.horizons, twin._is_for_one_end = None, True
        if self.horizons:
            self.horizons.limit(twin.free, end)
        if self.lifetimes.are_declared:
            ends = EndClasses(self._last_ends, float(end_class(end - self.lifetimes.now)))
            twin.packer = Packer(self.packer.sizes, self.lifetimes, ends)
        return twin

    def for_job(self, job: int) -> Self:
        """What is open to a job, `until` its end."""
        room = self.until(self.lifetimes.ends.item(job)) if self.heeds_time else self
        return room.less_bars(job)

    def less_bars(self, job: int) -> Self:
        """A copy without the room that is closed to a job; itself if none is."""
        if not (self.bars and (bar := self.bars.of(job))):
            return self
        twin = self.without_bars()
        twin.free -= np.minimum(bar.room, twin.free.clip(min=0))
        return twin

    def without_bars(self) -> Self:
        twin = self.copy()
        twin.bars = None
        return twin

    def suits(self, job: int, nodes: Indices) -> bool:
        """Whether a job fits on these nodes, which must be eligible, for as long as it runs."""
        pods = self.queue.pods(self.queue.kind_of.item(job))
        return (self.for_job(job) if self.horizons else self.less_bars(job)).fits(pods, nodes)

    def place(self, job: int, nodes: Indices, sign: int = 1) -> None:
        """Take room for a job until its end, whether or not it fits. A sign of -1 undoes that."""
        self._count(pods := self.queue.pods(self.queue.kind_of.item(job)), nodes, sign)
        if self.heeds_time:
            self.count_end(pods, nodes, self.lifetimes.ends.item(job), sign)

    def count_end(self, shapes: Indices, nodes: Indices, end: float, sign: int = 1) -> None:
        """Note until when some pods stay that have been taken."""
        if horizons := self.horizons:
            need = sign * self.queue.need[:, shapes]
            self.horizons = horizons.taking(need, nodes, horizons.times < end)
        if self.lifetimes.are_declared and sign > 0:
            self._end_classes = classes = self._last_ends.copy()
            classes[nodes] = np.maximum(classes[nodes], end_class(end - self.lifetimes.now))

    @property
    def _last_ends(self) -> Floats:
        return self.lifetimes.end_classes if self._end_classes is None else self._end_classes

    def without_pod_rules(self, without_volumes: bool = False) -> Self:
        """A copy that ignores pod rules, to tell whether they are what keeps a job waiting."""
        twin, queue = self.copy(), self.queue
        twin.has_filters, twin.is_filtered = np.zeros_like(self.has_filters), queue.is_driver
        twin.searches, twin._has_marks = SearchLog(), False
        if without_volumes:
            twin.eligible = [
                queue.node_set.eligible(replace(each, volumes=())) if each.volumes else nodes
                for each, nodes in zip(queue.constraints, self.eligible, strict=True)
            ]
        return twin

    def allowed(self, shape: int) -> Bools:
        """Mark the nodes that a pod's constraints and the filters allow, however full they are."""
        nodes: Bools = self.eligible[self.queue.constraints_of[shape]]
        if self.is_filtered[shape]:
            if self.queue.is_driver[shape]:
                nodes = nodes & self.drivers.allowed(shape)
            if self.has_filters[shape]:
                for rule in self.counts.in_force(self.queue.pod_rules(shape).filters):
                    nodes = nodes & allowed_by(rule, self.counts)[: len(nodes)]
        return nodes

    def heeds_rules(self, shapes: Indices) -> bool:
        """Whether any pod rule, hard or soft, could bear on these pods."""
        return self.heeds_preferences or bool(self.has_filters[shapes].any())

    def total(self, nodes: Bools | None = None) -> Amounts:
        """[good]: the free room of all nodes, or of the marked ones."""
        free = self.free if nodes is None else self.free.compress(nodes, axis=1)
        return np.asarray(summable(free, free.shape[1]).sum(axis=1))

    def has_room(self, shape: int) -> Bools:
        """Mark the nodes that have room for a pod, allowed or not."""
        return np.asarray((self.free >= self.queue.need[:, shape, None]).all(axis=0))

    def hardest_first(self, shapes: Indices) -> Indices:
        """The shapes, in the order in which to place them."""
        if len(shapes) < 2:
            return shapes
        numbers, place = np.unique(self.queue.constraints_of[shapes], return_inverse=True)
        choice = np.array([np.count_nonzero(self.eligible[n]) for n in numbers], np.intp)[place]
        if self.heeds_preferences:
            choice += len(self.queue.node_set.nodes) * ~self.queue.has_preferences[shapes]
        return shapes[self.packer.hardest_first(self.queue.need[:, shapes], choice)]

    def fits(self, shapes: Indices, nodes: Indices) -> bool:
        """Whether these pods fit on these nodes, which must be eligible."""
        if len(nodes) == 1:
            shape, node = shapes.item(), nodes.item()
            fits = all(map(ge, self.free[:, node].tolist(), self.queue.need[:, shape].tolist()))
            return fits and bool(not self.is_filtered[shape] or self.allowed(shape)[node])
        places, place_of = np.unique(nodes, return_inverse=True)
        free = self.free.take(places, axis=1)
        np.subtract.at(free.T, place_of, self.queue.need.T[shapes])
        if (free < 0).any():
            return False
        if not self.is_filtered[shapes].any():
            return True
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

    def vacate(self, job: RunningJob) -> Callable[[], None]:
        """Take a running job off its nodes. Returns the function that puts it back."""
        index, open_nodes = self.queue.node_set.topology.index, self.free.shape[1]
        pods = [(s, index[n]) for s, n in zip(job.pods, job.nodes, strict=True) if n in index]
        amounts = by_good([shape.demand for shape, _ in pods], self.queue.goods).T

        def count(sign: int) -> None:
            for (shape, node), amount in zip(pods, amounts, strict=True):
                if node < open_nodes:
                    self.free[:, node] -= sign * amount
                for mark in () if self.queue.is_plain else shape.pod_rules.marks:
                    self.counts.add(mark, np.array([node]), sign)

        count(-1)
        return lambda: count(+1)

    def keep_out(self, pods: Sequence[Shape], nodes: Indices, lets_in: bool) -> None:
        """Make the filters count pods that are yet to come. With `lets_in`, affinity does too."""
        for pod, shape in enumerate(() if self.queue.is_plain else pods):
            if self._has_drivers and shape.constraints.is_driver:
                self.drivers.count(nodes[pod : pod + 1], +1)
            for mark in shape.pod_rules.marks:
                if lets_in or not mark.is_ordered:
                    self.counts.add(mark, nodes[pod : pod + 1], +1)

    def _count(self, shapes: Indices, nodes: Indices, sign: int) -> None:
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
                    self.counts.add(mark, np.array(its_nodes), sign)
