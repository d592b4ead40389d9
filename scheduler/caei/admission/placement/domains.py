"""The topology domains in which to try the pods of a gang that have to be near each other."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from caei.admission.model.levels import level
from caei.admission.model.pod_rules import CLUSTER, Avoid, Join
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.filters import allowed_by
from caei.admission.placement.packing import slots_in
from caei.market.numeric.arrays import Bools, Floats, Indices

_MAX_DOMAINS_TRIED = 16
WHOLE = 1 - 1e-9  # room for the pods once over


class PodSet(NamedTuple):
    """The pods of a gang that share a required or preferred topology, or a slice."""

    key: str
    is_required: bool
    is_slice: bool
    name: str
    members: Indices  # positions in the gang

    @property
    def identity(self) -> Hashable:
        return self.key, self.is_required, self.is_slice, self.name


class _Slicing(NamedTuple):
    """Equal pods in slices of one size, and perhaps one shorter slice."""

    key: str
    size: int
    shorter: int


class _Alike(NamedTuple):
    """Pods that need the same of a node, though they may be in different slices."""

    shape: int  # one of theirs
    pods: int
    slicing: _Slicing | None


def pod_sets(capacity: FreeCapacity, pods: Indices) -> list[PodSet]:
    """A gang's pod sets, each before those that lie within it.

    Slices that no required topology holds together lie within a set for the whole cluster.
    """
    if not capacity.heeds_rules(pods):
        return []
    positions = defaultdict[int, list[int]](list)
    for position, shape in enumerate(pods.tolist()):
        positions[shape].append(position)
    members = defaultdict[tuple[str, bool, bool, str], list[int]](list)
    for shape, its in positions.items():
        joins = _topology_rules(capacity, shape)
        if joins and all(rule.is_slice for rule in joins):
            members[CLUSTER, True, False, ""] += its
        for rule in joins:
            members[rule.keys[0], True, rule.is_slice, rule.mark.name] += its
        for label, name in capacity.queue.pod_rules(shape).preferred_topology:
            members[level(label), False, False, name] += its
    sets = [PodSet(*identity, np.sort(its)) for identity, its in members.items()]
    return sorted(sets, key=lambda each: (each.is_slice, -len(each.members), not each.is_required))


def room_by_domain(capacity: FreeCapacity, pods: Indices, key: str) -> Floats:
    """[domain]: how many times over it could hold these pods, at best."""
    domains = capacity.counts.topology.domains(key)
    domain_of, times = domains.of[: capacity.free.shape[1]], np.full(domains.size, np.inf)
    sorts = _alike(capacity, pods)
    for shape, count, slicing in sorts:
        slots = _slots(capacity, shape, count)
        if slicing:
            total = _in_whole_slices(capacity, slots, slicing, domain_of, domains.size)
        else:
            total = np.bincount(domain_of, slots, domains.size).astype(float)
        times = np.minimum(times, total / count)
    if len(sorts) > 1:
        wanted = capacity.queue.need[:, pods].sum(axis=1, dtype=float)
        for good in np.flatnonzero(wanted):
            free = np.bincount(domain_of, capacity.free[good].clip(min=0), domains.size)
            times = np.minimum(times, free / wanted[good])
    times[0] = 0
    return times


def slices_fit(capacity: FreeCapacity, pods: Indices) -> bool | None:
    """Whether a gang of equal slices with no other filter fits. None for any other gang."""
    queue, shapes = capacity.queue, set(pods.tolist())
    if not any(rule.is_slice for rule in _topology_rules(capacity, pods.item(0))):
        return None
    if any(len(_topology_rules(capacity, s)) < len(queue.pod_rules(s).filters) for s in shapes):
        return None
    sorts = _alike(capacity, pods)
    whole = [each for each in pod_sets(capacity, pods) if each.is_required and not each.is_slice]
    if len(sorts) > 1 or not sorts[0].slicing or len(whole) > 1 or queue.is_driver[pods[0]]:
        return None
    return bool(room_by_domain(capacity, pods, whole[0].key).max() >= WHOLE)


def affinity_scopes(capacity: FreeCapacity, pods: Indices) -> Iterator[dict[int, Bools]]:
    """Nodes to confine some shapes to: first none, then each domain that could hold them all.

    Where pods must run beside each other, the first one's node settles the domain of the rest.
    """
    yield {}
    queue = capacity.queue
    shapes, counts = np.unique(pods, return_counts=True)
    rules = {s: queue.pod_rules(s) for s in shapes.tolist()}
    marks = {mark for each in rules.values() for mark in each.marks}
    joins = [
        rule
        for shape, each in rules.items()
        for rule in each.filters
        if capacity.has_filters[shape] and isinstance(rule, Join) and rule.mark in marks
    ]
    if not joins:
        return
    keys = [(key, join.mark) for join in joins for key in join.keys]
    key, mark = max(keys, key=lambda each: queue.node_set.topology.domains(each[0]).size)
    domains = queue.node_set.topology.domains(key)
    domain_of = domains.of[: capacity.free.shape[1]]
    cohort, spare = [], np.full(domains.size, np.inf)
    for shape, count in zip(rules, counts.tolist(), strict=True):
        if mark in (*rules[shape].marks, *(rule.mark for rule in rules[shape].filters)):
            slots = _slots(capacity, shape, count)
            spare = np.minimum(spare, np.bincount(domain_of, slots, domains.size) - count)
            cohort.append(shape)
    tightest = [n for n in np.argsort(spare, kind="stable").tolist() if n and spare[n] >= 0]
    for domain in some_of(tightest):
        yield dict.fromkeys(cohort, domain_of == domain)


def some_of(domains: list[int]) -> list[int]:
    """Both ends of a long list: the roomiest are the likeliest to pass other rules."""
    half = _MAX_DOMAINS_TRIED // 2
    return domains if len(domains) <= 2 * half else domains[:half] + domains[-half:]


def _topology_rules(capacity: FreeCapacity, shape: int) -> list[Join]:
    filters = capacity.queue.pod_rules(shape).filters if capacity.has_filters[shape] else ()
    return [rule for rule in filters if isinstance(rule, Join) and rule.is_topology]


def _alike(capacity: FreeCapacity, pods: Indices) -> list[_Alike]:
    """The pods, sorted by all that `_slots` reads."""
    queue, sorts = capacity.queue, defaultdict[Hashable, dict[int, int]](dict)
    for shape, count in Counter(pods.tolist()).items():
        pod_rules = queue.pod_rules(shape)
        filters = tuple(rule for rule in pod_rules.filters if not rule.mark.is_ordered)
        marks = tuple(mark for mark in pod_rules.marks if not mark.is_ordered)
        need = queue.need[:, shape].tobytes()
        sorts[need, queue.constraints_of.item(shape), filters, marks][shape] = count
    return [_Alike(min(its), sum(its.values()), _slicing(capacity, its)) for its in sorts.values()]


def _slicing(capacity: FreeCapacity, counts: dict[int, int]) -> _Slicing | None:
    """How some pods, counted by shape, are sliced. None unless all are, several and evenly."""
    slices = Counter[Join]()
    for shape, count in counts.items():
        slices.update({rule: count for rule in _topology_rules(capacity, shape) if rule.is_slice})
    keys = {rule.keys[0] for rule in slices}
    if len(slices) < 2 or len(keys) > 1 or slices.total() != sum(counts.values()):
        return None
    shortest, size, *others = sorted(slices.values())
    return _Slicing(keys.pop(), size, shortest % size) if set(others) <= {size} else None


def _in_whole_slices(
    capacity: FreeCapacity, slots: Indices, slicing: _Slicing, domain_of: Indices, domains: int
) -> Floats:
    """[domain]: its slots, less those that are too few in their own domain to make a slice."""
    finer = capacity.counts.topology.domains(slicing.key)
    finer_of = finer.of[: len(slots)]
    pairs, pair_of = np.unique(domain_of * finer.size + finer_of, return_inverse=True)
    slices, left = np.divmod(np.bincount(pair_of, slots * (finer_of > 0)), slicing.size)
    whole = np.bincount(pairs // finer.size, slices * slicing.size, domains)
    takes_shorter = np.bincount(pairs // finer.size, left >= slicing.shorter, domains) > 0
    return np.asarray(whole + slicing.shorter * takes_shorter, dtype=float)


def _slots(capacity: FreeCapacity, shape: int, count: int) -> Indices:
    """How many such pods each node could take, at best, whatever affinity and spread allow."""
    queue, topology = capacity.queue, capacity.counts.topology
    nodes, pod_rules = capacity.eligible[queue.constraints_of[shape]], queue.pod_rules(shape)
    most = np.full(len(nodes), count)
    for rule in (rule for rule in pod_rules.filters if not rule.mark.is_ordered):
        nodes = nodes & allowed_by(rule, capacity.counts)[: len(nodes)]
        if isinstance(rule, Avoid) and rule.mark in pod_rules.marks:
            most = np.where(topology.domains(rule.key).of[: len(nodes)] > 0, 1, most)
    slots = slots_in(capacity.free.clip(min=0), queue.need[:, shape], count)
    return np.asarray(np.minimum(slots, most) * nodes)
