"""Putting the jobs that a user can read in the order in which they would start."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import msgspec
from msgspec.structs import replace

from caei.admission.model.estimate import Estimate, class_of
from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS, Hand, Job
from caei.admission.model.turns import Turn
from caei.admission.model.usage import dominant_share
from caei.admission.model.waits import (
    BY_THE_LINE,
    CLUSTER_PAUSED,
    FOR_A_WINDOW,
    FOR_ROOM,
    IN_LINE,
    NAMESPACE_PAUSED,
    Reason,
    Wait,
)
from caei.cli.jobs.market import costs_of, lack_of, shorter_run_time, smaller_request, worth_of
from caei.cli.jobs.order import behind_bumped, holdings, precedence
from caei.cli.jobs.reader import JobReader
from caei.kube import names
from caei.kube.cache.gangs.grouping import PodGroup, other_gate
from caei.kube.cache.owners import hold_on
from caei.kube.cache.run_times import START_SECONDS
from caei.kube.objects.annotations import NOTES_IN_A_LINE
from caei.kube.objects.namespaces import weights_of
from caei.kube.objects.pods import Pod
from caei.kube.objects.status import Status, digest_of

# Room is being made for the first two, and the last cannot use any.
_GROUPS: dict[str, int] = {Reason.PREEMPTING: -2, Reason.RESERVED: -1, Reason.NAMESPACE_LIMIT: 1}
_UNKNOWN = "waiting", "it has not been admitted yet"
_NO_CONTROLLER = "no controller is running to admit it"
_WHEN_IT_RUNS = "It keeps its place in line. Tell an admin."
_HAS_A_PLACE = (*IN_LINE, Reason.PREEMPTING, Reason.GUARANTEED, Reason.PAUSED, _UNKNOWN[0])


@dataclass
class JobStatus:
    """Whether one job waits, why, behind how many, and for how long."""

    job: Job
    pods: Sequence[Pod]
    is_admitted: bool
    reason: str
    message: str
    costs: Mapping[str, float] | None  # by good, at the last prices; None if there are none
    paid: float | None = None
    ahead: int | None = None  # None unless it is in line
    starts_in: Estimate | None = None
    would_start: str = ""  # a smaller request that fits now
    fullness: str = ""
    starts_by: float | None = None  # where run times tell that
    is_promised: bool = False  # room is held for it by then
    shorter_run_time: int | None = None  # with which it would start now
    is_lasting: bool = False
    remedy: str = ""  # the controller's, where the reason's usual one is wrong

    @property
    def cause(self) -> str:
        return ", and ".join(filter(None, (self.fullness, self.message)))

    @property
    def cost(self) -> float | None:
        if self.is_admitted or self.costs is None:
            return self.paid
        return sum(self.costs.values())

    @property
    def name(self) -> str:
        first = self.pods[0]
        if not first.gang or len(self.pods) == 1:
            return first.name
        return (first.gang.membership or first.gang).name


def statuses(reader: JobReader) -> list[JobStatus]:
    """The jobs in line, the next first; then those that wait for other things; then the rest."""
    status = reader.status
    waiting = [_waiting(_job(each, reader), each, reader) for each in reader.waiting()]
    waiting.sort(key=lambda each: (each.job.created, each.job.arrival))
    admitted = [
        _admitted(_job(PodGroup("", pods), reader), pods, reader) for pods in reader.admitted()
    ]
    for reason in BY_THE_LINE:
        _extend(reason, waiting)
    line = [each for each in waiting if each.reason in _HAS_A_PLACE]
    places = _places([each.job for each in line], [each.job for each in admitted], reader)
    line.sort(key=lambda s: (_GROUPS.get(s.reason, 0), not s.job.resumes, places[s.job.key]))
    for ahead, each in enumerate(line):
        each.ahead = ahead
    if status and status.is_alive(reader.now):
        _estimate(line, status, reader.now)
    if not status or status.is_alive(reader.now):
        for each in waiting:
            _plan(each, status or Status(), reader.now)
    return [*line, *(each for each in waiting if each.ahead is None), *admitted]


def _job(group: PodGroup, reader: JobReader) -> Job:
    first, shapes = group.pods[0], tuple(pod.shape for pod in group.whole.pods)
    tenant = each.tenant if (each := reader.namespaces.get(first.namespace)) else first.namespace
    age, priority = (first.created, first.arrival), min(pod.priority for pod in group.pods)
    run_time, ends_by = reader.run_times.planned(group)
    job = Job(group.key, shapes, tenant, priority, *age, group.resumes, namespace=first.namespace)
    controls = [reader.owners.of(pod) for pod in group.pods]
    user, bumped_by = controls[0].user, max(each.bumped_by for each in controls)
    return replace(job, run_time=run_time, ends_by=ends_by, user=user, bumped_by=bumped_by)


def _hold_or_pause(group: PodGroup, reader: JobReader) -> Wait | None:
    """The wait of a job that somebody keeps back, or else that of its gang."""
    holds = (hold_on(pod, reader.owners.of(pod)) for pod in group.pods)
    if wait := next(filter(None, holds), group.wait):
        return wait
    if reader.status and reader.status.paused:
        return CLUSTER_PAUSED
    return NAMESPACE_PAUSED if reader.is_paused(group.pods[0].namespace) else None


def _waiting(job: Job, group: PodGroup, reader: JobReader) -> JobStatus:
    if not group.resumes:
        group = group._replace(wait=_hold_or_pause(group, reader))
    found, status = _explained(job, group, reader.status), reader.status
    if status and not status.is_alive(reader.now) and found.reason in FOR_ROOM:
        # The room that it last posted may be long out of date, and is not what the job waits for.
        found.fullness, found.message, found.remedy = "", _NO_CONTROLLER, _WHEN_IT_RUNS
        return found
    is_plain = not any(pod.devices.claims or pod.topology for pod in group.pods)
    if status and is_plain and found.reason in (*FOR_ROOM, Reason.RESERVED, *FOR_A_WINDOW):
        overhead = max(pod.grace for pod in group.pods) + START_SECONDS
        found.would_start = smaller_request(job, status, reader.now)
        found.shorter_run_time = shorter_run_time(job, status, reader.now, overhead)
    return found


def _explained(job: Job, group: PodGroup, status: Status | None) -> JobStatus:
    pods, note = group.pods, group.pods[0].waiting
    costs = costs_of(job, status) if status else None
    if wait := group.wait or next(filter(None, map(other_gate, pods)), None):
        return JobStatus(job, pods, False, wait.reason, wait.message, costs, remedy=wait.remedy)
    if note and note.reason not in ("", Reason.RESERVED):
        found = JobStatus(job, pods, False, note.reason, note.message, costs)
        found.is_lasting, found.remedy = note.lasting, note.remedy
        return found
    if status is None:
        reason, message = (note.reason, note.message) if note and note.reason else _UNKNOWN
        return JobStatus(job, pods, False, reason, message, costs)
    fullness, lack = lack_of(job, status)
    found = JobStatus(job, pods, False, Reason.NO_ROOM, lack, costs)
    if note and note.reason:
        found.reason, found.message = note.reason, f"{lack}; {note.message}"
    elif status.prices_are_current and status.incomes == "job" and (found.cost or 0) > 1 + 1e-9:
        found.reason = Reason.PRICED_OUT
    else:
        found.fullness = fullness
    return found


def _admitted(job: Job, pods: Sequence[Pod], reader: JobReader) -> JobStatus:
    costs = costs_of(job, reader.status) if reader.status else None
    try:
        text = reader.objects[pods[0].uid].metadata.annotations.get(names.COST, "")
        paid = msgspec.json.decode(text, type=float)
    except msgspec.DecodeError:
        paid = None
    if obstacle := next(filter(None, (pod.obstacle for pod in pods)), ""):
        return JobStatus(job, pods, True, "unschedulable", obstacle, costs, paid)
    return JobStatus(job, pods, True, "admitted", where_admitted(pods), costs, paid)


def where_admitted(pods: Sequence[Pod]) -> str:
    """Such as `admitted to gpu-1`, or `admitted to 4 nodes, and is now ending`."""
    nodes = sorted({pod.bound_to or pod.admitted_to for pod in pods})
    where = nodes[0] if len(nodes) == 1 else f"{len(nodes)} nodes"
    ending = ", and is now ending" * all(pod.is_terminating for pod in pods)
    return f"admitted to {where}{ending}"


def _extend(reason: Reason, waiting: Sequence[JobStatus]) -> None:
    """Give a line's reason to its later jobs too. Only the first ones are annotated."""
    lines = defaultdict[object, list[JobStatus]](list)
    for each in waiting:
        lines[each.job.namespace, each.job.priority, class_of(each.job)].append(each)
    for line in lines.values():
        told = [each for each in line if each.reason == reason]
        if 2 * len(told) < NOTES_IN_A_LINE:  # so few that the controller has left none out
            continue
        for each in line:
            # Pods created in the same second have no reliable order, so compare only the seconds.
            if each.reason in (*FOR_ROOM, _UNKNOWN[0]) and each.job.created >= told[-1].job.created:
                each.reason, each.message = told[-1].reason, told[-1].message
                each.fullness, each.would_start, each.shorter_run_time = "", "", None
                each.is_lasting = told[-1].is_lasting


