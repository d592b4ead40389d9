"""Which waiting pods of a labelled gang make up which jobs."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from caei.admission.model.waits import Reason, Wait
from caei.kube import names
from caei.kube.cache.gangs.members import Member
from caei.kube.objects.admitted import Kept
from caei.kube.objects.gangs import MAX_GANG_SIZE, Demand, Gang, Requests, requests_of
from caei.kube.objects.jobs import OwnerJob
from caei.kube.objects.operators.schedulers import LAST_GATE
from caei.kube.objects.pods import Pod

Owners = tuple[str, ...]  # UIDs in order; "" for pods that have none
_SURPLUS = "+surplus"


class PodGroup(NamedTuple):
    """The waiting pods of one job."""

    key: str
    pods: Sequence[Pod]
    wait: Wait | None = None  # why no round may admit it yet
    resumes: bool = False
    # What a gang's pods record when they are admitted.
    owners: Owners = ()
    requests: Requests = ()
    warning: str = ""  # for its pods' owner, once they are admitted
    gang_ends: float | None = None  # where its fellows run already: when their time is up
    deadlines: Mapping[str, int] = {}  # by UID, once it is admitted: the run times to be written
    later: Sequence[Pod] = ()  # stand-ins for the pods that will run beside these
    kept_nodes: tuple[str, ...] = ()  # for a later stage: where room was bought for it
    carries: tuple[Kept, ...] = ()  # what its gang's running pods have recorded, and may take along

    @property
    def whole(self) -> "PodGroup":
        """The job as the market sees it, with the pods that are yet to be created."""
        return self._replace(pods=[*self.pods, *self.later]) if self.later else self

    @property
    def ends_by(self) -> float:
        """A replacement that goes ahead of the market gets only what is left of its gang's time."""
        return self.gang_ends if self.resumes and self.gang_ends else math.inf


def gang_key(namespace: str, name: str, owners: Owners) -> str:
    """A gang's job key, which names none of its pods. Each run of a CronJob has its own."""
    return f"{namespace}/{name}/{owners[0]}{'*' * (len(owners) > 1)}"


def gang_of_key(key: str) -> str:
    """The part of a job key that all jobs of one gang name share; for a lone pod, all of it."""
    return key.rpartition("/")[0] or key


def other_gate(pod: Pod) -> Wait | None:
    """The wait of a job whose pod has somebody else's gate too."""
    if others := [gate for gate in pod.gates if gate not in (names.GATE, LAST_GATE)]:
        who = f"its gang's pod {pod.name}" if pod.gang else "it"
        return Wait(
            Reason.OTHER_GATE, f"{who} also has the scheduling gate {', '.join(others[:3])}"
        )
    return None


def group_pods(
    waiting: Sequence[Pod], members: Sequence[Member], jobs: Mapping[str, OwnerJob]
) -> list[PodGroup]:
    """Split the waiting pods of one gang name, given oldest first, into jobs.

    Pods whose owner has a member that runs or has succeeded belong to that start of the gang.
    The others are to start whole.
    """
    started_with: dict[str, Owners] = {}
    for owners in sorted({member.gang.owners for member in members}, key=lambda o: (len(o), o)):
        started_with |= dict.fromkeys(owners, owners)
    fellows: defaultdict[Owners, list[Member]] = defaultdict(list)
    for member in members:
        fellows[started_with.get(member.gang.owner, member.gang.owners)].append(member)
    alive = {owners for owners, each in fellows.items() if not all(m.has_failed for m in each)}

    by_start: defaultdict[Owners, list[Pod]] = defaultdict(list)
    for pod in waiting:
        owners = started_with.get(_gang(pod).owner, ())
        by_start[owners if owners in alive else ()].append(pod)
    groups = _new_starts(by_start.pop((), []), started_with, jobs)
    for owners, pods in by_start.items():
        size = min(member.gang.size for member in fellows[owners] if not member.has_failed)
        groups += latecomers(pods, _key(pods, owners), owners, fellows[owners], size)
    return groups


def latecomers(
    pods: list[Pod], key: str, owners: Owners, members: list[Member], size: int
) -> list[PodGroup]:
    """Pods that fill vacancies of a started gang go together, and first while any of it runs.

    Any other pod queues alone.
    """
    active = [member for member in members if not member.has_failed]
    requests = max(member.gang.requests for member in active)
    vacant = Counter(dict(requests or _assumed_requests(pods, members)))
    for member in active:
        if not _fill(vacant, member.demand):  # it has grown, or bought a larger place
            _fill(vacant, ())
    places = size - len(active)
    rest, groups = list[Pod](), []
    counts_claims = all(member.counts_claims for member in active)
    ends = min((member.gang_ends for member in active if not member.outcome), default=None)
    for pod in pods:
        if len(rest) < places and _fill(vacant, pod.charge if counts_claims else _requested(pod)):
            rest.append(pod)
        else:
            groups.append(PodGroup(pod.uid, [pod], None, False, owners, requests, gang_ends=ends))
    if rest:
        resumes = any(not member.outcome for member in active)  # or nothing idles for their sake
        groups.append(PodGroup(key, rest, None, resumes, owners, requests, gang_ends=ends))
    return groups


