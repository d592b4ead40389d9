"""Which waiting pods make up which jobs, in a gang that its owner declares."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any

from msgspec.structs import replace

from caei.admission.model.waits import Reason, Wait
from caei.kube.cache.gangs.grouping import (
    PodGroup,
    gang_key,
    group_pods,
    latecomers,
    surplus_of,
)
from caei.kube.cache.gangs.later import assign_kept_nodes, roles_bought_by, stand_ins
from caei.kube.cache.gangs.members import AdmittedGangIndex, GangKey, Member
from caei.kube.cache.table import Table
from caei.kube.client.resources import Object, Resource
from caei.kube.objects.admitted import Kept
from caei.kube.objects.gangs import MAX_GANG_SIZE, OF_JOB, declared_name, requests_of
from caei.kube.objects.jobs import OwnerJob
from caei.kube.objects.keys import user_keys_of
from caei.kube.objects.operators import ADAPTERS
from caei.kube.objects.operators.adapter import Declaration, Stage
from caei.kube.objects.pods import Pod
from caei.kube.objects.times import owners_run_time

# How long pods wait for an owner that cannot be seen. A new API is noticed well within that.
PATIENCE_SECONDS = 30.0
# With less of its gang's time left, a replacement would only use up a retry.
LEAST_SECONDS_LEFT = 10.0
_TIME_IS_UP = Wait(
    Reason.GANG_INCOMPLETE, "its gang's run time is up, and it queues anew once the rest has ended"
)
_EARLY = Wait(Reason.GANG_INCOMPLETE, "the pods that it runs beside have to start first")


class Declarations:
    """The owners' objects, in a table for each API."""

    def __init__(self, jobs: Mapping[str, OwnerJob], on_change: Callable[[GangKey], None]) -> None:
        def changed(source: str, key: str, *declared: Declaration | None) -> None:
            namespace, _, name = key.partition("/")
            for its in {name, *(each.child for each in declared if each and each.child)}:
                on_change((namespace, declared_name(source, its)))

        self._jobs = jobs
        self.tables: dict[Resource, Table[Declaration]] = {
            kind.resource: Table(partial(_declared, kind.declare), partial(changed, source))
            for source, adapter in ADAPTERS.items()
            for kind in adapter.all_kinds
        }

    def of(self, pods: Sequence[Pod]) -> Declaration | None:
        """What the owner of these pods declares, if it can be seen."""
        member = pods[0].membership
        if member.source == OF_JOB:
            job = self._jobs.get(member.attempt)
            return Declaration((Stage(job.expected, takes_any_role=True),)) if job else None
        if (adapter := ADAPTERS.get(member.source)) is None:
            return None
        namespace, key = pods[0].namespace, f"{pods[0].namespace}/{member.name}"
        found = [self.tables[kind.resource].records.get(key) for kind in adapter.kinds]
        found += [pod.gang.declaration for pod in pods if pod.gang]
        if (owner := next(filter(None, found), None)) is None:
            return None
        owner = adapter.as_created(owner, member)
        if not (owner.parent and adapter.parent):
            return owner
        parent = self.tables[adapter.parent.resource].records.get(f"{namespace}/{owner.parent}")
        if parent is None:
            return owner
        stages, templates = owner.stages + parent.stages, owner.templates + parent.templates
        return replace(owner, stages=stages, templates=templates, keys=parent.keys + owner.keys)


def _declared(declare: Callable[[Any], Declaration], owner: Object) -> Declaration:
    meta = owner.metadata
    return replace(declare(owner), run_time=owners_run_time(meta), keys=user_keys_of(meta))


def jobs_of_gang(
    pods: Sequence[Pod], admitted: AdmittedGangIndex, declarations: Declarations, now: float
) -> list[PodGroup]:
    """Split the waiting pods of one gang, given oldest first, into jobs."""
    gang = pods[0].gang
    assert gang is not None
    members = admitted.members((pods[0].namespace, gang.name))
    if gang.membership:
        is_overdue = pods[0].created + PATIENCE_SECONDS <= now
        groups = _group_declared(pods, members, declarations.of(pods), admitted.owners, is_overdue)
    else:
        groups = group_pods(pods, members, admitted.owners)
    return [
        each._replace(wait=_TIME_IS_UP) if each.ends_by - now <= LEAST_SECONDS_LEFT else each
        for each in groups
    ]


def awaited_roles(owner: Declaration, attempt: str, present: Iterable[Pod | Member]) -> set[str]:
    """The roles of the stages that are yet to come, of which none of these pods is."""
    members = (each.membership for each in present)
    come = {owner.stage_of(each.role) for each in members if each.attempt == attempt}
    stages = (stage for number, stage in enumerate(owner.stages) if number not in come)
    return {role for stage in stages for role, count in stage.roles if count}


