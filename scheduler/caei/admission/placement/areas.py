"""The areas in which to try a pod set, from the closest together to the most spread out."""

from collections.abc import Iterator, Sequence

import numpy as np

from caei.admission.model.pod_rules import CLUSTER
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.domains import WHOLE, PodSet, pod_sets, room_by_domain, some_of
from caei.market.numeric.arrays import Bools, Floats, Indices


def areas(
    capacity: FreeCapacity, pods: Indices, pod_set: PodSet, now: FreeCapacity | None
) -> Iterator[Bools]:
    """Nodes to confine a pod set to: each domain that could hold it, the tightest first.

    If its pods prefer a finer level too, the domain that keeps them closest goes before those.
    Where `capacity` is that of drained nodes, the domain with the most room `now` goes first.
    A mere preference goes on to each wider level, and in the end to the whole cluster. Within a
    wider domain it takes as few of the finer ones as will do.
    """
    room, finest = room_by_domain(capacity, pods, pod_set.key), _domain_of(capacity, pod_set.key)
    ranks = room if now is None else -room_by_domain(now, pods, pod_set.key).clip(max=1)
    if pod_set.is_required and now is None and (inner := _preference(capacity, pods, pod_set)):
        ranks = _by_closeness(capacity, pods[inner.members], inner.key, finest, ranks)
    yield from (finest == domain for domain in _with_room(room, ranks))
    if pod_set.is_required:
        return
    finer = [pod_set.key]
    for key in reversed(capacity.counts.topology.wider(pod_set.key)):
        its_room, domain_of = room_by_domain(capacity, pods, key), _domain_of(capacity, key)
        wider = [domain_of == domain for domain in _with_room(its_room, its_room)]
        for area in sorted(wider, key=lambda area: _fewest(room[np.unique(finest[area])])):
            yield from _narrowed(capacity, pods, area, finer)
        finer = [key, *finer]
    yield from _narrowed(capacity, pods, _domain_of(capacity, CLUSTER) > 0, finer)


def _preference(capacity: FreeCapacity, pods: Indices, pod_set: PodSet) -> PodSet | None:
    """The largest set with a preferred level among the pods of a set that has a required one."""
    sets = () if pod_set.is_slice else pod_sets(capacity, pods)
    return next((each for each in sets if not each.is_required), None)


def _by_closeness(
    capacity: FreeCapacity, pods: Indices, key: str, domain_of: Indices, ranks: Floats
) -> Floats:
    """New ranks for some domains, where the old ones break ties.

    First comes how many levels a preference for `key` must fall back within the domain, and then
    how few domains of `key` the pods would span there.
    """
    spans = [
        _spans(capacity, pods, each, domain_of, len(ranks))
        for each in (key, *capacity.counts.topology.wider(key))
    ]
    falls = np.count_nonzero(np.array(spans) > 1, axis=0)
    return np.argsort(np.lexsort((ranks, spans[0], falls))).astype(float)


def _spans(
    capacity: FreeCapacity, pods: Indices, key: str, outer_of: Indices, outers: int
) -> Floats:
    """[outer domain]: how many of its domains of a level the pods need; inf if all are too few."""
    room = room_by_domain(capacity, pods, key).clip(max=1)
    pairs = np.unique(outer_of * len(room) + _domain_of(capacity, key))
    outer, inner = np.divmod(pairs, len(room))
    rooms = room[inner[np.lexsort((-room[inner], outer))]]  # in each outer, the roomiest first
    before = rooms.cumsum() - rooms
    is_needed = before - before[np.searchsorted(outer, outer)] < WHOLE
    spans = np.bincount(outer, is_needed, outers)
    return np.where(np.bincount(outer, rooms, outers) >= WHOLE, spans, np.inf)


def _with_room(room: Floats, ranks: Floats) -> list[int]:
    order = np.argsort(ranks, kind="stable")
    return some_of(order[room[order] >= WHOLE].tolist())


def _narrowed(
    capacity: FreeCapacity, pods: Indices, area: Bools, keys: Sequence[str]
) -> Iterator[Bools]:
    """Parts of an area with few domains of these levels, given widest first; and last all of it."""
    for depth, key in enumerate(keys):
        for part in _unions(capacity.within(area), pods, key):
            yield next(_narrowed(capacity, pods, area & part, keys[depth + 1 :]))
    yield area


def _unions(capacity: FreeCapacity, pods: Indices, key: str) -> Iterator[Bools]:
    """Ever more of the roomiest domains, each time with the tightest that makes up the rest."""
    room, domain_of = room_by_domain(capacity, pods, key), _domain_of(capacity, key)
    roomiest, count = np.argsort(-room, kind="stable"), max(2, _fewest(room))
    while count <= np.count_nonzero(room):
        full, others = roomiest[: count - 1], roomiest[count - 1 :]
        last = others[(room[others] >= WHOLE - room[full].sum()) & (room[others] > 0)][-1:]
        yield np.isin(domain_of, [*full, *last])
        count += 1 + count // 4


def _fewest(room: Floats) -> int:
    """How many of these domains the pods need at least; more than there are, if all are too few."""
    return int(np.searchsorted(np.sort(room)[::-1].cumsum(), WHOLE)) + 1


def _domain_of(capacity: FreeCapacity, key: str) -> Indices:
    return capacity.counts.topology.domains(key).of[: capacity.free.shape[1]]