def _assumed_requests(pods: list[Pod], members: list[Member]) -> Requests:
    """For a gang that recorded none: those of its members, and of pods older than its start."""
    start = min((m.started for m in members if m.started is not None), default=math.inf)
    demands = {m.demand for m in members} | {
        _requested(pod) for pod in pods if pod.created <= start
    }
    return tuple((demand, MAX_GANG_SIZE) for demand in demands)


def _fill(vacant: Counter[Demand], demand: Demand) -> bool:
    """Take the smallest vacancy that is at least as large as a demand, if there is one."""
    if vacant[demand] <= 0:
        large = [d for d in +vacant if all(dict(d).get(good, 0) >= n for good, n in demand)]
        if not large:
            return False
        demand = min(large, key=lambda each: (sum(dict(each).values()), each))
    vacant[demand] -= 1
    return True


def _new_starts(
    pods: list[Pod], failed_with: Mapping[str, Owners], jobs: Mapping[str, OwnerJob]
) -> list[PodGroup]:
    """An owner with enough pods is a gang by itself, as each run of a CronJob is."""
    by_owner: defaultdict[str, list[Pod]] = defaultdict(list)
    for pod in pods:
        by_owner[_gang(pod).owner].append(pod)
    groups, mixed = [], []
    for owned in by_owner.values():
        if len(owned) >= _sizes(owned)[-1]:
            groups += _whole(owned, math.inf)
        else:
            mixed += owned
    return groups + (_whole(mixed, _expected(mixed, failed_with, jobs)) if mixed else [])


def _expected(
    pods: list[Pod], failed_with: Mapping[str, Owners], jobs: Mapping[str, OwnerJob]
) -> float:
    """How many pods the owners will create, if they are Jobs and the gang has run before."""
    owners, gang = _owners(pods), (pods[0].namespace, _gang(pods[0]).name)
    everyone = set(owners).union(*(failed_with.get(owner, ()) for owner in owners))
    known = [job for job in map(jobs.get, everyone) if job and (job.namespace, job.gang) == gang]
    has_run = not everyone.isdisjoint(failed_with) or any(job.has_progressed for job in known)
    return (
        sum(job.expected for job in known) if has_run and len(known) == len(everyone) else math.inf
    )


def _whole(pods: list[Pod], expected: float) -> list[PodGroup]:
    *others, size = _sizes(pods)
    key = _key(pods, _owners(pods))
    if others or not 0 < size <= MAX_GANG_SIZE:
        cause = (
            f"each of its gang's pods needs the same {next(iter(names.GANG_KEYS.values()))}, "
            f"a whole number from 1 to {MAX_GANG_SIZE}"
        )
        return [PodGroup(key, pods, Wait(Reason.GANG_INVALID, cause))]
    if len(pods) < (needed := int(min(size, expected))):
        cause = f"{len(pods)} of {needed} gang pods exist"
        return [PodGroup(key, pods, Wait(Reason.GANG_INCOMPLETE, cause))]
    first, surplus = pods[:size], pods[size:]
    owners, requests = _owners(first), requests_of(pod.charge for pod in first)
    groups = [PodGroup(_key(first, owners), first, None, False, owners, requests)]
    return groups + surplus_of(key, surplus, size)


def surplus_of(key: str, pods: list[Pod], size: int) -> list[PodGroup]:
    """The pods that a gang has beyond its size, while it waits."""
    later = Wait(Reason.GANG_INCOMPLETE, f"the first {size} pods of its gang have to start first")
    return [PodGroup(key + _SURPLUS, pods, later)] * bool(pods)


def by_native_group(groups: list[PodGroup]) -> list[PodGroup]:
    """The jobs of one gang name, with those of each native PodGroup made one.

    kube-scheduler binds no pod of such a group while another is gated. So to admit only its
    minimum, or one latecomer of two, would hold room and start nothing.
    """
    found, by_name = list[PodGroup](), defaultdict[str, list[PodGroup]](list)
    for group in groups:
        name = group.pods[0].binding.native_group
        may_join = name and (not group.wait or group.key.endswith(_SURPLUS))
        (by_name[name] if may_join else found).append(group)
    for its in by_name.values():
        first = min(its, key=lambda each: (bool(each.wait), not each.resumes, -len(each.pods)))
        pods = sorted((p for each in its for p in each.pods), key=lambda p: (p.created, p.name))
        resumes, kept = all(each.resumes for each in its), first.kept_nodes * (len(its) == 1)
        merged = first._replace(pods=pods, resumes=resumes, kept_nodes=kept)
        if len(pods) > MAX_GANG_SIZE:
            cause = f"its PodGroup has {len(pods)} waiting pods, and the limit is {MAX_GANG_SIZE}"
            merged = merged._replace(wait=Wait(Reason.GANG_INVALID, cause))
        found.append(merged)
    return found


def _gang(pod: Pod) -> Gang:
    assert pod.gang is not None
    return pod.gang


def _key(pods: Sequence[Pod], owners: Owners) -> str:
    return gang_key(pods[0].namespace, _gang(pods[0]).name, owners)


def _requested(pod: Pod) -> Demand:
    return tuple(pod.requested.items())


def _owners(pods: Sequence[Pod]) -> Owners:
    return tuple(sorted({_gang(pod).owner for pod in pods}))


def _sizes(pods: Sequence[Pod]) -> list[int]:
    return sorted({_gang(pod).size for pod in pods})
