"""Resuming the jobs that a controller stopped and did not live to resume."""

import time
from collections import Counter

from caei.errors import CaeiError
from caei.kube.cache.job_tree import JobTree
from caei.kube.client.api import Api, ApiError
from caei.kube.client.lists import list_objects, readable_objects
from caei.kube.client.resources import PODS, Object
from caei.kube.client.writes import Writer
from caei.kube.objects.pods import UNFINISHED
from caei.kube.objects.preemption import STOPPABLE_KINDS, StoppableJob, stoppable_record
from caei.kube.suspension import resume


def suspended_jobs(api: Api, namespace: str | None) -> list[StoppableJob]:
    """The jobs that caei is to resume, of the kinds that the caller may list."""
    return [job for job in _listed(api, namespace).jobs.values() if job.suspension]


def resume_all(api: Api, namespace: str | None) -> tuple[int, list[str]]:
    """Resume each once its pods are gone, or are overdue. Returns the count, and what failed."""
    writer, resumed, failures = Writer(api, writes_per_second=1000), 0, []
    left = {job.uid: job.namespace for job in suspended_jobs(api, namespace)}
    while left:
        places, uids, left = sorted(set(left.values())), set(left), {}
        for place in places:
            tree, pods = _listed(api, place), _pods_by_owner(api, place)
            for job in (job for job in tree.jobs.values() if job.uid in uids):
                if _is_stopping(job, sum(pods[key] for key in tree.family(job.key))):
                    left[job.uid] = place
                    continue
                try:
                    resumed += resume(writer, job)
                except CaeiError as error:
                    failures.append(f"{job}: {error}")
        time.sleep(0.5 * bool(left))
    return resumed, failures


def _listed(api: Api, namespace: str | None) -> JobTree:
    tree = JobTree()
    for kind in STOPPABLE_KINDS:
        try:
            for each in readable_objects(api, kind.resource.path(namespace), kind.fields):
                tree.put(stoppable_record(each, kind))
        except ApiError as error:
            if error.status not in (403, 404):
                raise
    return tree


def _is_stopping(job: StoppableJob, pods: int) -> bool:
    is_due = job.suspension is None or job.suspension.gone_by <= time.time()
    return job.is_stopping(pods) and not is_due


def _pods_by_owner(api: Api, namespace: str) -> Counter[str]:
    pods = list_objects(api, PODS.path(namespace), Object, {"fieldSelector": UNFINISHED})
    return Counter(f"{namespace}/{pod.metadata.owner.uid}" for pod in pods)
