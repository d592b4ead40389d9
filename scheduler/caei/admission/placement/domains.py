"""The topology domains in which to try the pods of a gang that have to be near each other."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from caei.admission.model.pod_rules import Avoid, Join
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.filters import allowed_by
from caei.admission.placement.packing import slots_in
from caei.market.numeric.arrays import Bools, Floats, Indices

_MAX_DOMAINS_TRIED = 16
_WHOLE = 1 - 1e-9


class PodSet(NamedTuple):
    """The pods of a gang that share a required or preferred topology."""

    key: str
    is_required: bool
    members: Indices  # positions in the gang


def pod_sets(capacity: FreeCapacity, pods: Indices) -> list[PodSet]:
    """A gang's pod sets, the largest first."""
    queue, shapes_of = capacity.queue, defaultdict[tuple[str, bool, str], list[int]](list)
    for shape in dict.fromkeys(pods.tolist()) if capacity.heeds_rules(pods) else ():
        pod_rules = queue.pod_rules(shape)
        for rule in pod_rules.filters if capacity.has_filters[shape] else ():
            if isinstance(rule, Join) and rule.is_topology:
                shapes_of[rule.keys[0], True, rule.mark.name].append(shape)
        for key, name in pod_rules.preferred_topology:
            shapes_of[key, False, name].append(shape)
    sets = [
        PodSet(key, is_required, np.flatnonzero((pods[:, None] == shapes).any(axis=1)))
        for (key, is_required, _), shapes in shapes_of.items()
    ]
    return sorted(sets, key=lambda each: -len(each.members))


def room_by_domain(capacity: FreeCapacity, pods: Indices, key: str) -> Floats:
    """[domain]: how many times over it could hold these pods, at best."""
    domains = capacity.counts.topology.domains(key)
    domain_of, times = domains.of[: capacity.free.shape[1]], np.full(domains.size, np.inf)
    shapes, counts = np.unique(pods, return_counts=True)
    for shape, count in zip(shapes.tolist(), counts.tolist(), strict=True):
        slots = np.bincount(domain_of, _slots(capacity, shape, count), domains.size)
        times = np.minimum(times, slots / count)
    wanted = capacity.queue.need[:, shapes].astype(float) @ counts
    for good in np.flatnonzero(wanted) if len(shapes) > 1 else ():
        free = np.bincount(domain_of, capacity.free[good].clip(min=0), domains.size)
        times = np.minimum(times, free / wanted[good])
    times[0] = 0
    return times


def areas(
    capacity: FreeCapacity, pods: Indices, pod_set: PodSet, now: FreeCapacity | None
) -> Iterator[Bools]:
    """Nodes to confine a pod set to: each domain that could hold it, the tightest first.

    Where `capacity` is that of drained nodes, the domain with the most room `now` goes first.
    A mere preference goes on to as few domains as will do, and in the end to all nodes.
    """
    domain_of = capacity.counts.topology.domains(pod_set.key).of[: capacity.free.shape[1]]
    room = room_by_domain(capacity, pods, pod_set.key)
    ranks = room if now is None else -room_by_domain(now, pods, pod_set.key).clip(max=1)
    order = np.argsort(ranks, kind="stable")
    for domain in _some(order[room[order] >= _WHOLE].tolist()):
        yield domain_of == domain
    if pod_set.is_required:
        return
    roomiest = np.argsort(-room, kind="stable")
    count = max(2, int(np.searchsorted(room[roomiest].cumsum(), _WHOLE)) + 1)
    while count <= np.count_nonzero(room):
        full, others = roomiest[: count - 1], roomiest[count - 1 :]
        last = others[(room[others] >= _WHOLE - room[full].sum()) & (room[others] > 0)][-1:]
        yield np.isin(domain_of, [*full, *last])
        count += 1 + count // 4
    yield np.ones(len(domain_of), dtype=bool)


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
    for domain in _some(tightest):
        yield dict.fromkeys(cohort, domain_of == domain)


def _some(domains: list[int]) -> list[int]:
    """Both ends of a long list: the roomiest are the likeliest to pass other rules."""
    half = _MAX_DOMAINS_TRIED // 2
    return domains if len(domains) <= 2 * half else domains[:half] + domains[-half:]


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
