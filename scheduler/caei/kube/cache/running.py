"""The pods that hold room, as totals and as running jobs."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from caei.admission.model.jobs import RunningJob, Shape
from caei.admission.model.usage import Usage, add_usage
from caei.kube.cache.gangs.grouping import gang_key
from caei.kube.cache.gangs.kept import KeptRoom
from caei.kube.cache.gangs.members import GangKey
from caei.kube.cache.gangs.vacancies import Vacancies
from caei.kube.cache.namespaces import Namespaces
from caei.kube.cache.pod_state import PodState, State
from caei.kube.cache.stops import PART, StopIndex
from caei.kube.cache.table import count
from caei.kube.objects.pods import Pod


class _Placed(NamedTuple):
    pod: Pod
    node: str
    ends_by: float
    user: str


class RunningJobs:
    """Keeps a `Usage` up as pods change. A job of several is put together only when asked for.

    Where preemption is on, the pods of one Job are one job: they can only be stopped together,
    or in one order.
    """

    def __init__(
        self, namespaces: Namespaces, stops: StopIndex, awaited_roles: Callable[[Pod], set[str]]
    ) -> None:
        self.usage = Usage()
        self.shapes: Counter[Shape] = Counter()  # of our pods
        self.vacancies = Vacancies(namespaces.tenant_of, self.usage)
        self.kept = KeptRoom(self.usage, awaited_roles)
        self._tenant_of, self._is_managed = namespaces.tenant_of, namespaces.is_managed
        self._stops = stops
        self._members: dict[str, dict[str, _Placed]] = {}  # by key and UID
        self._keys: dict[str, Counter[str]] = {}  # by namespace, and by the key of a controller
        self._indexed: dict[str, list[RunningJob]] = {}  # by key: the job, or its parts
        self._moved: set[str] = set()  # the keys of the controllers whose pods have changed
        self._changed: set[str] = set()

    def count(self, entry: PodState, sign: int) -> None:
        """Count a pod if it holds room, or with a sign of -1 undo that."""
        pod, node = entry.pod, entry.node
        if pod.parent and self._stops.is_on:
            self._moved.add(pod.parent)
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
            self._file(key := entry.assumed_job if pod.gates else started, placed, sign)
            self.kept.file(key, entry, sign)
        elif self._stops.is_on:
            self._file(pod.job or pod.uid, placed, sign)
        else:
            self.usage.index(self._job_of(pod.uid, [placed]), sign)

    def revisit(self, place: str) -> None:
        """Describe anew the jobs of a namespace, or of a controller."""
        if "/" in place and self._stops.is_on:
            self._moved.add(place)
        else:
            self._changed.update(self._keys.get(place, ()))

    def revisit_gang(self, gang: GangKey) -> bool:
        """Work out anew which room is kept for a gang. True if it has bought any."""
        self._changed |= (keys := self.kept.keys_of(gang))
        return bool(keys)

    def pods_of(self, key: str) -> list[Pod]:
        """Those of a running job. For one of a Job's independent pods, all of them."""
        return [each.pod for each in self._placed(key.partition(PART)[0])]

    def current(self) -> Usage:
        """The usage, with every job put together."""
        tree, moved, self._moved = self._stops.tree, self._moved, set()
        for top in {its.key if (its := tree.top(key)) else key for key in moved}:
            for place in tree.family(top):
                self._changed.update(self._keys.get(place, ()))
        while self._changed:
            self._unindex(key := self._changed.pop())
            job = self.kept.added_to(self._job_of(key, placed := self._placed(key)))
            pods = [each.pod for each in placed]
            self._indexed[key] = self._stops.parts(job, pods) if self._stops.is_on else [job]
            for part in self._indexed[key]:
                self.usage.index(part)
        return self.usage

    def exempt(self) -> Iterator[tuple[RunningJob, str]]:
        """The jobs that are not to be stopped, each with why. Preemption must be on."""
        self.current()
        for key, parts in self._indexed.items():
            if cause := self._stops.exemption(parts[0], self.pods_of(key)):
                yield from ((part, cause) for part in parts)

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
        for place in filter(None, (pod.namespace, pod.parent) if self._stops.is_on else ()):
            count(keys := self._keys.setdefault(place, Counter()), key, sign)
            if not keys:
                del self._keys[place]

    def _unindex(self, key: str) -> None:
        self.kept.release(key)
        for before in self._indexed.pop(key, ()):
            self.usage.index(before, -1)
