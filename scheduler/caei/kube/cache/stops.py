"""Which running jobs may be stopped, and which Jobs have been."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from msgspec.structs import replace

from caei.admission.model.holds import MAX_GRACE_SECONDS
from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS, RunningJob
from caei.admission.model.preemption import MAX_STOPS, Victim
from caei.kube.cache.pod_state import PodState
from caei.kube.cache.table import Table, count, discard
from caei.kube.objects.admitted import JobChoices
from caei.kube.objects.namespaces import Namespace
from caei.kube.objects.placement.sizes import size_of
from caei.kube.objects.pods import Pod
from caei.kube.objects.preemption import Budget, StoppableJob, Suspension, budget_record

_SYSTEM_PRIORITY = 2_000_000_000
# Pods that a Job creates this soon after it is resumed are the ones that were stopped.
_RETURN_SECONDS = 300.0
_MAX_REQUIREMENTS = 64  # of the disruption budgets that could be over one pod

_Label = tuple[str, str] | None


class Stop(NamedTuple):
    """One Job that is to be suspended, and the victim that it is all or a part of."""

    job: StoppableJob
    suspension: Suspension
    victim: Victim
    pods: Sequence[Pod]


class StopIndex:
    """The Jobs, disruption budgets and suspensions, the assumed ones included.

    Unless preemption is on, it keeps only the Jobs that have been stopped.
    """

    def __init__(
        self,
        is_on: bool,
        namespaces: Mapping[str, Namespace],
        on_change: Callable[[str], None],
    ) -> None:
        """`on_change` is given the namespace or the key of the Job whose pods are concerned."""
        self.is_on, self._namespaces = is_on, namespaces
        self._on_change = on_change
        self.jobs: dict[str, StoppableJob] = {}  # by UID
        self.budgets = Table(budget_record, self._budget_changed, self._all_changed)
        self.has_kueue = True  # until the cluster is known to lack it
        self._budgets_in: dict[tuple[str, _Label], set[str]] = {}  # by namespace and anchor
        self._assumed: dict[str, Suspension] = {}  # by the Job's UID
        self._suspended: set[str] = set()
        self._refused: set[str] = set()
        self._pods, self._started = Counter[str](), Counter[str]()  # by the Job's key

    def set_job(self, uid: str, job: StoppableJob | None) -> None:
        """Record a Job, or with None that it is gone."""
        job = job if job and (self.is_on or job.suspension or job.history) else None
        before = self.jobs.pop(uid, None)
        if job:
            self.jobs[uid] = job
        (self._suspended.add if job and job.suspension else self._suspended.discard)(uid)
        # A relist may show it only once it has been resumed again.
        if job is None or job.suspension or (before and before.history != job.history):
            self._assumed.pop(uid, None)
        if job is None:
            self._refused.discard(uid)
        if before != job and (either := job or before):
            self._on_change(either.key)

    def count(self, entry: PodState, sign: int) -> None:
        """Count a pod under its Job, or with a sign of -1 undo that."""
        if key := entry.pod.job:
            for counts in (self._pods, self._started)[: 1 + (not entry.pod.gates)]:
                count(counts, key, sign)

    def has_gated_pods(self, key: str) -> bool:
        """Whether any pod of the Job with this key is gated."""
        return self._pods[key] > self._started[key]

    def could_stop(self, pods: Sequence[Pod]) -> bool:
        """Whether a waiting job could be stopped once it runs. A disruption budget rules it out."""
        owners, grace = self.owners(pods), max(pod.grace for pod in pods)
        return (
            self.budgets.is_known
            and not self._objection(pods, owners, is_waiting=True)
            and max(job.stops for job in owners) < MAX_STOPS
            and grace <= MAX_GRACE_SECONDS
            and not any(key for pod in pods for key in self._budgets_over(pod))
        )

    def assume(self, suspension: Suspension) -> None:
        self._assumed[suspension.uid] = suspension
        self._on_change(self.jobs[suspension.uid].key)

    def forget(self, uid: str, was_refused: bool) -> None:
        """A suspension was not written. A Job that refuses one is not chosen again."""
        self._assumed.pop(uid, None)
        if job := self.jobs.get(uid):
            self._refused.update([uid] * was_refused)
            self._on_change(job.key)

    def owners(self, pods: Sequence[Pod]) -> list[StoppableJob]:
        """The Jobs of some pods; none unless each has one."""
        found = [self._job(key) for key in sorted({pod.job for pod in pods})]
        return list(filter(None, found)) if all(found) else []

    def age_of(self, pod: Pod) -> float:
        """When a pod's job first queued: earlier, if it replaces one that we stopped."""
        job = self._job(pod.job) if self.jobs and pod.job else None
        if (
            job
            and job.history
            and pod.created <= (job.history.resumed or math.inf) + _RETURN_SECONDS
        ):
            return min(pod.created, max(job.history.queued, job.created))
        return pod.created

    def described(self, job: RunningJob, pods: Sequence[Pod]) -> RunningJob:
        """A running job with all that preemption reads."""
        owners, namespace = self.owners(pods), self._namespaces.get(pods[0].namespace)
        default = (namespace and namespace.checkpoint_interval) or math.inf
        is_ready = self.budgets.is_known and all(pod.bound_to for pod in pods)
        suspension = next(filter(None, map(self._suspension, owners)), None)
        gone_by = suspension.gone_by if suspension else None
        if all(pod.deleted_by for pod in pods) and not suspension:
            gone_by = max(pod.deleted_by or 0 for pod in pods) + TERMINATION_MARGIN_SECONDS
        return replace(
            job,
            priority=max(pod.priority for pod in pods),
            created=min(map(self.age_of, pods)),
            is_preemptible=is_ready and not self._objection(pods, owners),
            stops=max((each.stops for each in owners), default=0),
            checkpoint_interval=max(pod.checkpoint_interval or default for pod in pods),
            grace=max(pod.grace for pod in pods),
            budgets=tuple(key for pod in pods for key in self._budgets_over(pod)),
            gone_by=gone_by,
            stopped_for=suspension.winner if suspension else "",
        )

    def exemption(self, job: RunningJob, pods: Sequence[Pod]) -> str:
        """Why a job that has been `described` could not be stopped now, if it could not."""
        budgets = Counter(job.budgets).items()
        causes = {
            "a disruption budget forbids it": any(
                self.budgets.records[b].allowed < n for b, n in budgets
            ),
            "its grace period is too long": job.grace > MAX_GRACE_SECONDS,
            f"it has been stopped {MAX_STOPS} times": job.stops >= MAX_STOPS,
        }
        found = (cause for cause, holds in causes.items() if holds)
        return self._objection(pods, self.owners(pods)) or next(found, "")

    def set_kueue(self, is_installed: bool) -> None:
        if is_installed != self.has_kueue:
            self.has_kueue = is_installed
            self._all_changed()

    def choices_of(self, pod: Pod) -> JobChoices | None:
        """Those of a pod's Job, if that is known."""
        job = self._job(pod.job) if pod.job else None
        return job.choices if job else None

    def disruptions(self, terminating: Mapping[str, RunningJob]) -> dict[str, int]:
        """What each budget allows. Its status may not yet count the pods that we are stopping."""
        pending = Counter(
            key for job in terminating.values() if job.stopped_for for key in job.budgets
        )
        return {key: each.allowed - pending[key] for key, each in self.budgets.records.items()}

    def suspended(self) -> list[tuple[StoppableJob, bool]]:
        """The Jobs that we are to resume, and whether it is time: a gang's go together."""
        jobs = [(job, job.suspension) for job in map(self.jobs.__getitem__, self._suspended)]
        busy = {
            (j.namespace, s.victim) for j, s in jobs if s and self._pods[j.key] and j.is_suspended
        }
        return [
            (j, not j.is_suspended or (j.namespace, s.victim) not in busy) for j, s in jobs if s
        ]

    def _job(self, key: str) -> StoppableJob | None:
        job = self.jobs.get(key.partition("/")[2])
        return job if job and job.key == key else None

    def _suspension(self, job: StoppableJob) -> Suspension | None:
        return (job.suspension if job.is_suspended else None) or self._assumed.get(job.uid)

    def _objection(
        self, pods: Sequence[Pod], owners: list[StoppableJob], is_waiting: bool = False
    ) -> str:
        """Why some pods are never to be stopped, if they are not."""
        namespace = self._namespaces.get(pods[0].namespace)
        if not (namespace and namespace.is_preemptible):
            return "its namespace has opted out"
        started = sum(self._started[job.key] for job in owners)
        causes = {
            "no Job would create its pods again": not owners,
            "it is a driver or a service": any(pod.is_permanent for pod in pods),
            "it has a system priority": any(pod.priority >= _SYSTEM_PRIORITY for pod in pods),
            "a pod of it is terminating": any(pod.is_terminating for pod in pods),
            # Stopping it may free none.
            "it shares a device claim": any(pod.devices.is_shared for pod in pods),
            # Suspending stops every pod of a Job, so all of them must be here.
            "its Job has other pods": started != len(pods) and not is_waiting,
            "its pods would come back ungated": not (
                namespace.is_managed or all(j.has_gate for j in owners)
            ),
            "its Job is suspended": any(job.is_suspended or job.suspension for job in owners),
            "its Job refused to be suspended": any(job.uid in self._refused for job in owners),
            "its namespace has too many disruption budgets": any(
                self._budgets_near(pod) is None for pod in pods
            ),
        }
        if cause := next((cause for cause, holds in causes.items() if holds), ""):
            return cause
        for job in owners:
            choices = {pod.job_choices for pod in pods if pod.job == job.key}
            if cause := min(job.exemption(each, self.has_kueue) for each in choices):
                return cause
        return ""

    def _budgets_near(self, pod: Pod) -> list[str] | None:
        """The budgets that could be over a pod; None if they are too many to read."""
        sets = [
            self._budgets_in.get((pod.namespace, label), ()) for label in (None, *pod.first_labels)
        ]
        if sum(map(len, sets)) > _MAX_REQUIREMENTS:
            return None
        keys = sorted(chain(*sets))
        size = sum(size_of(self.budgets.records[key].selector or ()) for key in keys)
        return keys if size <= _MAX_REQUIREMENTS else None

    def _budgets_over(self, pod: Pod) -> Iterator[str]:
        """Those that select it now, and would have at its admission."""
        for key in self._budgets_near(pod) or () if self._budgets_in else ():
            selector, now, then = (
                self.budgets.records[key].selector,
                dict(pod.labels),
                dict(pod.first_labels),
            )
            if selector is not None and all(r.matches(now) and r.matches(then) for r in selector):
                yield key

    def _budget_changed(self, key: str, before: Budget | None, after: Budget | None) -> None:
        namespace = key.partition("/")[0]
        if before:
            discard(self._budgets_in, (namespace, _anchor(before)), key)
        if after:
            self._budgets_in.setdefault((namespace, _anchor(after)), set()).add(key)
        has_same_pods = before and after and before.selector == after.selector
        self._on_change("" if has_same_pods else namespace)

    def _all_changed(self) -> None:
        for namespace in self._namespaces:
            self._on_change(namespace)


def _anchor(budget: Budget) -> _Label:
    """A label that each pod under a budget has, if there is one."""
    required = (each for each in budget.selector or () if each.operator == "In")
    return next(((each.key, each.values[0]) for each in required if len(each.values) == 1), None)
