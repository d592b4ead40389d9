"""Which jobs could start now, and the room that is of use to them."""

from array import array
from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from caei.admission.model.usage import Totals, Usage
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.gangs import can_place, slot_test
from caei.admission.placement.horizons import Horizons
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import (
    Amounts,
    Bools,
    Indices,
    distinct,
    grouped,
    stable_order,
)

_FEW_PAIRS, _FEW_GANGS = 30_000, 8
_SHAPES_AT_ONCE = 256


class Verdict(IntEnum):
    """Whether a job fits."""

    PUT_OFF = 0  # not yet known
    FITS = 1
    TOO_LARGE = 2
    NOT_FOUND = 3  # by a bounded search


def fitting(capacity: FreeCapacity, jobs: Indices) -> Bools:
    """Mark the jobs that could start now, each taken alone."""
    fits = _fitting_now(capacity, jobs)
    if capacity.horizons and fits.any():
        fits[fits] = _fitting_in_time(capacity, capacity.horizons, jobs[fits])
    if capacity.bars:
        numbers = capacity.bars.number_of[jobs] * fits
        barred = np.flatnonzero(numbers)
        for group in grouped(barred[stable_order(numbers[barred])], numbers) if len(barred) else ():
            fits[group] = fitting(capacity.less_bars(jobs[group[0]]), jobs[group])
    return fits


