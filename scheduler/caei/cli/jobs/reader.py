"""What a user can read of the cluster with their own rights. It loads no numpy, to start fast."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TypeVar

from caei.kube.cache.gangs.declared import Declarations, jobs_of_gang
from caei.kube.cache.gangs.grouping import PodGroup, gang_key
from caei.kube.cache.gangs.members import AdmittedGangIndex
from caei.kube.cache.job_tree import JobTree
from caei.kube.cache.owners import Owners
from caei.kube.cache.run_times import RunTimes
from caei.kube.client.api import Api, ApiError, decode
from caei.kube.client.lists import has_at_most, readable_objects
from caei.kube.client.resources import JOBS, NAMESPACES, PODS, Object, Resource
from caei.kube.objects import schema
from caei.kube.objects.controls import CONTROLLED_OWNERS, kind_and_name
from caei.kube.objects.inheritance import inheriting
from caei.kube.objects.jobs import job_record
from caei.kube.objects.namespaces import Namespace, namespace_record
from caei.kube.objects.operators import ADAPTERS, OWNER_KINDS
from caei.kube.objects.pods import Pod, pod_record
from caei.kube.objects.preemption import STOPPABLE_KINDS, stoppable_record
from caei.kube.objects.status import Standing, Status, digest_of, read_status
from caei.kube.objects.stops import History
from caei.kube.objects.times import owners_run_time

T = TypeVar("T", bound=Object)

_FEW_PODS = 2000


class JobReader:
    """The status and the pods: of a namespace, or of all where the caller may and they are few."""

    def __init__(self, api: Api, namespace: str | None, status_map: str) -> None:
        self.now, self._api = time.time(), api
        self.status: Status | None = None
        self.status_error = ""
        self._listed: dict[Resource, Sequence[Object]] = {}
        try:
            self.status = read_status(api, status_map)
        except ApiError as error:
            if error.status != 403:
                raise
            self.status_error = f"you may not read the ConfigMap {status_map}"
        self.scope = self._namespace = namespace
        if namespace:
            PODS.path(namespace)  # refuses what is no name
            with suppress(ApiError):
                self.scope = None if has_at_most(api, PODS.path(), _FEW_PODS) else namespace
        listed = readable_objects(api, PODS.path(self.scope), schema.Pod)
        self.objects = {each.metadata.uid: each for each in listed}
        self._user_keys = self.status.user_keys if self.status else ()
        records = (pod_record(each, user_keys=self._user_keys) for each in self.objects.values())
        self.pods = sorted(records, key=_age)

    def optional(self, resource: Resource, fields: type[T]) -> list[T]:
        """Objects that make an answer better; none if they cannot be read."""
        with suppress(ApiError):
            return list(readable_objects(self._api, resource.path(self.scope), fields))
        return []

    def of_cluster(self, resource: Resource) -> list[Object]:
        """The same for objects that are in no namespace."""
        with suppress(ApiError):
            return list(readable_objects(self._api, resource.path(), Object))
        return []

    @cached_property
    def namespaces(self) -> dict[str, Namespace]:
        """Those of the pods, as far as they can be read."""
        found = [] if self.scope else self.of_cluster(NAMESPACES)
        if self._namespace and not found:
            with suppress(ApiError):
                answer = self._api.request("GET", f"{NAMESPACES.path()}/{self._namespace}")
                found = [decode(answer, Object)]
        return {each.metadata.name: namespace_record(each.metadata) for each in found}

    @cached_property
    def run_times(self) -> RunTimes:
        found = RunTimes(self.namespaces, self._gangs[1])
        for meta in (job.metadata for job in self._jobs):
            found.jobs[meta.uid] = meta.namespace, owners_run_time(meta)
        return found

    @cached_property
    def owners(self) -> Owners:
        """Only the kinds that own some pod or owner are listed."""
        owners, listed = Owners(self._user_keys), set[str]()
        below = [pod.controls for pod in self.pods if not pod.outcome]
        while kinds := {kind_and_name(each.owner)[0] for each in below if each.owner} - listed:
            for resource, kind in (each for each in CONTROLLED_OWNERS.items() if each[1] in kinds):
                for item in self._owners_of(resource):
                    owners.tables[kind].put(item)
            for pod in self.pods if "Pod" in kinds else ():
                owners.tables["Pod"].store(str(pod), pod.controls)
            listed |= kinds
            below = [each for table in owners.tables.values() for each in table.records.values()]
        return owners

    def history_of(self, pod: Pod) -> History | None:
        """What caei has recorded of the stops of a pod's job."""
        top = self._job_tree.top(pod.parent)
        return top.history if top else None

    @cached_property
    def _job_tree(self) -> JobTree:
        tree, tables = JobTree(), self.owners.tables
        for kind in (each for each in STOPPABLE_KINDS if tables[each.kind].records):
            for owner in self._owners_of(kind.resource):
                tree.put(stoppable_record(owner, kind))
        return tree

    @cached_property
    def standings(self) -> dict[str, tuple[Standing, bool]]:
        """By namespace: how its tenant stands, and whether the controller has it paused."""
        by_member = {m: each for each in (self.status or Status()).standings for m in each.members}
        uids = {each.uid: name for name, each in self.namespaces.items()}
        for pod in (pod for pod in self.pods if pod.namespace not in self.namespaces):
            uids[pod.uid] = uids[self.objects[pod.uid].metadata.owner.uid] = pod.namespace
        digests = ((digest_of(uid), name) for uid, name in uids.items() if uid)
        return {n: (by_member[d], d in by_member[d].paused) for d, n in digests if d in by_member}

    def is_paused(self, namespace: str) -> bool:
        if namespace in self.namespaces:
            return self.namespaces[namespace].is_paused
        return namespace in self.standings and self.standings[namespace][1]

    def waiting(self) -> Iterator[PodGroup]:
        """The gated pods, as the jobs that the controller makes of them."""
        gangs = defaultdict[tuple[str, str], list[Pod]](list)
        for pod in self._gated:
            if pod.gang:
                gangs[pod.namespace, pod.gang.name].append(pod)
            else:
                yield PodGroup(pod.uid, [pod])
        for pods in gangs.values():
            pods.sort(key=lambda pod: (pod.created, pod.name))
            yield from jobs_of_gang(pods, *self._gangs, self.now)

    def admitted(self) -> list[list[Pod]]:
        """The unfinished pods that caei has admitted, by job."""
        jobs = defaultdict[str, list[Pod]](list)
        for pod in self.pods:
            if pod.admitted_to and not pod.outcome:
                gang = pod.gang and gang_key(pod.namespace, pod.gang.name, pod.gang.owners)
                jobs[gang or pod.uid].append(pod)
        return list(jobs.values())

    def _owners_of(self, resource: Resource) -> Sequence[Object]:
        if resource not in self._listed:
            fields = (each.fields for each in OWNER_KINDS.values() if each.resource == resource)
            found = (
                self._jobs if resource == JOBS else self.optional(resource, next(fields, Object))
            )
            self._listed[resource] = found
        return self._listed[resource]

    @cached_property
    def _gated(self) -> list[Pod]:
        gated = (p for p in self.pods if p.is_gated and not (p.is_terminating or p.outcome))
        return [inheriting(pod, self.owners.of(pod)) for pod in gated]

    @cached_property
    def _jobs(self) -> list[schema.Job]:
        are_needed = any(pod.gang or pod.job for pod in self.pods if not pod.outcome)
        return self.optional(JOBS, schema.Job) if are_needed else []

    @cached_property
    def _gangs(self) -> tuple[AdmittedGangIndex, Declarations]:
        admitted = AdmittedGangIndex(lambda _: None)
        declarations = Declarations(admitted.owners, lambda _: None)
        for pod in self.pods:
            admitted.put("list", pod)
        for job in self._jobs:
            admitted.set_owner(job.metadata.uid, job_record(job))
        members = (pod.gang.membership for pod in self._gated if pod.gang)
        for source in {each.source for each in members if each} & ADAPTERS.keys():
            for kind in ADAPTERS[source].all_kinds:
                for owner in self._owners_of(kind.resource):
                    declarations.tables[kind.resource].put(owner)
        return admitted, declarations


def _age(pod: Pod) -> tuple[float, int]:
    return pod.created, pod.arrival
