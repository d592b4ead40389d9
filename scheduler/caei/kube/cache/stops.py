"""Which running jobs may be stopped, and which have been."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from statistics import fmean
from typing import NamedTuple

from msgspec.structs import replace

from caei.admission.model.holds import MAX_GRACE_SECONDS
from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS, RunningJob
from caei.admission.model.preemption import MAX_STOPS, Preemption, Victim
from caei.kube.cache.job_tree import JobTree
from caei.kube.cache.pod_state import PodState
from caei.kube.cache.removal_order import in_removal_order, removals
from caei.kube.cache.table import Table, count, discard
from caei.kube.objects.admitted import JobChoices
from caei.kube.objects.namespaces import Namespace
from caei.kube.objects.operators.adapter import OTHERS_RUN_IT, PARTLY_DONE
from caei.kube.objects.placement.sizes import size_of
from caei.kube.objects.pods import Pod
from caei.kube.objects.preemption import JOB, Budget, StoppableJob, budget_record
from caei.kube.objects.stops import History, Setback, Suspension

PART = " "  # in the key of an independent pod, between its Job's key and its UID
_BUDGET_FORBIDS = "a disruption budget forbids it"
REFUSED = "its Job refused to be suspended"
_NO_JOB = "no Job would create its pods again"
_SYSTEM_PRIORITY = 2_000_000_000
# Pods that a Job creates this soon after it is resumed are the ones that were stopped.
_RETURN_SECONDS = 300.0
_MAX_REQUIREMENTS = 64  # of the disruption budgets that could be over one pod

_Label = tuple[str, str] | None


class Stop(NamedTuple):
    """One job that is to be suspended or shrunk, and the victim that it is all or a part of."""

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
        stops_all: bool,
        namespaces: Mapping[str, Namespace],
        on_change: Callable[[str], None],
    ) -> None:
        """`on_change` is given the namespace or the key of the job whose pods are concerned.

        With `stops_all`, operators' jobs are stopped too, and Jobs give back single pods.
        """
        self.is_on, self._stops_all = is_on, is_on and stops_all
        self._namespaces, self._on_change = namespaces, on_change
        self.tree = JobTree()
        self.budgets = Table(budget_record, self._budget_changed, self._all_changed)
        self.has_kueue = True  # until the cluster is known to lack it
        self._budgets_in: dict[tuple[str, _Label], set[str]] = {}  # by namespace and anchor
        self._assumed: dict[str, Suspension] = {}  # by the Job's UID
        self._suspended: set[str] = set()
        self._refused: set[str] = set()
        self._deleted: set[str] = set()  # the keys of jobs that are kept for their pods' sake
        self._pods, self._started = Counter[str](), Counter[str]()  # by the Job's key

    def set_job(self, uid: str, job: StoppableJob | None) -> bool:
        """Record a job, or with None that it is gone. True if its pods' history has changed."""
        is_read = job and (self.is_on if job.api is JOB else self._stops_all)
        job = job if job and (is_read or job.suspension or job.history) else None
        if (before := self.tree.jobs.get(uid)) == job or not (either := job or before):
            return False
        if job is None and self._links_stopped_pods(either):
            self._deleted.add(either.key)
            return False
        history = self._history(either.key)
        self.tree.put(job) if job else self.tree.drop(uid)
        (self._suspended.add if job and job.suspension else self._suspended.discard)(uid)
        if uid in self._assumed and _has_landed(self._assumed[uid], before, job):
            del self._assumed[uid]
        if job is None:
            self._refused.discard(uid)
        self._changed(either)
        return history != self._history(either.key)

    def count(self, entry: PodState, sign: int) -> None:
        """Count a pod under its controller, or with a sign of -1 undo that."""
        if key := entry.pod.parent:
            for counts in (self._pods, self._started)[: 1 + (not entry.pod.gates)]:
                count(counts, key, sign)

    def forget_deleted(self, key: str) -> None:
        """Drop a job that has been deleted, once no pod names it."""
        if key in self._deleted and not self._pods[key]:
            self._deleted.remove(key)
            self.set_job(key.partition("/")[2], None)

    def has_gated_pods(self, key: str) -> bool:
        """Whether any pod of the controller with this key is gated."""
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
        self._changed(self.tree.jobs[suspension.uid])

    def has_landed(self, stop: Stop) -> bool:
        """Whether the watch has shown this stop, and not only an earlier one of the same Job."""
        job = self.tree.jobs.get(stop.job.uid, stop.job)
        now, then = (each.history.count if each.history else 0 for each in (job, stop.job))
        return now > then and _has_landed(stop.suspension, stop.job, job)

    def forget(self, uid: str, was_refused: bool) -> None:
        """A suspension was not written. A job that refuses one is not chosen again."""
        self._assumed.pop(uid, None)
        if job := self.tree.jobs.get(uid):
            self._refused.update([uid] * was_refused)
            self._changed(job)

    def stops_of(
        self, preemption: Preemption, pods_of: Callable[[str], Sequence[Pod]]
    ) -> list[Stop]:
        """What to write for a preemption. The pods that one Job gives back are one stop."""
        stops, parts = list[Stop](), defaultdict[str, list[Victim]](list)
        winner, deadline = preemption.job.key, preemption.deadline
        for victim in preemption.victims:
            if removal := victim.job.removal:
                parts[removal.job].append(victim)
                continue
            for job in self.owners(pods := pods_of(victim.job.key)):
                stops.append(
                    Stop(job, Suspension(job.uid, winner, victim.job.key, deadline), victim, pods)
                )
        for key, victims in parts.items():
            (job,) = self.owners(every := pods_of(key))
            uids = {victim.job.key.partition(PART)[2] for victim in victims}
            running = sum(not pod.is_terminating for pod in every)
            earlier = self._suspension(job)
            keeps = min(running, earlier.keeps or 0) if earlier else running
            suspension = Suspension(job.uid, winner, key, deadline, keeps - len(victims))
            stops.append(
                Stop(job, suspension, _joined(victims), [p for p in every if p.uid in uids])
            )
        return stops

    def owners(self, pods: Sequence[Pod]) -> list[StoppableJob]:
        """The jobs to suspend for some pods; none unless each has one."""
        found = [self.tree.top(key) for key in sorted({pod.parent for pod in pods})]
        return list({job.uid: job for job in found if job}.values()) if all(found) else []

    def age_of(self, pod: Pod) -> float:
        """When a pod's job first queued: earlier, if it replaces one that we stopped."""
        job = self.tree.top(pod.parent)
        if (
            job
            and job.history
            and pod.created <= (job.history.resumed or math.inf) + _RETURN_SECONDS
        ):
            return min(pod.created, max(job.history.queued, job.created))
        return pod.created

    def setback_of(self, pod: Pod) -> Setback | None:
        """The last time that its job did not become ready, if there was one."""
        history = self._history(pod.parent)
        return history.not_ready if history else None

    def parts(self, job: RunningJob, pods: Sequence[Pod]) -> list[RunningJob]:
        """What preemption chooses among: a running job, or else each of its independent pods."""
        whole = self._described(job, pods)
        if (owner := self._divisible(pods)) is None:
            return [whole]
        suspension = self._suspension(owner)
        live = in_removal_order([pod for pod in pods if not pod.is_terminating])
        keeps = suspension.keeps if suspension else None
        staying = live if keeps is None else live[max(0, len(live) - keeps) :]
        order = removals(staying, has_others=self._pods[owner.key] > len(pods))
        removal_of = {pod.uid: each for pod, each in zip(staying, order, strict=True)}
        parts = []
        for number, pod in enumerate(pods):
            its, stop = slice(number, number + 1), None if pod.uid in removal_of else suspension
            part = replace(whole, pods=job.pods[its], nodes=job.nodes[its], ends=job.ends[its])
            parts.append(
                replace(
                    part,
                    key=f"{job.key}{PART}{pod.uid}",
                    started=pod.started,
                    is_preemptible=whole.is_preemptible and pod.uid in removal_of,
                    budgets=tuple(self._budgets_over(pod)),
                    gone_by=_gone_by([pod], stop),
                    stopped_for=stop.winner if stop else "",
                    removal=removal_of.get(pod.uid),
                )
            )
        return parts

    def obstacle(self, pods: Sequence[Pod]) -> str:
        """Why an admitted gang is not to be stopped for failing to become ready, if it is not."""
        if not self.is_on:
            return "preemption is off"
        if not self.budgets.is_known:
            return "the disruption budgets cannot be read"
        budgets = Counter(
            key for pod in pods if pod.health.is_ready for key in self._budgets_over(pod)
        )
        if any(self.budgets.records[key].allowed < n for key, n in budgets.items()):
            return _BUDGET_FORBIDS
        cause = self._objection(pods, self.owners(pods), has_timed_out=True)
        if cause in (_NO_JOB, OTHERS_RUN_IT) and not self._stops_all and pods[0].parent:
            return "preemptionScope allows only plain Jobs to be stopped"
        return cause

    def _described(self, job: RunningJob, pods: Sequence[Pod]) -> RunningJob:
        """A running job with all that preemption reads."""
        owners, namespace = self.owners(pods), self._namespaces.get(pods[0].namespace)
        default = (namespace and namespace.checkpoint_interval) or math.inf
        is_ready = self.budgets.is_known and all(pod.bound_to for pod in pods)
        suspension = next(filter(None, map(self._suspension, owners)), None)
        return replace(
            job,
            priority=max(pod.priority for pod in pods),
            created=min(map(self.age_of, pods)),
            is_preemptible=is_ready and not self._objection(pods, owners),
            stops=max((each.stops for each in owners), default=0),
            checkpoint_interval=max(pod.checkpoint_interval or default for pod in pods),
            grace=max(pod.grace for pod in pods),
            budgets=tuple(key for pod in pods for key in self._budgets_over(pod)),
            gone_by=_gone_by(pods, suspension),
            stopped_for=suspension.winner if suspension else "",
        )

    def exemption(self, job: RunningJob, pods: Sequence[Pod]) -> str:
        """Why one of the `parts` of some pods could not be stopped now, if it could not."""
        budgets = Counter(job.budgets).items()
        causes = {
            _BUDGET_FORBIDS: any(self.budgets.records[b].allowed < n for b, n in budgets),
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
        """Those of the job that would be suspended for this pod, if it is known."""
        return job.choices if (job := self.tree.top(pod.parent)) else None

    def disruptions(self, terminating: Mapping[str, RunningJob]) -> dict[str, int]:
        """What each budget allows. Its status may not yet count the pods that we are stopping."""
        pending = Counter(
            key for job in terminating.values() if job.stopped_for for key in job.budgets
        )
        return {key: each.allowed - pending[key] for key, each in self.budgets.records.items()}

    def suspended(self, now: float) -> list[tuple[StoppableJob, bool]]:
        """The jobs that we are to resume, and whether it is time: a gang's go together."""
        jobs = [(job, job.suspension) for job in map(self.tree.jobs.__getitem__, self._suspended)]
        busy = {(j.namespace, s.victim) for j, s in jobs if s and self._is_stopping(j, now)}
        return [
            (j, not j.is_stopped_by_us or (j.namespace, s.victim) not in busy) for j, s in jobs if s
        ]

    def _is_stopping(self, job: StoppableJob, now: float) -> bool:
        if (note := job.suspension) and note.keeps is not None and note.gone_by <= now:
            return job.uid in self._assumed  # a pod that is stuck must not keep its Job small
        pods = sum(self._pods[key] for key in self.tree.family(job.key))
        return job.is_stopping(pods) or job.uid in self._assumed

    def _links_stopped_pods(self, job: StoppableJob) -> bool:
        """KubeRay stops a job by deleting its cluster, whose pods go only afterwards."""
        top = self.tree.top(job.parent)
        return bool(top and self._suspension(top) and self._pods[job.key])

    def _history(self, key: str) -> History | None:
        return top.history if (top := self.tree.top(key)) else None

    def _changed(self, job: StoppableJob) -> None:
        for key in self.tree.family(job.key):
            self._on_change(key)
        if job.parent:  # the pods of its siblings are stopped with its own
            self._on_change(job.parent)

    def _suspension(self, job: StoppableJob) -> Suspension | None:
        return self._assumed.get(job.uid) or (job.suspension if job.is_stopped_by_us else None)

    def _divisible(self, pods: Sequence[Pod]) -> StoppableJob | None:
        """The Job of these pods, if it can give back some and keep the rest."""
        job = self.tree.top(pods[0].job) if self._stops_all and not pods[0].gang else None
        if job is None or job.parallelism is None or job.is_suspended:
            return None
        if suspension := self._suspension(job):
            return None if suspension.keeps is None else job
        return job if job.parallelism > 1 else None

    def _objection(
        self,
        pods: Sequence[Pod],
        owners: list[StoppableJob],
        is_waiting: bool = False,
        has_timed_out: bool = False,
    ) -> str:
        """Why some pods are never to be stopped, if they are not."""
        namespace = self._namespaces.get(pods[0].namespace)
        if not (namespace and namespace.is_preemptible):
            return "its namespace has opted out"
        started = sum(self._started[key] for job in owners for key in self.tree.family(job.key))
        chains = {key: self.tree.chain(key) for key in {pod.parent for pod in pods}}
        is_whole = self._divisible(pods) is None
        causes = {
            _NO_JOB: not owners,
            OTHERS_RUN_IT: not self._stops_all and any(job.api is not JOB for job in owners),
            "it is a driver or a service": any(pod.is_permanent for pod in pods),
            "it has a system priority": any(pod.priority >= _SYSTEM_PRIORITY for pod in pods),
            "a pod of it is terminating": is_whole
            and not has_timed_out
            and any(pod.is_terminating for pod in pods),
            # Stopping it may free none.
            "it shares a device claim": any(pod.devices.is_shared for pod in pods),
            # Suspending stops every pod of a Job, so all of them must be here.
            "its Job has other pods": started != len(pods) and not is_waiting,
            "its pods would come back ungated": not (
                namespace.is_managed or all(its and its[0].has_gate for its in chains.values())
            ),
            "its Job is suspended": is_whole
            and any(job.is_suspended or job.suspension for job in owners),
            REFUSED: any(job.uid in self._refused for job in owners),
            PARTLY_DONE: bool(pods[0].gang) and any(job.has_successes for job in owners),
            "its namespace has too many disruption budgets": any(
                self._budgets_near(pod) is None for pod in pods
            ),
        }
        if cause := next((cause for cause, holds in causes.items() if holds), ""):
            return cause
        choices = defaultdict[str, set[JobChoices | None]](set)
        for pod in pods:
            choices[chains[pod.parent][-1].uid].add(pod.job_choices)
        found = (min(j.exemption(each, self.has_kueue) for each in choices[j.uid]) for j in owners)
        # An operator suspends the Jobs and JobSets that it has made, so those must survive it too.
        jobs = (its[0].obstacle for its in chains.values() if its[0].api is JOB)
        sets = (each.own_exemption(each.choices) for its in chains.values() for each in its[1:-1])
        return next(filter(None, chain(found, jobs, sets)), "")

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


def _joined(parts: Sequence[Victim]) -> Victim:
    """Several pods of one Job as one victim, which loses as much work as they do together."""
    jobs = [each.job for each in parts]
    pods, nodes = tuple(job.pods[0] for job in jobs), tuple(job.nodes[0] for job in jobs)
    job = replace(jobs[0], pods=pods, nodes=nodes, started=fmean(job.started or 0 for job in jobs))
    return Victim(job, parts[0].ground, sum(each.cost for each in parts))


def _gone_by(pods: Sequence[Pod], suspension: Suspension | None) -> float | None:
    if suspension:
        return suspension.gone_by
    if all(pod.deleted_by for pod in pods):
        return max(pod.deleted_by or 0 for pod in pods) + TERMINATION_MARGIN_SECONDS
    return None


def _has_landed(assumed: Suspension, before: StoppableJob | None, job: StoppableJob | None) -> bool:
    if job and job.suspension:
        return (job.suspension.keeps or 0) <= (assumed.keeps or 0)
    # A relist may show it only once it has been resumed again.
    return job is None or before is None or before.history != job.history


def _anchor(budget: Budget) -> _Label:
    """A label that each pod under a budget has, if there is one."""
    required = (each for each in budget.selector or () if each.operator == "In")
    return next(((each.key, each.values[0]) for each in required if len(each.values) == 1), None)