def _fitting_in_time(capacity: FreeCapacity, horizons: Horizons, jobs: Indices) -> Bools:
    """Mark the jobs that fit for as long as they run.

    A job that fits until some end also fits until any earlier end, so the ends are bisected.
    """
    ends = capacity.lifetimes.ends[jobs]
    crossed = horizons.crossed(ends)
    fits, groups = crossed == 0, [np.flatnonzero(crossed < 0), np.flatnonzero(crossed > 0)]
    while groups:
        if len(group := groups.pop()):
            its = crossed[group]
            middle = group[its.argpartition(len(its) // 2)[len(its) // 2]]
            fits[group] = found = _fitting_now(capacity.until(ends[middle]), jobs[group])
            groups += (
                group[~found & (its < crossed[middle])],
                group[found & (its > crossed[middle])],
            )
    return np.asarray(fits)


def _fitting_now(capacity: FreeCapacity, jobs: Indices) -> Bools:
    queue = capacity.queue
    if not len(jobs):
        return np.zeros(0, dtype=bool)
    if _is_small(capacity):
        return _fitting_kinds(capacity)[queue.kind_of[jobs]]
    kinds, position = distinct(representatives(capacity)[queue.kind_of[jobs]])
    shapes, is_gang = queue.shape_of[kinds], queue.is_gang[kinds]
    fits = _have_room(capacity, shapes)
    if len(mixed := np.flatnonzero(fits & ~queue.is_uniform[kinds])):
        fits[mixed] = _each_has_room(capacity, kinds[mixed])
    for members, _, suits in _suitable(
        capacity, shapes, fits & capacity.is_filtered[shapes] & ~is_gang
    ):
        fits[members] = suits.any(axis=1)
    if len(gangs := np.flatnonzero(fits & is_gang)):
        fits[gangs] = _fitting_gangs(capacity, kinds[gangs])
    return fits[position]


def fitting_when_empty(queue: Queue, jobs: Indices) -> Bools:
    """Mark the jobs that would fit on empty nodes, pod rules aside."""
    return np.asarray(verdicts_when_empty(queue, jobs) == Verdict.FITS)


def verdicts_when_empty(queue: Queue, jobs: Indices, staying: Totals | None = None) -> Indices:
    """The `Verdict` on each job on empty nodes, pod rules aside. They last between rounds.

    If asked, the nodes are empty but for what is `staying` on them.
    """
    catalog, kinds = queue.catalog, queue.in_catalog[queue.kind_of[jobs]]
    basis = catalog, queue.node_set, queue.unsold_goods, dict(staying or {})
    verdicts = queue.cache.get((verdicts_when_empty, bool(staying)), basis, lambda: array("b"))
    verdicts.frombytes(bytes(len(catalog) - len(verdicts)))
    known = np.frombuffer(verdicts, np.int8)  # by kind
    if (is_new := known[kinds] == Verdict.PUT_OFF).any():
        empty = FreeCapacity(queue, Usage(staying or {})).without_pod_rules()
        fits, log = fitting(empty, jobs[is_new]), empty.searches
        types = queue.type_of[queue.kind_of[jobs[is_new]]]
        known[kinds[is_new]] = np.select(
            [fits, np.isin(types, [*log.put_off]), np.isin(types, [*log.unfinished])],
            [Verdict.FITS, Verdict.PUT_OFF, Verdict.NOT_FOUND],
            Verdict.TOO_LARGE,
        )
    return known[kinds].astype(np.intp)


def useful_nodes(capacity: FreeCapacity, jobs: Indices) -> Bools:
    """Mark the nodes on which at least one pod of these jobs fits."""
    queue, free = capacity.queue, capacity.free
    kinds = distinct(representatives(capacity)[queue.kind_of[jobs]])[0]
    is_wanted = np.bincount(kinds, minlength=len(queue.pod_counts)) > 0
    shapes = distinct(queue.all_pods[is_wanted.repeat(queue.pod_counts)])[0]
    # Affinity and spread let a pod onto more nodes as others are placed, so they narrow nothing.
    is_narrowed = capacity.has_filters[shapes] & ~queue.is_ordered[shapes]
    useful = np.zeros(free.shape[1], dtype=bool)
    for members, nodes in _by_constraints(capacity, plain := shapes[~is_narrowed]):
        useful[nodes] |= _covered(-free.take(nodes, 1), -queue.need.take(plain[members], 1))
    for _, nodes, suits in _suitable(capacity, shapes, is_narrowed):
        useful[nodes] |= suits.any(axis=0)
    return useful


def representatives(capacity: FreeCapacity) -> Indices:
    """For each kind, one that fits exactly where it does.

    Kinds of one type are alike for as long as no pod anywhere has a mark that they read.
    """
    queue = capacity.queue
    if (is_read := _reads_present_marks(capacity)) is None:
        return queue.type_of
    kinds = np.arange(len(queue.type_of))
    first = np.full(len(kinds), len(kinds))
    np.minimum.at(first, queue.type_of[~is_read], kinds[~is_read])
    return np.where(is_read, kinds, first[queue.type_of])


def _reads_present_marks(capacity: FreeCapacity) -> Bools | None:
    """Mark the kinds whose filters read a mark that a pod has; None if no filter is heeded."""
    if capacity.readers_at_first is None or not capacity.has_filters.any():
        return None
    return capacity.readers_at_first | capacity.queue.readers_of(capacity.counts.changed)


def _fitting_gangs(capacity: FreeCapacity, kinds: Indices) -> Bools:
    """Mark the gangs that fit.

    Among gangs of one form, a fit also answers for the smaller ones, and a miss for the larger.
    """
    queue, is_read = capacity.queue, _reads_present_marks(capacity)
    forms = queue.form_of[kinds]
    forms = forms if is_read is None else np.where(is_read[kinds], -1 - kinds, forms)
    need = queue.need[:, queue.shape_of[kinds]]
    size = (need / need.max(axis=1, keepdims=True, initial=1)).sum(axis=0)
    fits, order = np.zeros(len(kinds), dtype=bool), np.lexsort((size, forms))
    for left in grouped(order, forms):
        test = slot_test(capacity, kinds[left[0]], need[:, left].min(axis=1))
        if test and len(left) > 1 and test(need[:, left].max(axis=1)):
            fits[left] = True
            continue
        while len(left):
            middle = left[len(left) // 2]
            does_fit = test(need[:, middle]) if test else can_place(capacity, kinds[middle])
            gap = need.take(left, axis=1) - need[:, middle, None]
            is_settled = (gap <= 0 if does_fit else gap >= 0).all(axis=0)
            fits[left[is_settled]], left = does_fit, left[~is_settled]
    return fits


def _each_has_room(capacity: FreeCapacity, kinds: Indices) -> Bools:
    """Mark the gangs of which every pod, taken alone, has room. That rules most out quickly."""
    queue, counts = capacity.queue, capacity.queue.pod_counts[kinds]
    shapes, place = distinct(queue.pods_of(kinds))
    fits = _have_room(capacity, shapes)[place]
    return np.asarray(np.logical_and.reduceat(fits, counts.cumsum() - counts))


def _have_room(capacity: FreeCapacity, shapes: Indices) -> Bools:
    """Mark the shapes for which some eligible node has room."""
    fits, need = np.zeros(len(shapes), dtype=bool), capacity.queue.need
    for members, nodes in _by_constraints(capacity, shapes):
        fits[members] = _covered(need.take(shapes[members], 1), capacity.free.take(nodes, 1))
    return fits


def _is_small(capacity: FreeCapacity) -> bool:
    queue = capacity.queue
    pairs = len(queue.shape_of) * capacity.free.size
    is_simple = queue.is_plain and len(queue.gangs) <= _FEW_GANGS and queue.is_uniform.all()
    return bool(is_simple and pairs <= _FEW_PAIRS)


def _fitting_kinds(capacity: FreeCapacity) -> Bools:
    """Mark the kinds that fit, by comparing each with every node."""
    queue = capacity.queue
    suits = (capacity.free[:, None, :] >= queue.need[:, :, None]).all(axis=0)
    suits &= np.array(capacity.eligible)[queue.constraints_of]
    fits: Bools = np.asarray(suits.any(axis=1))[queue.shape_of]
    for kind in queue.gangs.tolist():
        fits[kind] = fits[kind] and can_place(capacity, kind)
    return fits


def _by_constraints(capacity: FreeCapacity, shapes: Indices) -> Iterator[tuple[Indices, Indices]]:
    """Positions in `shapes` that share constraints, and the eligible nodes worth a look."""
    if len(shapes):
        roomy, numbers = _roomy(capacity, shapes), capacity.queue.constraints_of[shapes]
        for members in grouped(stable_order(numbers), numbers):
            yield members, np.flatnonzero(roomy & capacity.eligible[numbers[members[0]]])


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