def _group_declared(
    waiting: Sequence[Pod],
    members: Sequence[Member],
    owner: Declaration | None,
    jobs: Mapping[str, OwnerJob],
    is_overdue: bool,
) -> list[PodGroup]:
    """A job for each stage."""
    if owner is None or owner.is_suspended:
        return _without_stages(waiting, owner, is_overdue or bool(members))
    groups, stages = [], defaultdict[tuple[str, int], list[Pod]](list)
    for pod in waiting:
        # A driver creates the others only once it runs.
        number = owner.stage_of(pod.membership.role)
        if number is None or pod.shape.constraints.is_driver:
            groups.append(_alone(pod))
        else:
            stages[pod.membership.attempt, number].append(pod)
    by_stage = defaultdict[tuple[str, int | None], list[Member]](list)
    running = defaultdict[str, list[Member]](list)
    for each in members:
        by_stage[each.gang.owner, owner.stage_of(each.membership.role)].append(each)
        running[each.gang.owner] += [] if each.outcome else [each]
    paid = cache(lambda attempt: _paid_for(owner, running[attempt]))

    def is_early(attempt: str, first: int | None) -> bool:
        """A resumed MPIJob makes its launcher at once. Alone, that would only hold room."""
        if first is None or any(not each.has_failed for each in by_stage[attempt, first]):
            return False
        return (attempt, first) in stages or bool(owner.stages[first].size and not is_overdue)

    for (attempt, number), pods in sorted(stages.items()):
        key, stage = _key(pods[0]) + f"+{number}" * bool(number), owner.stages[number]
        if _has_started(pods, fellows := by_stage[attempt, number], stage):
            found = latecomers(pods, key, (attempt,), fellows, stage.size + stage.finished)
        elif is_early(attempt, stage.beside):
            found = [PodGroup(key, pods, _EARLY)]
        elif stage.size < 2 and stage.beside is None and not roles_bought_by(owner, number):
            found = list(map(_alone, pods))
        else:
            stage = _without_absent(stage, pods) if owner.hides_order and is_overdue else stage
            stage, others = _still_to_come(stage, pods, jobs), running[attempt]
            found = _whole(pods, key, stage, owner, number, {m.membership.role for m in others})
            if stage.beside is not None and not found[0].wait:
                found[0] = _as_later_stage(found[0], others, paid(attempt))
        if any(each.resumes for each in found):
            kept = tuple(each for each in _kept_by(running[attempt]) if not each.replica)
            found = [each._replace(carries=kept) if each.resumes else each for each in found]
        groups += _in_replicas(found, key, owner, fellows)
    return groups


def _has_started(pods: Sequence[Pod], members: Sequence[Member], stage: Stage) -> bool:
    """Whether the gang has started. A PodGroup whose earlier pods have all ended has not."""
    active, jobs = [each for each in members if not each.has_failed], {pod.job for pod in pods}
    if stage.takes_any_role and all(each.outcome for each in active):
        return any(each.job in jobs for each in active)
    return bool(active)


def _still_to_come(stage: Stage, pods: Sequence[Pod], jobs: Mapping[str, OwnerJob]) -> Stage:
    """A stage with only the pods that its Jobs will still create, if they have done a part."""
    found = [jobs.get(uid) for uid in {pod.job.partition("/")[2] for pod in pods}]
    known = [job for job in found if job and job.namespace == pods[0].namespace]
    expected = sum(job.expected for job in known)
    has_run = len(known) == len(found) and any(job.has_progressed for job in known)
    return Stage(expected, (), True, stage.beside) if has_run and expected < stage.size else stage


def _paid_for(owner: Declaration, running: Sequence[Member]) -> Counter[str]:
    """How much a gang's later stages may still take ahead of the market.

    That is the room that it bought for them. For sidecars, which no template shows, they get as
    much CPU and memory again as its first pods hold. If it could buy none, that goes for all goods.
    """
    paid, kept = Counter[str](), _kept_by(running)
    for each in kept:
        paid.update({good: amount * len(each.nodes) for good, amount in each.requests})
    for member in running:
        number = owner.stage_of(member.membership.role)
        if number is None or owner.stages[number].beside is None:
            paid.update({good: n for good, n in member.demand if not kept or "/" not in good})
        else:
            paid.subtract(dict(member.demand))
    return paid


def _as_later_stage(group: PodGroup, running: Sequence[Member], paid: Counter[str]) -> PodGroup:
    """It goes first if it is within what is `paid`, and then uses that much up."""
    wanted = sum((Counter(dict(pod.charge)) for pod in group.whole.pods), Counter[str]())
    if not wanted <= +paid:
        return group
    paid.subtract(wanted)
    nodes = assign_kept_nodes(group.whole.pods, _kept_by(running))
    ends = min(member.gang_ends for member in running)
    return group._replace(resumes=True, kept_nodes=nodes, gang_ends=ends)


