"""What a user can read of the cluster with their own rights. It loads no numpy, to start fast."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import TypeVar

from caei.kube.cache.gangs.declared import Declarations, jobs_of_gang
from caei.kube.cache.gangs.grouping import PodGroup, gang_key
from caei.kube.cache.gangs.members import AdmittedGangIndex
from caei.kube.client.api import Api, ApiError
from caei.kube.client.lists import has_at_most, readable_objects
from caei.kube.client.resources import JOBS, NAMESPACES, PODS, Object, Resource
from caei.kube.objects import schema
from caei.kube.objects.jobs import job_record
from caei.kube.objects.namespaces import Namespace, namespace_record
from caei.kube.objects.operators import ADAPTERS
from caei.kube.objects.pods import Pod, pod_record
from caei.kube.objects.status import Status, read_status

T = TypeVar("T", bound=Object)

_FEW_PODS = 2000


class JobReader:
    """The status and the pods: of a namespace, or of all where the caller may and they are few."""

    def __init__(self, api: Api, namespace: str | None, status_map: str) -> None:
        self.now, self._api = time.time(), api
        self.status: Status | None = None
        self.status_error = ""
        try:
            self.status = read_status(api, status_map)
        except ApiError as error:
            if error.status != 403:
                raise
            self.status_error = f"you may not read the ConfigMap {status_map}"
        self.scope = namespace
        if namespace:
            PODS.path(namespace)  # refuses what is no name
            with suppress(ApiError):
                self.scope = None if has_at_most(api, PODS.path(), _FEW_PODS) else namespace
        listed = readable_objects(api, PODS.path(self.scope), schema.Pod)
        self.objects = {each.metadata.uid: each for each in listed}
        self.pods = sorted(map(pod_record, self.objects.values()), key=_age)

    def optional(self, resource: Resource, fields: type[T]) -> list[T]:
        """Objects that make an answer better; none if they cannot be read."""
        with suppress(ApiError):
            return list(readable_objects(self._api, resource.path(self.scope), fields))
        return []

    def namespaces(self) -> dict[str, Namespace]:
        found = () if self.scope else self.optional(NAMESPACES, Object)
        return {each.metadata.name: namespace_record(each.metadata) for each in found}

    def waiting(self) -> Iterator[PodGroup]:
        """The gated pods, as the jobs that the controller makes of them."""
        gangs = defaultdict[tuple[str, str], list[Pod]](list)
        for pod in self.pods:
            if pod.is_gated and not (pod.is_terminating or pod.outcome):
                if pod.gang:
                    gangs[pod.namespace, pod.gang.name].append(pod)
                else:
                    yield PodGroup(pod.uid, [pod])
        if not gangs:
            return
        admitted = AdmittedGangIndex(lambda _: None)
        declarations = Declarations(admitted.owners, lambda _: None)
        for pod in self.pods:
            admitted.put("list", pod)
        for job in self.optional(JOBS, schema.Job):
            admitted.set_owner(job.metadata.uid, job_record(job))
        sources = {name.partition(":")[0] for _, name in gangs if ":" in name}
        for source in sources & ADAPTERS.keys():
            for _, resource, fields, _ in ADAPTERS[source].kinds:
                for owner in self.optional(resource, fields):
                    declarations.tables[resource].put(owner)
        for pods in gangs.values():
            pods.sort(key=lambda pod: (pod.created, pod.name))
            yield from jobs_of_gang(pods, admitted, declarations, self.now)

    def admitted(self) -> list[list[Pod]]:
        """The unfinished pods that caei has admitted, by job."""
        jobs = defaultdict[str, list[Pod]](list)
        for pod in self.pods:
            if pod.admitted_to and not pod.outcome:
                gang = pod.gang and gang_key(pod.namespace, pod.gang.name, pod.gang.owners)
                jobs[gang or pod.uid].append(pod)
        return list(jobs.values())


def _age(pod: Pod) -> tuple[float, int]:
    return pod.created, pod.arrival
