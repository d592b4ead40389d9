"""Which jobs could start now, and the room that is of use to them."""

from collections.abc import Iterator

import numpy as np

from caei.admission.model.usage import Usage
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.gangs import can_place
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import Amounts, Bools, Indices, distinct, stable_order, summable

_FEW_PAIRS, _FEW_GANGS = 30_000, 8
_SHAPES_AT_ONCE = 256


def fitting(capacity: FreeCapacity, jobs: Indices) -> Bools:
    """Mark the jobs that could start now, each taken alone."""
    queue = capacity.queue
    if not len(jobs):
        return np.zeros(0, dtype=bool)
    if _is_small(capacity):
        return _fitting_kinds(capacity)[queue.kind_of[jobs]]
    kinds, position = distinct(representatives(capacity)[queue.kind_of[jobs]])
    shapes, is_gang = queue.shape_of[kinds], queue.is_gang[kinds]
    fits = np.zeros(len(kinds), dtype=bool)
    for members, nodes in _by_rule(capacity, shapes):
        fits[members] = _covered(queue.need.take(shapes[members], 1), capacity.free.take(nodes, 1))
    for members, _, suits in _suitable(
        capacity, shapes, fits & capacity.is_filtered[shapes] & ~is_gang
    ):
        fits[members] = suits.any(axis=1)
    for index in np.flatnonzero(fits & is_gang):
        fits[index] = can_place(capacity, kinds[index])
    return fits[position]


def fitting_when_empty(queue: Queue, jobs: Indices) -> Bools:
    """Mark the jobs that would fit on empty nodes, pod rules aside."""
    if "fits when empty" not in queue.memo:
        queue.memo["fits when empty"] = np.zeros((2, len(queue.shape_of)), dtype=bool)
    is_known, fits = queue.memo["fits when empty"]
    if len(new := jobs[~is_known[queue.kind_of[jobs]]]):
        empty = FreeCapacity(queue, Usage()).without_pod_rules()
        is_known[queue.kind_of[new]], fits[queue.kind_of[new]] = True, fitting(empty, new)
    return np.asarray(fits[queue.kind_of[jobs]])


def useful_room(capacity: FreeCapacity, jobs: Indices) -> Amounts:
    """The room on the nodes where at least one pod of these jobs fits, summed."""
    queue, free = capacity.queue, capacity.free
    kinds = distinct(representatives(capacity)[queue.kind_of[jobs]])[0]
    gangs = [queue.gangs[kind] for kind in kinds[queue.is_gang[kinds]].tolist()]
    shapes = distinct(np.concatenate([queue.shape_of[kinds], *gangs]))[0]
    # Affinity and spread let a pod onto more nodes as others are placed, so they narrow nothing.
    is_narrowed = capacity.has_filters[shapes] & ~queue.is_ordered[shapes]
    useful = np.zeros(free.shape[1], dtype=bool)
    for members, nodes in _by_rule(capacity, plain := shapes[~is_narrowed]):
        useful[nodes] |= _covered(-free.take(nodes, 1), -queue.need.take(plain[members], 1))
    for _, nodes, suits in _suitable(capacity, shapes, is_narrowed):
        useful[nodes] |= suits.any(axis=0)
    return np.asarray(summable(free[:, useful], len(useful)).sum(axis=1))


def representatives(capacity: FreeCapacity) -> Indices:
    """For each kind, one that fits exactly where it does.

    Kinds of one pattern are alike for as long as no pod anywhere has a mark that they read.
    """
    queue, counts = capacity.queue, capacity.counts
    if capacity.readers_at_first is None or not capacity.has_filters.any():
        return queue.pattern_of
    kinds = np.arange(len(queue.pattern_of))
    is_alike = ~(capacity.readers_at_first | queue.readers_of(counts.changed))
    first = np.full(len(kinds), len(kinds))
    np.minimum.at(first, queue.pattern_of[is_alike], kinds[is_alike])
    return np.where(is_alike, first[queue.pattern_of], kinds)


def _is_small(capacity: FreeCapacity) -> bool:
    queue = capacity.queue
    pairs = len(queue.shape_of) * capacity.free.size
    is_simple = queue.is_plain and len(queue.gangs) <= _FEW_GANGS and queue.is_uniform.all()
    return bool(is_simple and pairs <= _FEW_PAIRS)


def _fitting_kinds(capacity: FreeCapacity) -> Bools:
    """Mark the kinds that fit, by comparing each with every node."""
    queue = capacity.queue
    suits = (capacity.free[:, None, :] >= queue.need[:, :, None]).all(axis=0)
    suits &= np.array(capacity.eligible)[queue.rule_of]
    fits: Bools = np.asarray(suits.any(axis=1))[queue.shape_of]
    for kind in queue.gangs:
        fits[kind] = fits[kind] and can_place(capacity, kind)
    return fits


def _by_rule(capacity: FreeCapacity, shapes: Indices) -> Iterator[tuple[Indices, Indices]]:
    """Positions in `shapes` that share constraints, and the eligible nodes worth a look."""
    if len(shapes):
        roomy, rules = _roomy(capacity, shapes), capacity.queue.rule_of[shapes]
        order = stable_order(rules)
        for members in np.split(order, np.flatnonzero(np.diff(rules[order])) + 1):
            yield members, np.flatnonzero(roomy & capacity.eligible[rules[members[0]]])


def _suitable(
    capacity: FreeCapacity, shapes: Indices, chosen: Bools
) -> Iterator[tuple[Indices, Indices, Bools]]:
    """Some chosen positions in `shapes`, the nodes worth a look, and which of them suit which."""
    positions = np.flatnonzero(chosen)
    for start in range(0, len(positions), _SHAPES_AT_ONCE):
        members = positions[start : start + _SHAPES_AT_ONCE]
        nodes = np.flatnonzero(_roomy(capacity, shapes[members]))
        suits = np.array([capacity.allowed(s) for s in shapes[members].tolist()]).take(nodes, 1)
        needs = capacity.queue.need.take(shapes[members], 1)
        for free, need in zip(capacity.free.take(nodes, 1), needs, strict=True):
            if (free < need.max()).any():
                suits &= free >= need[:, None]
        yield members, nodes, suits


def _roomy(capacity: FreeCapacity, shapes: Indices) -> Bools:
    least = capacity.queue.need.take(shapes, 1).min(axis=1, keepdims=True)
    return np.asarray((capacity.free >= least).all(axis=0))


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