def _kept_by(members: Sequence[Member]) -> list[Kept]:
    return list(dict.fromkeys(kept for member in members for kept in member.kept))


def _in_replicas(
    groups: list[PodGroup], key: str, owner: Declaration, members: Sequence[Member]
) -> list[PodGroup]:
    """Join the pods that would queue alone, where their role grows by several pods at once."""
    sizes, found = dict(owner.replica_sizes), list[PodGroup]()
    lone = defaultdict[tuple[str, str], list[PodGroup]](list)
    for group in groups:
        member = group.pods[0].membership
        is_part = group.key == group.pods[0].uid and member.role in sizes
        (lone[member.role, member.replica] if is_part else found).append(group)
    held = Counter((m.role, m.replica) for m in (e.membership for e in members if not e.outcome))
    for (role, replica), parts in lone.items():
        start, size = 0, sizes[role] - held[role, replica] % sizes[role]
        while pods := [part.pods[0] for part in parts[start : start + size]]:
            cause = f"{len(pods)} of the {size} pods of its replica exist"
            wait = Wait(Reason.GANG_INCOMPLETE, cause) if len(pods) < size else None
            found.append(parts[start]._replace(key=f"{key}+{pods[0].uid}", pods=pods, wait=wait))
            start, size = start + size, sizes[role]
    return found


def _without_stages(
    pods: Sequence[Pod], owner: Declaration | None, gives_up: bool
) -> list[PodGroup]:
    member = pods[0].membership
    kind = ADAPTERS[member.source].owner if member.source in ADAPTERS else "Job"
    if owner:
        wait = Wait(Reason.SUSPENDED, f"its {kind} {member.name} is suspended")
        return [PodGroup(_key(pods[0]), pods, wait)]
    cause = f"the size of its {kind} {member.name} cannot be read"
    if gives_up:
        warning = f"Admitted alone, and not with its gang: {cause}"
        return [_alone(pod)._replace(warning=warning) for pod in pods]
    cause += f"; after {PATIENCE_SECONDS:.0f} s its pods queue one by one"
    return [PodGroup(_key(pods[0]), pods, Wait(Reason.GANG_INCOMPLETE, cause))]


def _without_absent(stage: Stage, pods: Sequence[Pod]) -> Stage:
    """The stage without the roles that have no pod yet, which may wait for the others to run."""
    present = {pod.membership.role for pod in pods}
    roles = tuple(each for each in stage.roles if each[0] in present)
    absent = sum(count for role, count in stage.roles if role not in present)
    return Stage(stage.size - absent, roles, stage.takes_any_role, stage.beside)


def _whole(
    pods: list[Pod], key: str, stage: Stage, owner: Declaration, number: int, running: set[str]
) -> list[PodGroup]:
    """The stage's minimum with the pods that will run beside it, and then any surplus.

    It buys nothing for the roles that are `running` already, as workers that outlive their leader.
    """
    size = max(1, stage.size)
    if (total := size + sum(count for _, count in roles_bought_by(owner, number))) > MAX_GANG_SIZE:
        cause = f"its gang has {total} pods, and the limit is {MAX_GANG_SIZE}"
        return [PodGroup(key, pods, Wait(Reason.GANG_INVALID, cause))]
    lacking, needed, others = Counter(dict(stage.roles)), list[Pod](), list[Pod]()
    for pod in sorted(pods, key=lambda pod: pod.membership.replica):
        (needed if lacking[role := pod.membership.role] > 0 else others).append(pod)
        lacking[role] -= 1
    free_places = size - sum(count for _, count in stage.roles)
    first = sorted(needed + others[:free_places], key=lambda pod: (pod.created, pod.name))
    if len(first) < size:
        cause = f"{len(first)} of {size} gang pods exist"
        return [PodGroup(key, pods, Wait(Reason.GANG_INCOMPLETE, cause))]
    recorded = (pods[0].membership.attempt,), requests_of(pod.charge for pod in first)
    later = [pod for pod in stand_ins(first, owner, number) if pod.membership.role not in running]
    group = PodGroup(key, first, None, False, *recorded, later=later)
    return [group, *surplus_of(key, others[free_places:], size)]


def _alone(pod: Pod) -> PodGroup:
    recorded = (pod.membership.attempt,), requests_of([pod.charge])
    return PodGroup(pod.uid, [pod], None, False, *recorded)


def _key(pod: Pod) -> str:
    assert pod.gang is not None
    return gang_key(pod.namespace, pod.gang.name, pod.gang.owners)
