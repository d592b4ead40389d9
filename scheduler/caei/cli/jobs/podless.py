"""What `why` says of a Job, or another owner, that has no pods now."""

from collections.abc import Iterator
from contextlib import suppress

from caei.cli.jobs.reader import JobReader
from caei.cli.jobs.story import stops
from caei.kube import names
from caei.kube.client.api import Api, ApiError
from caei.kube.client.lists import list_objects
from caei.kube.client.resources import JOBS, Object, Resource
from caei.kube.objects import schema
from caei.kube.objects.controls import PLAIN_OWNERS
from caei.kube.objects.operators.adapter import ENDING
from caei.kube.objects.preemption import (
    JOB,
    KUEUE_GROUP,
    STOPPABLE_KINDS,
    StoppableJob,
    stoppable_record,
)
from caei.quantity import format_exact_duration, format_time
from caei.text import counted

_QUEUE_NAME = f"{KUEUE_GROUP}/queue-name"


def owner_story(api: Api, namespace: str | None, kind: str, name: str) -> str | None:
    """What follows the owner's name. None if no owner of that name, and kind, can be read."""
    for each in (each for each in STOPPABLE_KINDS if kind in ("", each.kind.lower())):
        stories = []
        for owner in _named(api, each.resource, each.fields, namespace, name):
            job = stoppable_record(owner, each)
            where = [] if namespace else [f"in {owner.metadata.namespace}"]
            stories.append(" ".join([*where, *_state(api, owner, job), *stops(job.history)]))
        if stories:
            return f" {name} ".join(stories)
    for resource in (each for each, its in PLAIN_OWNERS.items() if kind in ("", its.lower())):
        if _named(api, resource, Object, namespace, name):
            return "has no unfinished pods, so nothing of it waits for caei."
    return None


def suspended_jobs(reader: JobReader, namespace: str | None) -> list[str]:
    """The names of the Jobs that cannot queue, because they are suspended."""
    jobs = map(stoppable_record, reader.optional(JOBS, schema.Job))
    found = (job for job in jobs if job.is_suspended and job.obstacle != ENDING)
    return [job.name for job in found if namespace in (None, job.namespace)]


def may_list_jobs(api: Api, namespace: str | None) -> bool:
    try:
        api.request("GET", JOBS.path(namespace), query={"limit": 1})
    except ApiError as error:
        return error.status != 403
    return True


def _named(
    api: Api, resource: Resource, fields: type[Object], namespace: str | None, name: str
) -> list[Object]:
    query = {"fieldSelector": f"metadata.name={name}"}
    with suppress(ApiError, ValueError):  # the API may be absent or forbidden, or the object odd
        found = list_objects(api, resource.path(namespace), fields, query)
        return [each for each in found if each.metadata.name == name]
    return []


def _state(api: Api, owner: Object, job: StoppableJob) -> Iterator[str]:
    describe = f"`kubectl describe {job.api.kind.lower()} {job.name}`"
    plain = owner if isinstance(owner, schema.Job) else None
    if owner.metadata.deletion_timestamp:
        yield "is being deleted."
    elif job.obstacle == ENDING:
        yield from _ended(plain) if plain else [f"has ended. {describe} says how."]
    elif job.suspension and job.is_stopped_by_us:
        yield "is suspended by caei, which resumes it once its pods have ended."
    elif job.is_suspended:
        yield from _suspended(api, owner, job)
    elif plain and plain.spec.managed_by != schema.JobSpec().managed_by:
        yield f"has no pods here: it is managed by {plain.spec.managed_by}."
    elif plain and not plain.spec.parallelism:
        yield "has no pods, because its parallelism is 0."
    elif plain and plain.status.failed:
        yield f"has no pods now: {counted(plain.status.failed, 'pod')} failed."
        yield "Kubernetes waits a while before it creates the next one, which then queues."
    else:
        yield "has no pods now, so it is not in caei's queue."
        yield f"If that lasts, {describe} says why. A full ResourceQuota is one cause."


def _ended(job: schema.Job) -> Iterator[str]:
    true = {each.type: each for each in job.status.conditions if each.status == "True"}
    if not (failure := true.get("Failed") or true.get("FailureTarget")):
        yield "has finished."
        return
    when = failure.last_transition_time
    failed = f"failed at {format_time(when.timestamp())}" if when else "has failed"
    if failure.reason == "DeadlineExceeded" and (seconds := job.spec.active_deadline_seconds):
        yield f"{failed}: its activeDeadlineSeconds of {format_exact_duration(seconds)} ran out."
        yield "That clock also runs while its pods wait in the queue."
        yield f"To limit only the time that it runs, use {names.RUN_TIME} instead."
    else:
        yield f"{failed}: {(failure.message or failure.reason).rstrip('.')}."


def _suspended(api: Api, owner: Object, job: StoppableJob) -> Iterator[str]:
    yield "is suspended, so it is not in caei's queue."
    resume = f"set {'.'.join(job.api.suspend_field)} to false"
    if queue := owner.metadata.labels.get(_QUEUE_NAME):
        if _has_kueue(api):
            yield f"It waits for Kueue, in the queue {queue}. caei sees it once Kueue resumes it."
        else:
            yield f"It has the label {_QUEUE_NAME}, but there is no Kueue here to resume it."
            yield f"caei needs no suspension, so {resume}."
    elif job.api is JOB and owner.metadata.owner.kind not in ("", "CronJob"):
        yield f"Its {owner.metadata.owner.kind} {owner.metadata.owner.name} decides when it runs."
    else:
        yield f"caei will not resume it. To queue it, {resume}."


def _has_kueue(api: Api) -> bool:
    """An API server that does not say is taken to have it."""
    with suppress(ApiError):
        return api.get(f"/apis/{KUEUE_GROUP}") is not None
    return True
