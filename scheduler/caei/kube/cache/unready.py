"""The admitted gangs of which some pod is not ready."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from caei.kube.cache.gangs.grouping import PodGroup, gang_key
from caei.kube.cache.pod_state import PodState
from caei.kube.cache.stops import StopIndex
from caei.kube.objects.health import Health
from caei.kube.objects.pods import Pod
from caei.kube.objects.preemption import StoppableJob

# A job that only needs long to start, as for a large download, gets twice the time at each try.
_MAX_DOUBLINGS = 3
_STABLE_SECONDS = 600.0  # the kubelet too forgets the crashes of a container that runs so long


class _Spell(NamedTuple):
    """A time of not being ready. In a crash loop it goes on through the moments between crashes."""

    began: float
    seen: float  # when the pod was last seen in it
    health: Health  # as it was then


class UnreadyGang(NamedTuple):
    """A gang that has held room for too long without being ready."""

    key: str
    pods: Sequence[Pod]  # those that are admitted
    unready: Sequence[Pod]
    timeout: float
    owners: Sequence[StoppableJob]
    obstacle: str  # why it cannot be stopped

    @property
    def size(self) -> int:
        return len({pod.uid for pod in (*self.pods, *self.unready)})

    @property
    def suspects(self) -> tuple[str, ...]:
        """The nodes that may be broken. None, if pods fail on several and start on none."""
        nodes = {pod.bound_to for pod in self.unready} - {""}
        is_local = len(nodes) == 1 or any(pod.health.is_ready for pod in self.pods)
        return tuple(sorted(nodes)) if is_local else ()


class UnreadyPods:
    """The admitted pods of gangs that are not ready, bound or not."""

    def __init__(self, stops: StopIndex, holding: Callable[[str], Sequence[Pod]]) -> None:
        """`holding` gives those of a gang's pods that hold room."""
        self._stops, self._holding = stops, holding
        self._pods: dict[str, dict[str, Pod]] = {}  # by the gang's key, and then by UID
        self._spells: dict[str, _Spell] = {}  # by UID
        self._waiting_since: dict[str, float] = {}  # by UID: gated pods that a running gang lacks

    def count(self, entry: PodState, sign: int) -> None:
        """Count a pod, or with a sign of -1 undo that."""
        pod = entry.pod
        if not (pod.gang and pod.admitted_to) or _is_ready(pod):
            return
        key = gang_key(pod.namespace, pod.gang.name, pod.gang.owners)
        pods = self._pods.setdefault(key, {})
        if sign > 0:
            pods[pod.uid] = pod
        elif pods.pop(pod.uid) and not pods:
            del self._pods[key]

    def gangs(
        self, timeout: float, now: float, waiting: Iterable[PodGroup]
    ) -> Iterator[UnreadyGang]:
        """The gangs that lack a ready pod which they were admitted with, for too long now."""
        self._follow_spells(now)
        lacking = self._follow_waits(waiting, now)
        for key in self._pods | lacking:
            unready, gated = self._pods.get(key, {}), lacking.get(key, {})
            sample = next(iter((unready or gated).values()))
            setback = self._stops.setback_of(sample)
            limit = timeout * 2 ** max(0, min(setback.count if setback else 0, _MAX_DOUBLINGS))
            overdue = [
                pod for uid, pod in unready.items() if self._spells[uid].began + limit <= now
            ]
            needed = [pod for uid, pod in gated.items() if self._waiting_since[uid] + limit <= now]
            if not (overdue or needed):
                continue
            pods = list(({pod.uid: pod for pod in self._holding(key)} | unready).values())
            if all(pod.is_terminating for pod in pods):
                continue
            last_start = max((pod.started for pod in pods if pod.started), default=now)
            ready = Counter(pod.gang.requests for pod in pods if pod.gang and _is_ready(pod))
            needed += [
                pod
                for pod in overdue
                if pod.bound_to or last_start + limit <= now
                if pod.gang and ready[pod.gang.requests] < _size(pod)  # or it is surplus
            ]
            if needed:
                owners, obstacle = self._stops.owners(pods), self._stops.obstacle(pods)
                yield UnreadyGang(key, pods, needed, limit, owners, obstacle)

    def _follow_waits(self, waiting: Iterable[PodGroup], now: float) -> dict[str, dict[str, Pod]]:
        """The replacements and later stages that wait, by the key of the gang that runs."""
        found: dict[str, dict[str, Pod]] = {}
        for group in waiting:
            if group.resumes and not group.wait and (gang := group.pods[0].gang):
                key = gang_key(group.pods[0].namespace, gang.name, group.owners)
                found.setdefault(key, {}).update((pod.uid, pod) for pod in group.pods)
        uids = (uid for pods in found.values() for uid in pods)
        self._waiting_since = {uid: self._waiting_since.get(uid, now) for uid in uids}
        return found

    def _follow_spells(self, now: float) -> None:
        spells = {u: s for u, s in self._spells.items() if now - s.seen < _STABLE_SECONDS}
        for pod in (pod for pods in self._pods.values() for pod in pods.values()):
            began, last = max(pod.started or pod.created, pod.health.since), spells.get(pod.uid)
            is_looping = last and pod.health.restarts > last.health.restarts
            if last and (is_looping or (pod.health.since and pod.health == last.health)):
                began = last.began
            began = max(began, pod.deleted_by or 0)  # it is stuck only after its grace period
            spells[pod.uid] = _Spell(began, now, pod.health)
        self._spells = spells


def _is_ready(pod: Pod) -> bool:
    return pod.health.is_ready and not pod.is_terminating


def _size(pod: Pod) -> int:
    assert pod.gang is not None
    return sum(count for _, count in pod.gang.requests) or pod.gang.size
