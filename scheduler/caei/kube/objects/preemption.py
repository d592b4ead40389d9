"""Records of Jobs and disruption budgets, with the fields that decide if a job may be stopped."""

import math
from contextlib import suppress
from functools import lru_cache
from typing import Any

from msgspec import Struct

from caei.errors import InputError
from caei.kube import names
from caei.kube.client.resources import JOBS, Named, Object
from caei.kube.objects import schema
from caei.kube.objects.admitted import JobChoices
from caei.kube.objects.gangs import gang_of, topology_of
from caei.kube.objects.jobs import template_pod
from caei.kube.objects.operators import OWNER_KINDS
from caei.kube.objects.operators.adapter import (
    ENDING,
    OTHERS_RUN_IT,
    PARTLY_DONE,
    Declaration,
    OwnerKind,
    StopTerms,
)
from caei.kube.objects.selectors import Selector
from caei.kube.objects.sharing import shared
from caei.kube.objects.stops import History, Suspension, read_note
from caei.quantity import parse_duration

KUEUE_GROUP = "kueue.x-k8s.io"
_MAX_DEADLINE_SECONDS = 30 * 24 * 3600  # a job does not queue for so long


class StoppableJob(Struct, frozen=True, gc=False):
    """A Job, or an operator's job, as far as stopping and resuming it goes."""

    api: OwnerKind
    namespace: str
    name: str
    uid: str
    parent: str  # the `key` of the object that controls it
    created: float
    is_suspended: bool
    has_stopped: bool  # its controller has seen a suspension through
    obstacle: str  # why it is never to be stopped, whatever its `choices`
    suspension: Suspension | None
    history: History | None
    choices: JobChoices
    has_gate: bool  # its pods come back gated even in a namespace that is not managed
    parallelism: int | None = None  # of a Job whose template makes independent pods
    has_successes: bool = False

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    @property
    def stops(self) -> int:
        return self.history.stops if self.history else 0

    @property
    def is_stopped_by_us(self) -> bool:
        """Whether our suspension is still in force."""
        if self.suspension and self.suspension.keeps is not None:
            return self.parallelism == self.suspension.keeps
        return bool(self.suspension and self.is_suspended)

    def is_stopping(self, pods: int) -> bool:
        """Whether it is too early to resume it, while it has so many pods."""
        keeps = (self.suspension.keeps or 0) if self.suspension else 0
        return self.is_stopped_by_us and (pods > keeps or not self.has_stopped)

    def exemption(self, admitted_with: JobChoices | None, has_kueue: bool) -> str:
        """Why the job is never to be stopped, in words; empty if it may be.

        A deadline, an owner or a Kueue queue counts only if its pods were admitted with it.
        """
        now, then = self.choices, admitted_with or self.choices
        if (now.has_owner and then.has_owner) or (has_kueue and now.has_queue and then.has_queue):
            return OTHERS_RUN_IT
        return self.own_exemption(then)

    def own_exemption(self, then: JobChoices) -> str:
        """Like `exemption`, but leaving aside whether another controller runs the job."""
        if (self.choices.deadline or math.inf) <= (then.deadline or 0) <= _MAX_DEADLINE_SECONDS:
            return "its deadline would run while it queues"
        return self.obstacle

    @property
    def key(self) -> str:
        """NAMESPACE/UID. The UID alone would let a pod claim a Job in another namespace."""
        return f"{self.namespace}/{self.uid}"


class Budget(Struct, frozen=True):
    """A PodDisruptionBudget."""

    selector: Selector | None  # None for no pod
    allowed: int


def _job_terms(job: schema.Job) -> StopTerms:
    spec, status = job.spec, job.status
    causes = {
        ENDING: any(c.status == "True" and c.type != "Suspended" for c in status.conditions),
        OTHERS_RUN_IT: spec.managed_by != schema.JobSpec().managed_by,
        # A process that is told to stop can exit with any code.
        "a killed pod could fail it": any(
            rule.action == "FailJob" for rule in spec.pod_failure_policy.rules
        ),
        "it would be marked complete": spec.completions is None and status.succeeded > 0,
        PARTLY_DONE: status.succeeded > 0 and _is_gang(job),
    }
    obstacle = next((cause for cause, holds in causes.items() if holds), "")
    has_gate = Named(names.GATE) in spec.template.spec.scheduling_gates
    return StopTerms(spec.suspend, True, obstacle, spec.active_deadline_seconds, has_gate)


JOB = OwnerKind("Job", JOBS, schema.Job, lambda _: Declaration(()), _job_terms)
STOPPABLE_KINDS = (JOB, *(each for each in OWNER_KINDS.values() if each.stop_terms))


def stoppable_record(job: Object, api: OwnerKind = JOB) -> StoppableJob:
    assert api.stop_terms is not None
    meta, terms, owner = job.metadata, api.stop_terms(job), job.metadata.owner
    has_queue = f"{KUEUE_GROUP}/queue-name" in meta.labels
    return StoppableJob(
        api,
        meta.namespace,
        meta.name,
        meta.uid,
        f"{meta.namespace}/{owner.uid}" if owner.controller else "",
        meta.creation_timestamp.timestamp() if meta.creation_timestamp else 0.0,
        terms.is_suspended,
        terms.has_stopped,
        ENDING if meta.deletion_timestamp else terms.obstacle,
        read_note(meta, names.SUSPENDED_FOR, Suspension),
        read_note(meta, names.PREEMPTIONS, History),
        shared(JobChoices(terms.deadline, owner.kind not in ("", "CronJob"), has_queue)),
        terms.has_gate,
        **(_of_plain_job(job) if isinstance(job, schema.Job) else {}),
    )


def budget_record(budget: schema.DisruptionBudget) -> Budget:
    selector, status = budget.spec.selector, budget.status
    is_current = status.observed_generation >= budget.metadata.generation
    return Budget(
        selector.requirements if selector else None, status.disruptions_allowed * is_current
    )


@lru_cache(maxsize=64)
def checkpoint_interval(text: str | None) -> float | None:
    """The seconds in the annotation; None if it is absent or no duration."""
    with suppress(InputError):
        if text is not None and 0 < (seconds := parse_duration(text.strip())) < math.inf:
            return seconds
    return None


def _of_plain_job(job: schema.Job) -> dict[str, Any]:
    """The fields that say if a Job can give back single pods.

    It cannot if its pods have a `subdomain`: they can find each other by name, so they may need
    each other.
    """
    pods = job.spec.template.spec
    return {
        "parallelism": None if pods.subdomain or _is_gang(job) else job.spec.parallelism,
        "has_successes": job.status.succeeded > 0,
    }


def _is_gang(job: schema.Job) -> bool:
    """Whether a Job's template makes a gang. Keys on the Job itself can be added while it runs."""
    return bool(gang_of(pod := template_pod(job)) or topology_of(pod.metadata))
