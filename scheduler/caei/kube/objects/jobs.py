"""The batch/v1 Jobs that own gangs."""

import re

from msgspec import Struct

from caei.kube.objects import schema
from caei.kube.objects.gangs import OF_JOB, declared_name, gang_of
from caei.kube.objects.keys import Keys, inherited, user_keys_of


class OwnerJob(Struct, frozen=True, gc=False):
    """How many pods a Job will still create for its gang."""

    namespace: str
    gang: str
    expected: int  # at once
    has_progressed: bool  # some of its work is over for good


def job_record(job: schema.Job) -> OwnerJob:
    """A Job's record. Every Job gets one, since a key on its owner may yet make it a gang."""
    spec, status = job.spec, job.status
    declared = gang_of(template_pod(job, user_keys_of(job.metadata)))
    gang = declared.name if declared else declared_name(OF_JOB, job.metadata.name)
    done = status.succeeded + _count_indexes(status.failed_indexes)
    if any(c.type in ("Complete", "Failed") and c.status == "True" for c in status.conditions):
        left = 0
    elif spec.completions is None:  # a work queue makes no pods after its first success
        left = 0 if done else spec.parallelism
    else:
        left = max(0, spec.completions - done)
    return OwnerJob(job.metadata.namespace, gang, min(spec.parallelism, left), done > 0)


def template_pod(job: schema.Job, keys: Keys = ()) -> schema.Pod:
    """A Job's pods, as far as their gang and their topology go."""
    meta, spec = inherited(job.spec.template.metadata, keys), job.spec.template.spec
    return schema.Pod(meta, schema.PodSpec(scheduling_group=spec.scheduling_group))


def _count_indexes(text: str) -> int:
    """
    >>> _count_indexes("1,3-5"), _count_indexes("")
    (4, 0)
    """
    ranges = re.findall(r"([0-9]{1,10})(?:-([0-9]{1,10}))?", text)
    return sum(int(last or first) - int(first) + 1 for first, last in ranges)
