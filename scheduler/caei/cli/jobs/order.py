"""The order inside each tenant, as `caei.admission.lines` has it, but without loading numpy."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from caei.admission.model.estimate import rank_of
from caei.admission.model.jobs import Job
from caei.admission.model.usage import Bundle, Member, add_usage

Size = Callable[[Bundle], float]


def member_of(job: Job) -> Member:
    return job.tenant, job.namespace, job.user


def holdings(running: Iterable[Job]) -> dict[Member, Bundle]:
    """Of each namespace, and of each user."""
    held: dict[Member, Bundle] = {}
    for job in running:
        for depth in (2, 3):
            add_usage(held, member_of(job)[:depth], job.demand)
    return held


def precedence(
    jobs: Sequence[Job], held: Mapping[Member, Bundle], size: Size, has_lines: bool
) -> list[Job]:
    """Some jobs, given oldest first, in an order that holds inside each tenant."""
    order = behind_bumped(sorted(jobs, key=rank_of))
    for depth in (3, 2) if has_lines else ():  # users take turns, and then namespaces do
        order = _taking_turns(order, depth, held, size)
    return order


def _taking_turns(
    order: list[Job], depth: int, held: Mapping[Member, Bundle], size: Size
) -> list[Job]:
    ahead, turns = defaultdict[Member, float](float), {}
    for job in order:
        member = member_of(job)[:depth]
        turns[job.key] = -job.priority, round(size(held.get(member, {})) + ahead[member], 9)
        ahead[member] += min(1.0, size(job.demand))
    return sorted(order, key=lambda job: turns[job.key])


def behind_bumped(order: Sequence[Job]) -> list[Job]:
    """A user's jobs step back behind the last that the user bumped at their priority."""
    last = {(member_of(job), job.priority): n for n, job in enumerate(order) if job.bumped_by}
    places = {
        job.key: (n, 0)
        if job.bumped_by
        else (max(n, last.get((member_of(job), job.priority), n)), 1)
        for n, job in enumerate(order)
    }
    return sorted(order, key=lambda job: places[job.key])
