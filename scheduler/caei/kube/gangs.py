"""Which waiting pods of a gang make up which jobs."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from caei.admission.model import Reason, Wait
from caei.kube import names, wire
from caei.kube.records import Gang, Pod, gang_of

MAX_GANG_SIZE = 5000


class Party(NamedTuple):
    """Pods that are one job."""

    pods: Sequence[Pod]
    wait: Wait | None = None
    resumes: bool = False


class Roll:
    """The admitted pods of gangs that still exist, finished or not."""

    def __init__(self, on_change: Callable[[tuple[str, str]], None]) -> None:
        self._on_change = on_change
        # The watches of live and of finished pods are not in step, so each has its own say.
        self._sources: dict[str, dict[str, tuple[str, Gang]]] = defaultdict(dict)
        self._counts: Counter[tuple[str, str, str]] = Counter()
        self._sizes: dict[tuple[str, str, str], int] = {}

    def admitted(self, namespace: str, gang: Gang) -> tuple[int, int]:
        """How many pods of this gang and owner were admitted, and of how many."""
        key = namespace, gang.name, gang.owner
        return self._counts[key], self._sizes.get(key, 0)

    def put(self, source: str, uid: str, namespace: str, gang: Gang) -> None:
        if uid not in self._sources[source]:
            self._count(uid, namespace, gang, +1)
            self._sources[source][uid] = namespace, gang

    def put_finished(self, source: str, pod: wire.Object) -> None:
        if names.NODE in pod.metadata.annotations and (gang := gang_of(pod.metadata)):
            self.put(source, pod.metadata.uid, pod.metadata.namespace, gang)

    def drop(self, source: str, uid: str) -> None:
        if member := self._sources[source].pop(uid, None):
            self._count(uid, *member, -1)

    def keep(self, source: str, present: set[str]) -> None:
        for uid in self._sources[source].keys() - present:
            self.drop(source, uid)

    def _count(self, uid: str, namespace: str, gang: Gang, step: int) -> None:
        if not any(uid in members for members in self._sources.values()):
            for owner in {gang.owner, *gang.started_with}:
                key = namespace, gang.name, owner
                self._counts[key] += step
                self._sizes[key] = min(gang.size, self._sizes.get(key, gang.size))
                if not self._counts[key]:
                    del self._counts[key], self._sizes[key]
            self._on_change((namespace, gang.name))


def parties(waiting: Sequence[Pod], roll: Roll) -> list[Party]:
    """Split the waiting pods of one gang name, given oldest first."""
    fresh: list[Pod] = []
    rest: list[Pod] = []
    found = []
    for pod in waiting:
        assert pod.gang is not None
        admitted, size = roll.admitted(pod.namespace, pod.gang)
        if not admitted:
            fresh.append(pod)
        elif admitted + len(rest) < size:
            rest.append(pod)
        else:  # it replaces a member
            found.append(Party([pod]))
    return found + [Party(rest, resumes=True)] * bool(rest) + _fresh(fresh)


def _fresh(pods: list[Pod]) -> list[Party]:
    """An owner with enough pods is a gang by itself, as each run of a CronJob is."""
    by_owner: dict[str, list[Pod]] = defaultdict(list)
    for pod in pods:
        by_owner[pod.gang.owner if pod.gang else ""].append(pod)
    found, mixed = [], []
    for owned in by_owner.values():
        if len(owned) >= _sizes(owned)[-1]:
            found += _whole(owned)
        else:
            mixed += owned
    return found + (_whole(mixed) if mixed else [])


def _whole(pods: list[Pod]) -> list[Party]:
    *others, size = _sizes(pods)
    if others or not 0 < size <= MAX_GANG_SIZE:
        cause = (
            f"each of its gang's pods needs the same {next(iter(names.GANG_KEYS.values()))} "
            f"annotation, a whole number from 1 to {MAX_GANG_SIZE}"
        )
        return [Party(pods, Wait(Reason.GANG_INVALID, cause))]
    if len(pods) < size:
        return [Party(pods, Wait(Reason.GANG_INCOMPLETE, f"{len(pods)} of {size} gang pods exist"))]
    later = Wait(Reason.GANG_INCOMPLETE, f"the first {size} pods of its gang have to start first")
    return [Party(pods[:size])] + [Party(pods[size:], later)] * (len(pods) > size)


def _sizes(pods: Sequence[Pod]) -> list[int]:
    return sorted({pod.gang.size for pod in pods if pod.gang})
