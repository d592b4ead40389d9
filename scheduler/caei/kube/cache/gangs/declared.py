"""Which waiting pods make up which jobs, in a gang that its owner declares."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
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
from caei.kube.cache.gangs.members import AdmittedGangIndex, GangKey, Member
from caei.kube.cache.table import Table
from caei.kube.client.resources import Object, Resource
from caei.kube.objects.gangs import MAX_GANG_SIZE, OF_JOB, declared_name, requests_of
from caei.kube.objects.jobs import OwnerJob
from caei.kube.objects.operators import ADAPTERS
from caei.kube.objects.operators.adapter import Declaration, Membership, Stage
from caei.kube.objects.pods import Pod
from caei.kube.objects.times import owners_run_time

# How long pods wait for an owner that cannot be seen. A new API is noticed well within that.
PATIENCE_SECONDS = 30.0
# With less of its gang's time left, a replacement would only use up a retry.
LEAST_SECONDS_LEFT = 10.0
_TIME_IS_UP = Wait(
    Reason.GANG_INCOMPLETE, "its gang's run time is up, and it queues anew once the rest has ended"
)


class Declarations:
    """The owners' objects, in a table for each API."""

    def __init__(self, jobs: Mapping[str, OwnerJob], on_change: Callable[[GangKey], None]) -> None:
        def changed(source: str, key: str, *_: object) -> None:
            namespace, _slash, name = key.partition("/")
            on_change((namespace, declared_name(source, name)))

        self._jobs = jobs
        self.tables: dict[Resource, Table[Declaration]] = {
            kind.resource: Table(partial(_declared, kind.declare), partial(changed, source))
            for source, adapter in ADAPTERS.items()
            for kind in adapter.kinds
        }

    def of(self, pods: Sequence[Pod]) -> Declaration | None:
        """What the owner of these pods declares, if it can be seen."""
        member = _membership(pods[0])
        if member.source == OF_JOB:
            job = self._jobs.get(member.attempt)
            return Declaration((Stage(job.expected, takes_any_role=True),)) if job else None
        key, kinds = f"{pods[0].namespace}/{member.name}", ADAPTERS[member.source].kinds
        found = [self.tables[kind.resource].records.get(key) for kind in kinds]
        found += [pod.gang.declaration for pod in pods if pod.gang]
        return next(filter(None, found), None)


def _declared(declare: Callable[[Any], Declaration], owner: Object) -> Declaration:
    return replace(declare(owner), run_time=owners_run_time(owner.metadata))


def jobs_of_gang(
    pods: Sequence[Pod], admitted: AdmittedGangIndex, declarations: Declarations, now: float
) -> list[PodGroup]:
    """Split the waiting pods of one gang, given oldest first, into jobs."""
    gang = pods[0].gang
    assert gang is not None
    members = admitted.members((pods[0].namespace, gang.name))
    if gang.membership:
        is_overdue = pods[0].created + PATIENCE_SECONDS <= now
        groups = _group_declared(pods, members, declarations.of(pods), is_overdue)
    else:
        groups = group_pods(pods, members, admitted.owners)
    return [
        each._replace(wait=_TIME_IS_UP) if each.ends_by - now <= LEAST_SECONDS_LEFT else each
        for each in groups
    ]


def _group_declared(
    waiting: Sequence[Pod], members: Sequence[Member], owner: Declaration | None, is_overdue: bool
) -> list[PodGroup]:
    """A job for each stage."""
    if owner is None or owner.is_suspended:
        return _without_stages(waiting, owner, is_overdue or bool(members))
    groups, stages = [], defaultdict[tuple[str, int], list[Pod]](list)
    for pod in waiting:
        member = _membership(pod)
        # A driver creates the others only once it runs.
        if (number := owner.stage_of(member.role)) is None or pod.shape.constraints.is_driver:
            groups.append(_alone(pod))
        else:
            stages[member.attempt, number].append(pod)
    by_stage, idle = (
        defaultdict[tuple[str, int | None], list[Member]](list),
        defaultdict[str, Counter[str]](Counter),
    )
    for each in members:
        number = owner.stage_of(_membership(each).role)
        by_stage[each.gang.owner, number].append(each)
        # All later stages together get as much ahead of the market as the first has paid for.
        (idle[each.gang.owner].subtract if number else idle[each.gang.owner].update)(
            dict(() if each.outcome else each.demand)
        )
    for (attempt, number), pods in sorted(stages.items()):
        key, stage = _key(pods[0]) + f"+{number}" * bool(number), owner.stages[number]
        if not all(each.has_failed for each in by_stage[attempt, number]):
            groups += latecomers(pods, key, (attempt,), by_stage[attempt, number], stage.size)
        elif stage.size < 2 and not number:
            groups += map(_alone, pods)
        else:
            stage = _without_absent(stage, pods) if owner.hides_order and is_overdue else stage
            groups += _whole(pods, key, stage, idle[attempt])
    return groups


def _without_stages(
    pods: Sequence[Pod], owner: Declaration | None, gives_up: bool
) -> list[PodGroup]:
    member = _membership(pods[0])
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
    present = {_membership(pod).role for pod in pods}
    roles = tuple(each for each in stage.roles if each[0] in present)
    absent = sum(count for role, count in stage.roles if role not in present)
    return Stage(stage.size - absent, roles, stage.takes_any_role)


def _whole(pods: list[Pod], key: str, stage: Stage, idle: Counter[str]) -> list[PodGroup]:
    """The stage's minimum. It goes first if it is no more than what sits `idle` waiting for it.

    It then uses that much of `idle` up.
    """
    if (size := max(1, stage.size)) > MAX_GANG_SIZE:
        cause = f"its gang has {size} pods, and the limit is {MAX_GANG_SIZE}"
        return [PodGroup(key, pods, Wait(Reason.GANG_INVALID, cause))]
    lacking, needed, others = Counter(dict(stage.roles)), list[Pod](), list[Pod]()
    for pod in pods:
        (needed if lacking[role := _membership(pod).role] > 0 else others).append(pod)
        lacking[role] -= 1
    free_places = size - sum(count for _, count in stage.roles)
    first = sorted(needed + others[:free_places], key=lambda pod: (pod.created, pod.name))
    if len(first) < size:
        cause = f"{len(first)} of {size} gang pods exist"
        return [PodGroup(key, pods, Wait(Reason.GANG_INCOMPLETE, cause))]
    wanted = sum((Counter(dict(pod.charge)) for pod in first), Counter[str]())
    resumes, owners = wanted <= +idle, (_membership(pods[0]).attempt,)
    if resumes:
        idle.subtract(wanted)
    group = PodGroup(key, first, None, resumes, owners, requests_of(pod.charge for pod in first))
    return [group, *surplus_of(key, others[free_places:], size)]


def _alone(pod: Pod) -> PodGroup:
    recorded = (_membership(pod).attempt,), requests_of([pod.charge])
    return PodGroup(pod.uid, [pod], None, False, *recorded)


def _key(pod: Pod) -> str:
    assert pod.gang is not None
    return gang_key(pod.namespace, pod.gang.name, pod.gang.owners)


def _membership(pod: Pod | Member) -> Membership:
    assert pod.gang is not None
    assert pod.gang.membership is not None
    return pod.gang.membership