def _places(line: Sequence[Job], admitted: Sequence[Job], reader: JobReader) -> Mapping[str, int]:
    """By key, each job's place: as in the market, but at the steady scarcity prices."""
    status, weights = reader.status or Status(), weights_of(reader.namespaces)
    size = partial(dominant_share, total=status.capacity)
    spent, turns = defaultdict[str, float](float), {}
    discounts = {name: each.discount for name, (each, _) in reader.standings.items()}
    order = precedence(line, holdings(admitted), size, status.incomes == "tenant")
    for job in (*admitted, *order):
        is_recent = job.created > reader.now - status.overdue_after
        income = float(weights.get(job.tenant, 1)) * discounts.get(job.namespace, 1)
        turn = Turn(
            job.priority, is_recent, spent[job.tenant], worth_of(status, job.demand), income
        )
        turns[job.key] = turn.keys(status.incomes)
        spent[job.tenant] += turn.cost
    order = behind_bumped(
        sorted(order if status.incomes == "tenant" else line, key=lambda job: turns[job.key])
    )
    order.sort(key=lambda job: job.bumped_by is not Hand.ADMIN)
    return {job.key: place for place, job in enumerate(order)}


def _estimate(line: Sequence[JobStatus], status: Status, now: float) -> None:
    """From the pace of each job's line. The status names some of its jobs in each namespace."""

    def alike(job: Job) -> object:
        return job.namespace, job.pods[0].constraints, class_of(job)

    by_member = {member: n for n, each in enumerate(status.lines) for member in each.members}
    jobs = [each for each in line if each.reason in IN_LINE and not each.is_lasting]
    members = ((each.job, by_member.get(digest_of(each.pods[0].uid))) for each in jobs)
    line_of, ahead = {alike(job): n for job, n in members if n is not None}, Counter[int]()
    for each in jobs:
        if (number := line_of.get(alike(each.job))) is not None:
            each.starts_in = status.lines[number].estimate(each.job, now, ahead[number])
            ahead[number] += 1


def _plan(job: JobStatus, status: Status, now: float) -> None:
    """Give a job the time by which it starts, if it has a hold with one, or is in the forecast."""
    note, expected = job.pods[0].waiting, status.starts.get(digest_of(job.pods[0].uid), 0.0)
    held = 0.0
    if note and note.nodes and job.reason in (Reason.RESERVED, Reason.PREEMPTING):
        held = note.until - TERMINATION_MARGIN_SECONDS if note.until else note.since
    if job.is_lasting or not (times := [each for each in (held, expected) if each > now]):
        return
    job.starts_by, job.is_promised = times[0] + TERMINATION_MARGIN_SECONDS, held > now
    # Most jobs end before their run time does, which the line's pace shows.
    likely = min(min(times) - now, job.starts_in.likely if job.starts_in else math.inf)
    low = min(likely, job.starts_in.low) if job.starts_in else 0.0
    job.starts_in = Estimate(low, likely, job.starts_by - now)
