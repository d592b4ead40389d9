"""Admitted pods whose planned node can no longer take them.

kube-scheduler will bind such a pod wherever it finds room. So that room has to be kept for it,
before anything is sold.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from caei.admission.model.holds import Cause, Hold
from caei.admission.model.jobs import Job, Shape
from caei.admission.model.memory import Cache
from caei.admission.model.nodes import NodeSet
from caei.admission.model.pod_rules import Attach, Avoid, Mark, Rule
from caei.admission.model.usage import Usage
from caei.admission.placement.assign import assign
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.counts import Counts
from caei.admission.placement.filters import allowed_by
from caei.admission.placement.plans import pack
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import Indices


class PlannedPod(NamedTuple):
    """A pod that holds room on a node, and is not yet bound."""

    uid: str
    shape: Shape
    node: str
    is_permanent: bool
    is_ungated: bool
    was_refused: bool  # by kube-scheduler
    ends_by: float = math.inf
    may_evict: bool = False  # fillers

    @property
    def rules_to_check(self) -> list[Rule]:
        """Other rules can seem broken only because pods that come after it are counted too."""
        filters = self.shape.pod_rules.filters if self.is_ungated else ()
        return [rule for rule in filters if self.was_refused or isinstance(rule, Avoid | Attach)]


def take_off_misplaced(
    node_set: NodeSet, usage: Usage, pods: Sequence[PlannedPod]
) -> list[PlannedPod]:
    """Remove from `usage` the pods that have to go elsewhere, and return them.

    Where only some of a node's pods have to, those that kube-scheduler has refused go first.
    """
    misplaced, counts = [], Counts(node_set.topology, dict(usage.marks))
    at_first = cache(counts.copy().by_domain)
    for pod in sorted(pods, key=lambda pod: (not pod.was_refused, pod.uid)):
        if not (_has_its_room(node_set, usage, pod) and _keeps_its_rules(counts, at_first, pod)):
            usage.occupy(pod.node, pod.shape, -1, pod.is_permanent, pod.ends_by)
            _take_off(counts, pod, pod.shape.pod_rules.marks)
            misplaced.append(pod)
    return misplaced


def move_misplaced(
    node_set: NodeSet, usage: Usage, pods: Sequence[PlannedPod]
) -> tuple[set[str], list[Hold]]:
    """Count each misplaced pod, in `usage`, on a node that can take it, if any. Returns the UIDs.

    It also returns holds, which keep a pod's planned place until kube-scheduler refuses it: what
    rules that out may pass, as the selected node of a shared claim does once the volume exists.
    """
    holds = []
    if misplaced := take_off_misplaced(node_set, usage, pods):
        jobs = [Job(pod.uid, (pod.shape,), arrival=n) for n, pod in enumerate(misplaced)]
        capacity, order = FreeCapacity(Queue(jobs, node_set, Cache()), usage), np.arange(len(jobs))
        assignments = assign(capacity, order, pack(capacity, order))
        for number, pod in enumerate(misplaced):
            node = node_set.names(assignments[number])[0] if number in assignments else pod.node
            usage.occupy(node, pod.shape, +1, pod.is_permanent, pod.ends_by)
            if node != pod.node and not pod.was_refused:
                holds.append(Hold(f"plan of {pod.uid}", Cause.ABSENCE, (pod.shape,), (pod.node,)))
    return {pod.uid for pod in misplaced}, holds


def _has_its_room(node_set: NodeSet, usage: Usage, pod: PlannedPod) -> bool:
    node = node_set.index.get(pod.node)
    if node is None or not node_set.eligible(pod.shape.constraints)[node]:
        return False
    used, allocatable = usage.used.get(pod.node, {}), node_set.nodes[node].allocatable
    evicted = usage.fillers.get(pod.node, {}) if pod.may_evict else {}
    return all(
        used.get(g, 0) - evicted.get(g, 0) <= allocatable.get(g, 0) for g in pod.shape.demand
    )


def _keeps_its_rules(
    counts: Counts, at_first: Callable[[Mark, str], Indices], pod: PlannedPod
) -> bool:
    if not (rules := pod.rules_to_check):
        return True
    node, marks = counts.topology.index[pod.node], set(pod.shape.pod_rules.marks)
    domain_of = cache(lambda key: counts.topology.domains(key).of.item(node))

    def is_alone(rule: Rule) -> bool:
        """Whether no other pod in its domain has the mark. That settles most rules quickly."""
        if not isinstance(rule, Avoid):
            return False
        return bool(at_first(rule.mark, rule.key).item(domain_of(rule.key)) <= (rule.mark in marks))

    if not (rules := [rule for rule in rules if not is_alone(rule)]):
        return True
    others, read = counts.copy(), {rule.mark for rule in rules}
    _take_off(others, pod, (m for m in pod.shape.pod_rules.marks if m in read or m.volume))
    return all(allowed_by(rule, others)[node] for rule in rules)


def _take_off(counts: Counts, pod: PlannedPod, marks: Iterable[Mark]) -> None:
    if (node := counts.topology.index.get(pod.node)) is not None:
        for mark in marks:
            counts.add(mark, np.array([node]), -1)
