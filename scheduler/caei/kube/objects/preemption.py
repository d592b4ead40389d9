"""What objects say about being stopped, and what caei records on a Job that it stops.

The two annotations are stored formats: add fields, never change one.
"""

import math
from contextlib import suppress
from functools import lru_cache
from typing import TypeVar

import msgspec
from msgspec import Struct

from caei.errors import InputError
from caei.kube import names
from caei.kube.client.resources import Metadata, Named
from caei.kube.objects import schema
from caei.kube.objects.admitted import JobChoices
from caei.kube.objects.gangs import gang_of, topology_of
from caei.kube.objects.selectors import Selector
from caei.kube.objects.sharing import shared
from caei.quantity import parse_duration

ENDING = "it is ending"
KUEUE_GROUP = "kueue.x-k8s.io"
_OTHERS_RUN_IT = "another controller runs it"
_MAX_DEADLINE_SECONDS = 30 * 24 * 3600  # a job does not queue for so long


class Suspension(Struct, frozen=True, rename="camel"):
    """The value of `caei.dev/suspended-for`, which a Job has while caei is to resume it."""

    uid: str  # the Job's: a copy of its manifest has another
    winner: str  # a job key
    victim: str  # the key that the Jobs of one gang share
    gone_by: float


class History(Struct, frozen=True):
    """The value of `caei.dev/preemptions`."""

    uid: str
    count: int
    queued: float  # the age that its pods keep
    resumed: float | None = None


class StoppableJob(Struct, frozen=True, gc=False):
    """A batch/v1 Job, as far as stopping and resuming it goes."""

    namespace: str
    name: str
    uid: str
    created: float
    is_suspended: bool
    obstacle: str  # why it is never to be stopped, whatever its `choices`
    has_gate: bool  # its pods come back gated even in a namespace that caei does not manage
    suspension: Suspension | None
    history: History | None
    choices: JobChoices

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    @property
    def stops(self) -> int:
        return self.history.count if self.history else 0

    def exemption(self, admitted_with: JobChoices | None, has_kueue: bool) -> str:
        """Why it is never to be stopped. Its choices count only if a pod was admitted with them."""
        now, then = self.choices, admitted_with or self.choices
        if (now.has_owner and then.has_owner) or (has_kueue and now.has_queue and then.has_queue):
            return _OTHERS_RUN_IT
        if (now.deadline or math.inf) <= (then.deadline or 0) <= _MAX_DEADLINE_SECONDS:
            return "its deadline would run while it queues"
        return self.obstacle

    @property
    def key(self) -> str:
        """As its pods name it. A pod could claim the UID of a Job in another namespace."""
        return f"{self.namespace}/{self.uid}"


class Budget(Struct, frozen=True):
    """A PodDisruptionBudget."""

    selector: Selector | None  # None for no pod
    allowed: int


def stoppable_record(job: schema.Job) -> StoppableJob:
    meta, has_gate = job.metadata, Named(names.GATE) in job.spec.template.spec.scheduling_gates
    stored = _read(meta, names.SUSPENDED_FOR, Suspension), _read(meta, names.PREEMPTIONS, History)
    created = meta.creation_timestamp.timestamp() if meta.creation_timestamp else 0.0
    has_owner, has_queue = (
        meta.owner.kind not in ("", "CronJob"),
        f"{KUEUE_GROUP}/queue-name" in meta.labels,
    )
    choices = JobChoices(job.spec.active_deadline_seconds, has_owner, has_queue)
    state = job.spec.suspend, _obstacle(job), has_gate
    return StoppableJob(
        meta.namespace, meta.name, meta.uid, created, *state, *stored, shared(choices)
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


def _obstacle(job: schema.Job) -> str:
    meta, spec, status = job.metadata, job.spec, job.status
    is_ending = any(c.status == "True" and c.type != "Suspended" for c in status.conditions)
    template = schema.Pod(spec.template.metadata)
    is_gang = bool(gang_of(template) or topology_of(template.metadata))
    causes = {
        ENDING: is_ending or meta.deletion_timestamp is not None,
        _OTHERS_RUN_IT: spec.managed_by != schema.JobSpec().managed_by,
        # A process that is told to stop can exit with any code.
        "a killed pod could fail it": any(
            rule.action == "FailJob" for rule in spec.pod_failure_policy.rules
        ),
        "it would be marked complete": spec.completions is None and status.succeeded > 0,
        "a part of its gang has finished": is_gang and status.succeeded > 0,
    }
    return next((cause for cause, holds in causes.items() if holds), "")


T = TypeVar("T", Suspension, History)


def _read(meta: Metadata, key: str, kind: type[T]) -> T | None:
    with suppress(KeyError, msgspec.DecodeError, RecursionError):
        value = msgspec.json.decode(meta.annotations[key], type=kind)
        if value.uid == meta.uid:
            return value
    return None
