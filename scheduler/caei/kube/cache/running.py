"""The pods that hold room, as totals and as running jobs."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from caei.admission.model.jobs import RunningJob, Shape
from caei.admission.model.usage import Usage, add_usage
from caei.kube.cache.gangs.grouping import gang_key
from caei.kube.cache.gangs.vacancies import Vacancies
from caei.kube.cache.namespaces import Namespaces
from caei.kube.cache.pod_state import PodState, State
from caei.kube.cache.stops import StopIndex
from caei.kube.cache.table import count
from caei.kube.objects.pods import Pod


class _Placed(NamedTuple):
    pod: Pod
    node: str
    ends_by: float
    user: str


class RunningJobs:
    """Keeps a `Usage` up as pods change. A job of several is put together only when asked for.

    Where preemption is on, the pods of one Job are one job: they can only be stopped together.
    """

    def __init__(self, namespaces: Namespaces, stops: StopIndex) -> None:
        self.usage = Usage()
        self.shapes: Counter[Shape] = Counter()  # of our pods
        self.vacancies = Vacancies(namespaces.tenant_of, self.usage)
        self._tenant_of, self._is_managed = namespaces.tenant_of, namespaces.is_managed
        self._stops = stops
        self._members: dict[str, dict[str, _Placed]] = {}  # by key and UID
        self._keys: dict[str, Counter[str]] = {}  # by namespace, and by the key of a Job
        self._indexed: dict[str, RunningJob] = {}
        self._changed: set[str] = set()

    def count(self, entry: PodState, sign: int) -> None:
        """Count a pod if it holds room, or with a sign of -1 undo that."""
        pod, node = entry.pod, entry.node
        self.revisit(pod.job)
        if not node:
            if pod.admitted_to and not pod.is_terminating:  # kube-scheduler may bind it any time
                self.usage.charge_namespace(pod.namespace, pod.shape, sign)
            return
        placed, is_filler = _Placed(pod, node, entry.ends_by, entry.controls.user), entry.is_filler
        self.usage.occupy(node, pod.shape, sign, pod.is_permanent and not is_filler, placed.ends_by)
        if is_filler:
            add_usage(self.usage.fillers, node, pod.requested, sign)
        if pod.devices.allocated:
            add_usage(self.usage.used, node, dict(pod.devices.allocated), -sign)
        if not (entry.is_ours or (entry.state is State.BOUND and self._is_managed(pod.namespace))):
            return
        tenant = self._tenant_of(pod.namespace)
        self.usage.charge(tenant, pod.shape, sign, pod.namespace, placed.user)
        if not entry.is_ours:  # such as a service. It counts, but caei never stops it.
            self.usage.index(self._job_of(pod.uid, [placed]), sign)
            return
        count(self.shapes, pod.shape, sign)
        if pod.gang:  # its annotations may not be written yet
            self.vacancies.count(pod, sign)
            started = gang_key(pod.namespace, pod.gang.name, pod.gang.owners)
            self._file(entry.assumed_job if pod.gates else started, placed, sign)
        elif self._stops.is_on:
            self._file(pod.job or pod.uid, placed, sign)
        else:
            self.usage.index(self._job_of(pod.uid, [placed]), sign)

    def revisit(self, place: str) -> None:
        """Describe anew the jobs of a namespace, or of a Job."""
        if place in self._keys:
            self._changed.update(self._keys[place].keys())

    def pods_of(self, key: str) -> list[Pod]:
        return [each.pod for each in self._placed(key)]

    def current(self) -> Usage:
        """The usage, with every job put together."""
        while self._changed:
            self._unindex(key := self._changed.pop())
            job = self._job_of(key, placed := self._placed(key))
            pods = [each.pod for each in placed]
            self._indexed[key] = self._stops.described(job, pods) if self._stops.is_on else job
            self.usage.index(self._indexed[key])
        return self.usage

    def exempt(self) -> Iterator[tuple[RunningJob, str]]:
        """The jobs that are not to be stopped, each with why. Preemption must be on."""
        self.current()
        for key, job in self._indexed.items():
            if cause := self._stops.exemption(job, self.pods_of(key)):
                yield job, cause

    def _placed(self, key: str) -> list[_Placed]:
        return [each for _, each in sorted(self._members.get(key, {}).items())]

    def _job_of(self, key: str, placed: list[_Placed]) -> RunningJob:
        pods, nodes, ends, users = zip(*placed, strict=True)
        return RunningJob(
            key,
            self._tenant_of(pods[0].namespace),
            tuple([pod.shape for pod in pods]),
            nodes,
            min([pod.started for pod in pods if pod.started is not None], default=None),
            namespace=pods[0].namespace,
            ends=ends if min(ends) < math.inf else (),
            user=users[0],
        )

    def _file(self, key: str, placed: _Placed, sign: int) -> None:
        self._unindex(key)
        pod, members = placed.pod, self._members.setdefault(key, {})
        self._changed.add(key)
        if sign > 0:
            members[pod.uid] = placed
        else:
            del members[pod.uid]
        if not members:
            del self._members[key]
            self._changed.remove(key)
        for place in filter(None, (pod.namespace, pod.job) if self._stops.is_on else ()):
            count(keys := self._keys.setdefault(place, Counter()), key, sign)
            if not keys:
                del self._keys[place]

    def _unindex(self, key: str) -> None:
        if before := self._indexed.pop(key, None):
            self.usage.index(before, -1)
