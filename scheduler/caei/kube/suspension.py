"""Suspending and resuming Jobs. Each write is judged on the Job as it is, and holds only for that.

A suspended Job's controller deletes its pods, and counts none of them as failed.
"""

import time

import msgspec
import tenacity
from msgspec.structs import replace

from caei.errors import CaeiError
from caei.kube import names
from caei.kube.client.api import ApiError, decode
from caei.kube.client.writes import FIELD_MANAGER, Writer
from caei.kube.objects import schema
from caei.kube.objects.preemption import ENDING, History, StoppableJob, Suspension, stoppable_record

_retry_conflicts = tenacity.retry(
    retry=tenacity.retry_if_exception(lambda e: isinstance(e, ApiError) and e.status == 409),
    stop=tenacity.stop_after_attempt(8),
    reraise=True,
)


class JobChangedError(CaeiError):
    """Since the decision, the Job has become one that is not to be stopped."""


@_retry_conflicts
def suspend(
    writer: Writer, job: StoppableJob, suspension: Suspension, queued: float, dry_run: bool = False
) -> bool:
    """Suspend a Job, with the note that has it resumed. False if it has gone or ended by itself."""
    answer = writer.read_job(job.namespace, job.name)
    if answer is None or (current := decode(answer, schema.Job)).metadata.uid != job.uid:
        return False
    now = stoppable_record(current)
    if now.stops > job.stops:  # an attempt whose answer was lost
        return True
    if now.is_suspended or now.obstacle == ENDING:
        return False
    if now.obstacle or now.history != job.history:
        raise JobChangedError(f"{job} is not stopped: {now.obstacle or 'it has changed'}")
    history = History(job.uid, now.stops + 1, queued)
    notes = {names.SUSPENDED_FOR: _text(suspension), names.PREEMPTIONS: _text(history)}
    patch = {"metadata": {"annotations": notes}, "spec": {"suspend": True}}
    writer.patch_job(current.metadata, patch, dry_run)
    return True


@_retry_conflicts
def resume(writer: Writer, job: StoppableJob) -> bool:
    """End our suspension of a Job. True if that resumed it.

    One that somebody else has suspended too stays so.
    """
    if (answer := writer.read_job(job.namespace, job.name)) is None:
        return False
    now = stoppable_record(current := decode(answer, schema.Job))
    if now.suspension is None or now.suspension != job.suspension:
        return False
    notes: dict[str, str | None] = {names.SUSPENDED_FOR: None}
    if now.history:
        notes[names.PREEMPTIONS] = _text(replace(now.history, resumed=time.time()))
    managers = decode(answer, schema.ManagedObject).metadata.managed_fields
    others = {m.manager for m in managers if "f:suspend" in m.fields_v1.get("f:spec", {})}
    is_ours = now.is_suspended and others <= {FIELD_MANAGER}
    spec = {"spec": {"suspend": False}} if is_ours else {}
    writer.patch_job(current.metadata, {"metadata": {"annotations": notes}, **spec})
    return is_ours


def _text(value: Suspension | History) -> str:
    return msgspec.json.encode(value).decode()
