"""Finding nodes for a whole job: greedily, then domain by domain, then by a bounded search."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from caei.admission.model.pod_rules import CLUSTER, Join
from caei.admission.placement.areas import areas
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.choose import Picker, best, first_fit, picks_for, take_nodes
from caei.admission.placement.domains import (
    WHOLE,
    affinity_scopes,
    pod_sets,
    room_by_domain,
    slices_fit,
)
from caei.admission.placement.filters import allowed_by
from caei.admission.placement.packing import slots_in
from caei.admission.placement.search import could_fit, has_steps, is_greedy_exact, search
from caei.market.numeric.arrays import Amounts, Bools, Indices

_FEW_PICKS = 16


class _Attempt(NamedTuple):
    nodes: Indices  # -1 for a pod that found none
    left: FreeCapacity


def find(
    capacity: FreeCapacity, kind: int, pick: Picker = best, now: FreeCapacity | None = None
) -> Indices | None:
    """A node for each pod of a job, or None if no way to fit them all was found.

    `now` is for a search among drained nodes: what is free on them at present.
    """
    pods = capacity.queue.pods(kind)
    if len(pods) == 1:
        nodes = pick(capacity, pods[0], capacity.allowed(pods[0]), 1, 1)
        return nodes if len(nodes) else None
    # Where a gang takes many picks and they are in vain, its tenant pays for them in steps.
    queue, log = capacity.queue, capacity.searches
    is_hard = len(pods) > _FEW_PICKS and picks_for(capacity, pods) > _FEW_PICKS
    if is_hard and not (could_fit(capacity, pods) and has_steps(capacity, kind)):
        return None
    before, found = log.picks, _without_search(capacity, pods, pick, now)
    if found is None and is_hard:
        queue.steps.spend(queue.payer(kind), log.picks - before)
    if found is None and _has_its_domains(capacity, pods):
        return search(capacity, kind)
    return found


def _without_search(
    capacity: FreeCapacity, pods: Indices, pick: Picker, now: FreeCapacity | None
) -> Indices | None:
    # Unlike pods that wait for each other were placed in an order that `fits` has to find again.
    needs_check = capacity.queue.is_ordered[pods].any() and (pods != pods[0]).any()
    if pod_sets(capacity, pods):
        found = _set_by_set(capacity, pods, pick, now)
        if found and (not needs_check or capacity.fits(pods, found.nodes)):
            return found.nodes
        if not _has_its_domains(capacity, pods):
            return None
    for within in affinity_scopes(capacity, pods):
        nodes = _greedily(capacity, pods, pick, within).nodes
        if nodes.min() >= 0 and (not needs_check or capacity.fits(pods, nodes)):
            return nodes
    return None


def can_place(capacity: FreeCapacity, kind: int) -> bool:
    """Whether `find` finds nodes for a gang. It skips the scores where they decide nothing."""
    pods = capacity.queue.pods(kind)
    if test := slot_test(capacity, kind, need := capacity.queue.need[:, pods[0]]):
        return test(need)
    if (fits := slices_fit(capacity, pods)) is not None:
        return fits
    is_exact = is_greedy_exact(capacity, pods)
    return find(capacity, kind, first_fit if is_exact else best) is not None


def slot_test(
    capacity: FreeCapacity, kind: int, least: Amounts
) -> Callable[[Amounts], bool] | None:
    """Whether a gang would fit if each pod had some need, of at least `least`.

    Counting slots tells that for equal pods with no filter but a topology; for others, None.
    """
    queue, pods = capacity.queue, capacity.queue.pods(kind)
    if not queue.is_uniform[kind] or queue.is_driver[pods[0]]:
        return None
    match queue.pod_rules(pods[0]).filters if capacity.has_filters[pods[0]] else ():
        case ():
            key = CLUSTER
        case (Join(is_topology=True) as rule,):
            key = rule.keys[0]
        case _:
            return None
    domain_of = capacity.counts.topology.domains(key).of[: capacity.free.shape[1]]
    is_roomy = (capacity.free >= least[:, None]).all(axis=0) & (domain_of > 0)
    nodes = np.flatnonzero(is_roomy & capacity.eligible[queue.constraints_of[pods[0]]])
    free, domain_of = capacity.free.take(nodes, axis=1), domain_of[nodes]

    def test(need: Amounts) -> bool:
        slots = np.bincount(domain_of, slots_in(free, need, len(pods)))
        return bool(slots.max(initial=0) >= len(pods))

    return test


def obstacles(capacity: FreeCapacity, kind: int) -> set[str]:
    """The names of the pod rules that keep a job's pods off eligible nodes that have room."""
    queue, pods = capacity.queue, capacity.queue.pods(kind)
    nodes, left = _greedily(capacity, pods, best, {}) if len(pods) > 1 else (-pods - 1, capacity)
    names = set()
    for shape in set(pods[nodes < 0].tolist()):
        roomy = np.flatnonzero(left.has_room(shape) & left.eligible[queue.constraints_of[shape]])
        filters = left.counts.in_force(queue.pod_rules(shape).filters)
        names |= {rule.name for rule in filters if not allowed_by(rule, left.counts)[roomy].all()}
    return names


def _has_its_domains(capacity: FreeCapacity, pods: Indices) -> bool:
    """Whether some domain has room for each pod set that requires one."""
    return all(
        room_by_domain(capacity, pods[each.members], each.key).max() >= WHOLE
        for each in pod_sets(capacity, pods)
        if each.is_required
    )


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


def _set_by_set(
    capacity: FreeCapacity,
    pods: Indices,
    pick: Picker,
    now: FreeCapacity | None,
    within: Bools | None = None,
    outer: tuple[Hashable, ...] = (),
) -> _Attempt | None:
    """Each pod set in the first of its areas that takes it, and then the other pods.

    The sets inside one are placed in the same way, `within` the area that the `outer` ones got.
    """
    nodes = np.full(len(pods), -1)
    for each in pod_sets(capacity, pods):
        if each.identity in outer or not len(members := each.members[nodes[each.members] < 0]):
            continue
        its, room = pods[members], capacity if within is None else capacity.within(within)
        for area in areas(room, its, each, now):
            inside = area if within is None else area & within
            if found := _set_by_set(capacity, its, pick, now, inside, (*outer, each.identity)):
                break
        else:
            return None
        nodes[members], capacity = found
        if now is not None:  # so that the next slice does not count on the same free room
            now = now.copy()
            now.take(its, found.nodes)
    if (rest := nodes < 0).any():
        confined = {} if within is None else dict.fromkeys(pods[rest].tolist(), within)
        nodes[rest], capacity = _greedily(capacity, pods[rest], pick, confined)
    return _Attempt(nodes, capacity) if nodes.min() >= 0 else None
