"""The batch/v1 Jobs that own gangs."""

import re

from msgspec import Struct

from caei.kube.objects import schema
from caei.kube.objects.gangs import OF_JOB, declared_name, gang_name, topology_of


class OwnerJob(Struct, frozen=True, gc=False):
    """How many pods a Job will still create for its gang."""

    namespace: str
    gang: str
    expected: int  # at once
    has_progressed: bool  # some of its work is over for good


def job_record(job: schema.Job) -> OwnerJob | None:
    """A Job's record; None if its pods are in no gang."""
    spec, status = job.spec, job.status
    if not (gang := gang_name(spec.template.metadata)):
        if not topology_of(spec.template.metadata):
            return None
        gang = declared_name(OF_JOB, job.metadata.name)
    done = status.succeeded + _count_indexes(status.failed_indexes)
    if any(c.type in ("Complete", "Failed") and c.status == "True" for c in status.conditions):
        left = 0
    elif spec.completions is None:  # a work queue makes no pods after its first success
        left = 0 if done else spec.parallelism
    else:
        left = max(0, spec.completions - done)
    return OwnerJob(job.metadata.namespace, gang, min(spec.parallelism, left), done > 0)


def _count_indexes(text: str) -> int:
    """
    >>> _count_indexes("1,3-5"), _count_indexes("")
    (4, 0)
    """
    ranges = re.findall(r"([0-9]{1,10})(?:-([0-9]{1,10}))?", text)
    return sum(int(last or first) - int(first) + 1 for first, last in ranges)
