"""Ungating pods in the order of the plan, where affinity or spread makes that order matter.

kube-scheduler judges both by the pods that are already bound. If pod B needs pod A beside it and
comes first, B fails on its nominated node, and then takes room that was planned for another job.

A gang that its scheduler binds whole is ungated all at once, when its turn comes. Its first pod
would not be bound until its last is ungated.
"""

import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import dataclass
from enum import Enum, auto

from caei.admission.model.jobs import Admission, Shape
from caei.admission.model.pod_rules import Join, Mark, PodRules
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.gangs.grouping import PodGroup
from caei.kube.cache.pod_state import State
from caei.kube.objects.pods import Pod

_BINDING_SECONDS = 20.0  # a busy kube-scheduler takes seconds to come to a pod
# For a pod that it has refused, or whose binding may wait for a volume long after the choice.
_CHOOSING_SECONDS = 2.0
# Until a claim has its volume, its other pods race to update it, and the losers lose their nodes.
_PROVISIONING_SECONDS = 60.0
_POLL_SECONDS = 0.003

# How pods use each mark. Those that use it in the same way may be bound in any order.
_Uses = dict[Mark, Hashable]
_COUNTED, _READS, _ALONE = "counted", "reads", "alone"

# Starts the writes for some pods of a job, given by position, and whether they are its first.
Release = Callable[[Admission, PodGroup, list[int], bool], Future[None]]


class _Outcome(Enum):
    PENDING = auto()
    ON_PLAN = auto()
    OFF_PLAN = auto()


@dataclass
class _Start:
    admission: Admission
    group: PodGroup
    uses: _Uses
    batches: list[list[int]]  # the first is being released, if `writes` is set
    writes: Future[None] | None = None
    written_at: float | None = None


class Sequencer:
    """Holds back each assumed pod until those that it was planned after are bound.

    If one of those leaves the plan, the pods behind it give their room back and queue again.
    """

    def __init__(self, cache: ClusterCache, release: Release) -> None:
        self._cache, self._release = cache, release
        self._starts: list[_Start] = []
        self._has_work = threading.Condition()

    def add(self, admission: Admission, group: PodGroup) -> None:
        """Take a job. Jobs must come in the order of the plan."""
        is_whole = any(pod.binding.is_whole for pod in group.pods)
        batches, in_batch, in_job = [list[int]()], _Uses(), _Uses()
        for pod in admission.order or range(len(group.pods)):
            uses = _uses(admission.job.pods[pod].pod_rules)
            if not is_whole and _clash(in_batch, uses):
                batches.append([])
                in_batch = {}
            batches[-1].append(pod)
            _merge(in_batch, uses)
            _merge(in_job, uses)
        with self._has_work:
            self._starts.append(_Start(admission, group, in_job, batches))
            self._has_work.notify()

    def clear(self) -> None:
        """Give back the room of every pod that is still held back."""
        with self._has_work:
            while self._starts:
                self._abandon(self._starts.pop())

    def step(self) -> float:
        """Release what may go now. Returns the pause before the next look."""
        with self._has_work:
            self._has_work.wait_for(lambda: self._starts)
            began, ahead, void = time.monotonic(), _Uses(), _Uses()
            for start in self._starts:
                if start.writes:
                    outcome = self._outcome(start)
                else:
                    outcome = _Outcome.OFF_PLAN if _clash(void, start.uses) else _Outcome.PENDING
                    if outcome is _Outcome.PENDING and not _clash(ahead, start.uses):
                        self._release_batch(start)
                if outcome is _Outcome.OFF_PLAN:
                    self._abandon(start)
                    _merge(void, start.uses)
                elif outcome is _Outcome.ON_PLAN:
                    del start.batches[0]
                    if start.batches:
                        self._release_batch(start)
                if start.batches:
                    _merge(ahead, start.uses)
            self._starts = [start for start in self._starts if start.batches]
        return max(_POLL_SECONDS, 4 * (time.monotonic() - began))

    def _release_batch(self, start: _Start) -> None:
        is_first, start.written_at = start.writes is None, None
        start.writes = self._release(start.admission, start.group, start.batches[0], is_first)

    def _outcome(self, start: _Start) -> _Outcome:
        if not (start.writes and start.writes.done()):
            return _Outcome.PENDING
        start.written_at = start.written_at or time.monotonic()
        waited, outcome = time.monotonic() - start.written_at, _Outcome.ON_PLAN
        for pod in start.batches[0]:
            state, node, is_refused = self._cache.whereabouts(start.group.pods[pod].uid)
            if node != start.admission.nodes[pod]:
                return _Outcome.OFF_PLAN
            patience = _patience(start.group.pods[pod], start.admission.job.pods[pod], is_refused)
            if state is not State.BOUND and waited < patience:
                outcome = _Outcome.PENDING
        return outcome

    def _abandon(self, start: _Start) -> None:
        held_back = start.batches[1:] if start.writes else start.batches
        if pods := [start.group.pods[pod] for batch in held_back for pod in batch]:
            self._cache.forget(pods, {}, time.monotonic())
        start.batches = []


def _patience(pod: Pod, shape: Shape, is_refused: bool) -> float:
    if any(isinstance(rule, Join) and rule.binds_claim for rule in shape.pod_rules.filters):
        return _PROVISIONING_SECONDS
    may_be_slow = is_refused or pod.declared.claims or pod.declared.ephemeral
    return _CHOOSING_SECONDS if may_be_slow else _BINDING_SECONDS


def _uses(pod_rules: PodRules) -> _Uses:
    uses: _Uses = {mark: _COUNTED for mark in pod_rules.marks if mark.is_ordered}
    for rule in (rule for rule in pod_rules.filters if rule.mark.is_ordered):
        if rule.mark not in pod_rules.marks:
            uses[rule.mark] = _READS
        elif isinstance(rule, Join) and not rule.binds_claim:
            uses[rule.mark] = rule.keys  # whichever comes first makes the domain right for all
        else:
            uses[rule.mark] = _ALONE
    return uses


def _clash(earlier: _Uses, later: _Uses) -> bool:
    return any(m in earlier and (use == _ALONE or use != earlier[m]) for m, use in later.items())


def _merge(into: _Uses, uses: _Uses) -> None:
    for mark, use in uses.items():
        into[mark] = use if into.get(mark, use) == use else _ALONE
