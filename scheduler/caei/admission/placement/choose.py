"""Choosing nodes for pods of one shape."""

from collections.abc import Callable

import numpy as np

from caei.admission.model.pod_rules import Alike, Avoid, Join
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.packing import slots_in
from caei.admission.placement.scores import most_preferred
from caei.market.numeric.arrays import Bools, Indices

# Takes a shape, its allowed nodes, how many pods, and the most for one node. Returns their nodes.
Picker = Callable[[FreeCapacity, int, Bools, int, int], Indices]


def best(capacity: FreeCapacity, shape: int, allowed: Bools, count: int, per_node: int) -> Indices:
    """Picks by the pod's preferences, where those are heeded, and then by the packing scores."""
    queue = capacity.queue
    if capacity.heeds_preferences:
        constraints, pod_rules = (
            queue.constraints[queue.constraints_of[shape]],
            queue.pod_rules(shape),
        )
        feasible = allowed & capacity.has_room(shape)
        allowed = most_preferred(capacity.counts, constraints, pod_rules, feasible)
    return capacity.packer.choose(capacity.free, allowed, queue.need[:, shape], count, per_node)


def first_fit(
    capacity: FreeCapacity, shape: int, allowed: Bools, count: int, per_node: int
) -> Indices:
    """Picks the first nodes with room, where all that matters is whether there are any."""
    nodes = np.flatnonzero(allowed & capacity.has_room(shape))[:count]
    if per_node == 1:
        return nodes
    slots = slots_in(capacity.free.take(nodes, axis=1), capacity.queue.need[:, shape], per_node)
    return np.repeat(nodes, slots)[:count]


def closest_to(now: FreeCapacity, own: Bools) -> Picker:
    """Picks the nodes that have the least to drain from `now`, with no conflict there if it can.

    To leave its `own` nodes gives up what a job has gathered there. So they count as the youngest,
    unless a job on them is four times as old as is usual.
    """
    ages = now.lifetimes.drain_classes
    if own.any():
        ages = ages * (~own | (ages >= np.median(ages) + 2))

    def pick(
        drained: FreeCapacity, shape: int, allowed: Bools, count: int, per_node: int
    ) -> Indices:
        if (
            now.has_filters[shape]
            and (now.allowed(shape) & allowed & drained.has_room(shape)).any()
        ):
            allowed = allowed & now.allowed(shape)
        need = drained.queue.need[:, shape]
        return now.packer.closest(drained.free, now.free, ages, allowed, need, count, per_node)

    return pick


def take_nodes(
    capacity: FreeCapacity, shape: int, count: int, pick: Picker = best, within: Bools | None = None
) -> Indices:
    """Take room for as many as fit of `count` equal pods, and return their nodes in order."""
    may_change = capacity.is_filtered[shape] or capacity.heeds_preferences
    taken: list[int] = []
    while len(taken) < count:
        left = count - len(taken)
        per_node = _per_node(capacity, shape, left) if may_change and left > 1 else left
        allowed = capacity.allowed(shape) if within is None else capacity.allowed(shape) & within
        nodes = pick(capacity, shape, allowed, left if per_node else 1, per_node or 1)
        capacity.searches.picks += 1
        capacity.take(np.full(len(nodes), shape), nodes)
        taken += nodes.tolist()
        if not (may_change and len(nodes)):
            break
    return np.array(taken, dtype=np.intp)


def picks_for(capacity: FreeCapacity, pods: Indices) -> int:
    """About how often `take_nodes` has to pick, to place all of these pods."""
    shapes, counts = np.unique(pods, return_counts=True)
    return sum(
        count if capacity.is_filtered[shape] and not _per_node(capacity, shape, count) else 1
        for shape, count in zip(shapes.tolist(), counts.tolist(), strict=True)
    )


def _per_node(capacity: FreeCapacity, shape: int, count: int) -> int:
    """How many pods a node may get in one pick; 0 if each pod changes where the next may go."""
    pod_rules, counts = capacity.queue.pod_rules(shape), capacity.counts
    own = {mark._replace(volume="") for mark in pod_rules.marks}
    preferred = [p.mark for p in pod_rules.preferred_pods] + [
        p.mark for p in pod_rules.preferred_spread
    ]
    if capacity.queue.is_driver[shape] or (
        capacity.heeds_preferences and own.intersection(preferred)
    ):
        return 0
    for rule in pod_rules.filters if capacity.has_filters[shape] else ():
        match rule:
            case _ if rule.mark not in own or isinstance(rule, Alike):
                pass
            case Join() if counts.by_domain(rule.mark, rule.keys[0]).any():
                pass
            case Avoid() if counts.topology.domains(rule.key).are_single_nodes:
                count = 1
            case _:
                return 0
    return count
