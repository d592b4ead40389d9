"""The admitted gangs of which some pod is not ready."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from caei.kube.cache.gangs.grouping import gang_key
from caei.kube.cache.pod_state import PodState
from caei.kube.cache.stops import StopIndex
from caei.kube.objects.pods import Pod
from caei.kube.objects.preemption import StoppableJob

# A job that only needs long to start, as for a large download, gets twice the time at each try.
_MAX_DOUBLINGS = 3


class LateGang(NamedTuple):
    """A gang that has held room for too long without being ready."""

    key: str
    pods: Sequence[Pod]
    late: Sequence[Pod]  # those that are not ready
    timeout: float
    owners: Sequence[StoppableJob]
    obstacle: str  # why it cannot be stopped

    @property
    def suspects(self) -> tuple[str, ...]:
        """The nodes that may be broken. If pods fail on several and start on none, the job is."""
        nodes = {pod.bound_to for pod in self.late} - {""}
        is_local = len(nodes) == 1 or any(pod.health.is_ready for pod in self.pods)
        return tuple(sorted(nodes)) if is_local else ()


class UnreadyPods:
    """The admitted pods of gangs that are not ready, bound or not."""

    def __init__(self, stops: StopIndex, holding: Callable[[str], Sequence[Pod]]) -> None:
        """`holding` gives those of a gang's pods that hold room."""
        self._stops, self._holding = stops, holding
        self._pods: dict[str, dict[str, Pod]] = {}  # by the gang's key, and then by UID

    def count(self, entry: PodState, sign: int) -> None:
        """Count a pod, or with a sign of -1 undo that."""
        pod = entry.pod
        if not (pod.gang and pod.admitted_to) or pod.health.is_ready or pod.is_terminating:
            return
        key = gang_key(pod.namespace, pod.gang.name, pod.gang.owners)
        pods = self._pods.setdefault(key, {})
        if sign > 0:
            pods[pod.uid] = pod
        elif pods.pop(pod.uid) and not pods:
            del self._pods[key]

    def late(self, timeout: float, now: float) -> Iterator[LateGang]:
        """The gangs that lack a ready pod which they were admitted with, for too long now."""
        for key, unready in self._pods.items():
            sample = next(iter(unready.values()))
            setback = self._stops.setback_of(sample)
            limit = timeout * 2 ** max(0, min(setback.count if setback else 0, _MAX_DOUBLINGS))
            if not (overdue := [pod for pod in unready.values() if _since(pod) + limit <= now]):
                continue
            pods = list(({pod.uid: pod for pod in self._holding(key)} | unready).values())
            last_start = max((pod.started for pod in pods if pod.started), default=now)
            ready = Counter(pod.gang.requests for pod in pods if pod.gang and pod.health.is_ready)
            late = [
                pod
                for pod in overdue
                if pod.bound_to or last_start + limit <= now
                if pod.gang and ready[pod.gang.requests] < _size(pod)  # or it is surplus
            ]
            if late:
                owners, obstacle = self._stops.owners(pods), self._stops.obstacle(pods)
                yield LateGang(key, pods, late, limit, owners, obstacle)


def _since(pod: Pod) -> float:
    return max(pod.started or pod.created, pod.health.since)


def _size(pod: Pod) -> int:
    assert pod.gang is not None
    return sum(count for _, count in pod.gang.requests) or pod.gang.size
