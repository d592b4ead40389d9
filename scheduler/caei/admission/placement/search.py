"""A bounded depth-first search for the nodes of a gang that greedy packing could not place."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from caei.admission.model.pod_rules import NODE, Alike, Attach, Avoid, Join, Rule, Spread
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.packing import slots_in
from caei.admission.queue.queue import STEPS_FOR_A_GANG
from caei.market.numeric.arrays import Indices

_MAX_NODES_TRIED = 256


class _OutOfStepsError(Exception):
    pass


def search(capacity: FreeCapacity, kind: int) -> Indices | None:
    """A node for each pod, or None. If that is no proof, `capacity.searches` lists the kind."""
    queue, pods, log = capacity.queue, capacity.queue.pods(kind), capacity.searches
    if is_greedy_exact(capacity, pods) or not could_fit(capacity, pods):
        return None
    if kind in log.found and capacity.fits(pods, log.found[kind]):
        return log.found[kind]
    if (limit := STEPS_FOR_A_GANG - log.steps[kind]) < len(pods):
        log.unfinished.add(kind)
        return None
    if not has_steps(capacity, kind):
        return None
    tree = _Search(capacity, pods, limit)
    try:
        if tree.extend():
            log.found[kind] = tree.nodes
            return tree.nodes
    except _OutOfStepsError:
        tree.is_exhaustive = False
    finally:
        log.steps[kind] += tree.steps
        queue.steps.spend(queue.payer(kind), tree.steps)
    if not tree.is_exhaustive:
        log.unfinished.add(kind)
    return None


def has_steps(capacity: FreeCapacity, kind: int) -> bool:
    """Whether a gang's tenant has steps left in this round. If not, the log lists the kind."""
    queue, log = capacity.queue, capacity.searches
    if not (left := queue.steps.left(queue.payer(kind))):
        log.unfinished.add(kind)
        log.put_off.add(kind)
    return left > 0


def could_fit(capacity: FreeCapacity, pods: Indices) -> bool:
    """False if these pods lack room, whatever their rules."""
    return _could_fit(capacity, *np.unique(pods, return_counts=True))


def is_greedy_exact(capacity: FreeCapacity, pods: Indices) -> bool:
    """Whether all greedy choices place as many: equal pods, and at most one rule across nodes."""
    filters = capacity.queue.pod_rules(pods[0]).filters if capacity.has_filters[pods[0]] else ()
    links: set[Hashable] = set()
    for rule in filters:
        if isinstance(rule, Join):
            links.update((Join, key) for key in rule.keys)
        elif isinstance(rule, Spread):
            links.add(rule)
        elif not capacity.counts.topology.domains(*_keys(rule)).are_single_nodes:
            links.add((type(rule), *_keys(rule)))
    return len(links) < 2 and bool((pods == pods[0]).all())


def _could_fit(capacity: FreeCapacity, shapes: Indices, counts: Indices) -> bool:
    """False if some shape's pods do not fit even alone, or all need more than they can reach."""
    queue, useful = capacity.queue, np.zeros(capacity.free.shape[1], dtype=bool)
    for shape, count in zip(shapes.tolist(), counts.tolist(), strict=True):
        if count:
            nodes = capacity.has_room(shape) & capacity.eligible[queue.constraints_of[shape]]
            if slots_in(capacity.free[:, nodes], queue.need[:, shape], count).sum() < count:
                return False
            useful |= nodes
    wanted = queue.need[:, shapes].astype(float) @ counts
    return bool((wanted * (1 - 1e-9) <= capacity.free[:, useful].sum(axis=1, dtype=float)).all())


class _Search:
    """Places a pod at a time, and of nodes that it cannot tell apart tries only one."""

    def __init__(self, capacity: FreeCapacity, pods: Indices, limit: int) -> None:
        self.nodes, self.steps, self.is_exhaustive = np.full(len(pods), -1), 0, True
        self._capacity, self._trial = capacity, capacity.copy()
        self._pods, self._limit = pods, limit
        self._shapes = capacity.hardest_first(np.unique(pods))
        self._left = np.array([np.count_nonzero(pods == shape) for shape in self._shapes])
        self._is_ordered = bool(
            (capacity.queue.is_ordered[pods] & capacity.has_filters[pods]).any()
        )
        self._looks, self._classes = self._tell_apart(), dict[bytes, int]()
        self._placed: defaultdict[int, list[int]] = defaultdict(list)  # shapes, by node
        self._failed: set[Hashable] = set()

    def extend(self) -> bool:
        """Whether the pods that are left can be placed too."""
        if not self._left.any():
            return self._capacity.fits(self._pods, self.nodes)
        state = tuple(sorted(self._look(node) for node, on in self._placed.items() if on))
        if state in self._failed or not _could_fit(self._trial, self._shapes, self._left):
            return False
        # Without affinity or spread, the order of the pods makes no difference.
        for turn in np.flatnonzero(self._left)[: None if self._is_ordered else 1].tolist():
            if any(self._try(turn, node) for node in self._candidates(self._shapes[turn])):
                return True
        self._failed.add(state)
        return False

    def _try(self, turn: int, node: int) -> bool:
        if self.steps == self._limit:
            raise _OutOfStepsError
        self.steps += 1
        shape, place = self._shapes[turn : turn + 1], np.array([node])
        pod = np.flatnonzero((self._pods == shape) & (self.nodes < 0))[0]
        self._trial.take(shape, place)
        self.nodes[pod], self._left[turn] = node, self._left[turn] - 1
        self._placed[node].append(turn)
        if self.extend():
            return True
        self._placed[node].pop()
        self.nodes[pod], self._left[turn] = -1, self._left[turn] + 1
        self._trial.give_back(shape, place)
        return False

    def _candidates(self, shape: int) -> list[int]:
        nodes = np.flatnonzero(self._trial.allowed(shape) & self._trial.has_room(shape)).tolist()
        self.is_exhaustive &= len(nodes) <= _MAX_NODES_TRIED
        nodes = nodes[:: len(nodes) // (_MAX_NODES_TRIED + 1) + 1]
        return sorted({self._look(node): node for node in nodes[::-1]}.values())

    def _look(self, node: int) -> tuple[int, ...]:
        at_first = self._classes.setdefault(self._looks[node].tobytes(), len(self._classes))
        return at_first, *sorted(self._placed.get(node, ()))

    def _tell_apart(self) -> Indices:
        """[node, feature]: all that the gang's pods can see of each node."""
        capacity, counts = self._capacity, self._capacity.counts
        queue, size = capacity.queue, capacity.free.shape[1]
        rows = [*capacity.free]
        for shape in self._shapes.tolist():
            rows += [capacity.eligible[queue.constraints_of[shape]], capacity.allowed(shape)]
            if queue.is_driver[shape]:
                rows.append(np.arange(size))
            for rule in queue.pod_rules(shape).filters if capacity.has_filters[shape] else ():
                for key in _keys(rule):
                    domains = counts.topology.domains(key)
                    is_alike = domains.are_single_nodes and isinstance(rule, Avoid | Join | Alike)
                    rows.append(domains.of[:size] > 0 if is_alike else domains.of[:size])
        return np.array(rows, dtype=np.int64).T.copy()


def _keys(rule: Rule) -> tuple[str, ...]:
    if isinstance(rule, Join):
        return rule.keys
    return (NODE if isinstance(rule, Attach | Alike) else rule.key,)
