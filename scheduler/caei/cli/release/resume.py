"""Resuming the Jobs that a controller suspended and did not live to resume."""

import time

from caei.errors import CaeiError
from caei.kube.client.api import Api, ApiError
from caei.kube.client.lists import list_objects
from caei.kube.client.resources import JOBS, PODS, Object
from caei.kube.client.writes import Writer
from caei.kube.objects import schema
from caei.kube.objects.pods import UNFINISHED
from caei.kube.objects.preemption import StoppableJob, stoppable_record
from caei.kube.suspension import resume


def suspended_jobs(api: Api, namespace: str | None) -> list[StoppableJob]:
    """The Jobs that caei is to resume; none for a caller who may not list Jobs."""
    try:
        jobs = map(stoppable_record, list_objects(api, JOBS.path(namespace), schema.Job))
        return [job for job in jobs if job.suspension]
    except ApiError as error:
        if error.status == 403:
            return []
        raise


def resume_all(api: Api, namespace: str | None) -> tuple[int, list[str]]:
    """Resume each once its pods are gone, or are overdue. Returns the count, and what failed."""
    writer, resumed, failures = Writer(api, writes_per_second=1000), 0, []
    jobs = suspended_jobs(api, namespace)
    while jobs:
        owners = {name: _owners_with_pods(api, name) for name in {job.namespace for job in jobs}}
        busy = [job for job in jobs if job.uid in owners[job.namespace] and _may_end(job)]
        for job in (job for job in jobs if job not in busy):
            try:
                resumed += resume(writer, job)
            except CaeiError as error:
                failures.append(f"{job}: {error}")
        jobs = busy
        time.sleep(0.5 * bool(jobs))
    return resumed, failures


def _may_end(job: StoppableJob) -> bool:
    return bool(job.is_suspended and job.suspension and time.time() < job.suspension.gone_by)


def _owners_with_pods(api: Api, namespace: str) -> set[str]:
    pods = list_objects(api, PODS.path(namespace), Object, {"fieldSelector": UNFINISHED})
    return {pod.metadata.owner.uid for pod in pods}
