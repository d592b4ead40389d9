"""Finding nodes for a whole job: greedily, then domain by domain, then by a bounded search."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from caei.admission.model.pod_rules import Avoid, Join
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.choose import Picker, best, first_fit, take_nodes
from caei.admission.placement.filters import allowed_by
from caei.admission.placement.packing import slots_in
from caei.admission.placement.search import is_greedy_exact, search
from caei.market.numeric.arrays import Bools, Indices

_MAX_DOMAINS_TRIED = 16


class _Attempt(NamedTuple):
    nodes: Indices  # -1 for a pod that found none
    left: FreeCapacity


def find(capacity: FreeCapacity, kind: int, pick: Picker = best) -> Indices | None:
    """A node for each pod of a job, or None if no way to fit them all was found."""
    pods = capacity.queue.pods(kind)
    if len(pods) == 1:
        nodes = pick(capacity, pods[0], capacity.allowed(pods[0]), 1, 1)
        return nodes if len(nodes) else None
    # Unlike pods that wait for each other were placed in an order that `holds` has to find again.
    needs_check = capacity.queue.is_ordered[pods].any() and (pods != pods[0]).any()
    for within in _scopes(capacity, pods):
        nodes = _greedily(capacity, pods, pick, within).nodes
        if nodes.min() >= 0 and (not needs_check or capacity.holds(pods, nodes)):
            return nodes
    return search(capacity, kind)


def can_place(capacity: FreeCapacity, kind: int) -> bool:
    """Whether `find` finds nodes for a gang. It skips the scores where they decide nothing."""
    queue, pods = capacity.queue, capacity.queue.pods(kind)
    if queue.is_uniform[kind] and not capacity.is_filtered[pods[0]]:
        slots = slots_in(capacity.free, queue.need[:, pods[0]], len(pods))
        return bool(np.maximum(slots, 0) @ capacity.allowed(pods[0]) >= len(pods))
    is_exact = is_greedy_exact(capacity, pods)
    return find(capacity, kind, first_fit if is_exact else best) is not None


def obstacles(capacity: FreeCapacity, kind: int) -> set[str]:
    """The names of the pod rules that keep a job's pods off eligible nodes that have room."""
    queue, pods = capacity.queue, capacity.queue.pods(kind)
    nodes, left = _greedily(capacity, pods, best, {}) if len(pods) > 1 else (-pods - 1, capacity)
    names = set()
    for shape in set(pods[nodes < 0].tolist()):
        roomy = np.flatnonzero(left.has_room(shape) & left.eligible[queue.rule_of[shape]])
        filters = queue.pod_rules(shape).filters
        names |= {rule.name for rule in filters if not allowed_by(rule, left.counts)[roomy].all()}
    return names


def _greedily(
    capacity: FreeCapacity, pods: Indices, pick: Picker, within: dict[int, Bools]
) -> _Attempt:
    """Shape by shape. Under affinity or spread a later shape can let an earlier one go on."""
    trial, nodes = capacity.copy(), np.full(len(pods), -1)
    is_ordered = (capacity.queue.is_ordered[pods] & capacity.has_filters[pods]).any()
    shapes = capacity.hardest_first(np.unique(pods)).tolist()
    while True:
        unplaced = np.count_nonzero(nodes < 0)
        for shape in shapes:
            members = np.flatnonzero((pods == shape) & (nodes < 0))
            chosen = take_nodes(trial, shape, len(members), pick, within.get(shape))
            nodes[members[: len(chosen)]] = chosen
            if len(chosen) < len(members) and not is_ordered:
                return _Attempt(nodes, trial)
        if np.count_nonzero(nodes < 0) in (0, unplaced):
            return _Attempt(nodes, trial)


def _scopes(capacity: FreeCapacity, pods: Indices) -> Iterator[dict[int, Bools]]:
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
    if len(tightest) > _MAX_DOMAINS_TRIED:  # the roomiest are the likeliest to pass other rules
        tightest = tightest[: _MAX_DOMAINS_TRIED // 2] + tightest[-_MAX_DOMAINS_TRIED // 2 :]
    for domain in tightest:
        yield dict.fromkeys(cohort, domain_of == domain)


def _slots(capacity: FreeCapacity, shape: int, count: int) -> Indices:
    """How many such pods each node could take, at best, whatever affinity and spread allow."""
    queue, topology = capacity.queue, capacity.counts.topology
    nodes, pod_rules = capacity.eligible[queue.rule_of[shape]], queue.pod_rules(shape)
    most = np.full(len(nodes), count)
    for rule in (rule for rule in pod_rules.filters if not rule.mark.is_ordered):
        nodes = nodes & allowed_by(rule, capacity.counts)[: len(nodes)]
        if isinstance(rule, Avoid) and rule.mark in pod_rules.marks:
            most = np.where(topology.domains(rule.key).of[: len(nodes)] > 0, 1, most)
    slots = slots_in(capacity.free.clip(min=0), queue.need[:, shape], count)
    return np.asarray(np.minimum(slots, most) * nodes)
