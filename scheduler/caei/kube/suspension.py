"""Stopping and resuming jobs.

Each function reads the job afresh, and its patch is valid only for that version. The job's own
controller then deletes the pods, and counts none of them as failed.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
import tenacity
from msgspec.structs import replace

from caei.errors import CaeiError
from caei.kube import names
from caei.kube.client.api import ApiError, decode
from caei.kube.client.writes import FIELD_MANAGER, Writer
from caei.kube.objects import schema
from caei.kube.objects.operators.adapter import ENDING
from caei.kube.objects.preemption import StoppableJob, stoppable_record
from caei.kube.objects.stops import History, Suspension

_PARALLELISM = "spec", "parallelism"
_retry_conflicts = tenacity.retry(
    retry=tenacity.retry_if_exception(lambda e: isinstance(e, ApiError) and e.status == 409),
    stop=tenacity.stop_after_attempt(8),
    reraise=True,
)


class JobChangedError(CaeiError):
    """Since the decision, the job has become one that is not to be stopped."""


def is_refusal(error: CaeiError) -> bool:
    """Whether a suspension that failed with this error would fail again."""
    return not (isinstance(error, ApiError) and (error.is_transient or error.status < 300))


@_retry_conflicts
def suspend(
    writer: Writer,
    job: StoppableJob,
    suspension: Suspension,
    record: Callable[[History], History],
    dry_run: bool = False,
) -> bool:
    """Suspend or shrink a job, with the note that has it resumed. False if it has ended or gone.

    `record` adds this stop to its history.
    """
    answer = writer.read_owner(job.api.resource, job.namespace, job.name)
    if answer is None or (current := decode(answer, job.api.fields)).metadata.uid != job.uid:
        return False
    now, keeps = stoppable_record(current, job.api), suspension.keeps
    is_shrunk = keeps is not None and now.is_stopped_by_us and (now.parallelism or 0) > keeps
    if _count(now) > _count(job) and not is_shrunk:  # an attempt whose answer was lost
        return True
    if now.is_suspended or now.obstacle == ENDING:
        return False
    if now.obstacle or _count(now) < _count(job):
        raise JobChangedError(f"{job} is not stopped: {now.obstacle or 'it has changed'}")
    change = _nested(job.api.suspend_field, True)
    if keeps is not None:
        if (now.parallelism or 0) <= keeps:  # its user has shrunk it meanwhile
            return False
        full = now.suspension.parallelism if now.suspension and is_shrunk else now.parallelism
        suspension, change = replace(suspension, parallelism=full), _nested(_PARALLELISM, keeps)
    history = record(now.history or History(job.uid, 0, 0.0))
    notes = {names.SUSPENDED_FOR: _text(suspension), names.PREEMPTIONS: _text(history)}
    writer.patch_owner(job.api.resource, current.metadata, notes, change, dry_run)
    return True


@_retry_conflicts
def resume(writer: Writer, job: StoppableJob) -> bool:
    """End our suspension of a job. True if that resumed it, or restored its parallelism.

    What somebody else has set meanwhile stays so.
    """
    if (answer := writer.read_owner(job.api.resource, job.namespace, job.name)) is None:
        return False
    now = stoppable_record(current := decode(answer, job.api.fields), job.api)
    if now.suspension is None or now.suspension != job.suspension:
        return False
    notes: dict[str, str | None] = {names.SUSPENDED_FOR: None}
    if now.history:
        notes[names.PREEMPTIONS] = _text(replace(now.history, resumed=time.time()))
    field, value = job.api.suspend_field, now.suspension.parallelism or False
    if now.suspension.parallelism:
        field = _PARALLELISM
    managers = decode(answer, schema.ManagedObject).metadata.managed_fields
    others = {each.manager for each in managers if _manages(each.fields_v1, field)}
    is_ours = now.is_stopped_by_us and others <= {FIELD_MANAGER}
    change = _nested(field, value) if is_ours else {}
    writer.patch_owner(job.api.resource, current.metadata, notes, change)
    return is_ours


def _count(job: StoppableJob) -> int:
    """How often a job has been stopped, for preemption or for not being ready."""
    history = job.history or History(job.uid, 0, 0.0)
    return history.count + (history.not_ready.count if history.not_ready else 0)


def _nested(field: Sequence[str], value: object) -> dict[str, Any]:
    return {field[0]: _nested(field[1:], value) if field[1:] else value}


def _manages(fields: Any, field: Sequence[str]) -> bool:
    key = f"f:{field[0]}"
    return key in fields and (len(field) == 1 or _manages(fields[key], field[1:]))


def _text(value: Suspension | History) -> str:
    return msgspec.json.encode(value).decode()
