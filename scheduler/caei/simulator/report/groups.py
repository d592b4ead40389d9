"""The ways in which a report divides the jobs: by tenant, by user and by size."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

from caei.admission.model.jobs import Job
from caei.quantity import format_amount, format_units, plural_noun, units_per_whole
from caei.simulator.workload import Workload


class Groups(NamedTuple):
    """A division of the jobs."""

    noun: str
    of: Callable[[Job], str]
    jobs: dict[str, int]  # how many each group has, in the order in which to show them


def by_tenant(workload: Workload) -> Groups:
    return _most_jobs_first("tenant", lambda job: job.tenant, workload)


def by_user(workload: Workload) -> Groups:
    return _most_jobs_first("user", lambda job: job.user, workload)


def by_size(workload: Workload) -> Groups:
    """1 GPU, 2 GPUs, 3 to 4 GPUs, 5 to 8 GPUs and so on; in cores if no job wants a device."""
    names, good = _size_names(workload), workload.main_good

    def size_of(job: Job) -> str:
        return names[job.demand.get(good, 0)]

    counts = Counter(size_of(each.job) for each in workload.submissions)
    return Groups("size", size_of, {name: counts[name] for name in names.values()})


def _most_jobs_first(noun: str, of: Callable[[Job], str], workload: Workload) -> Groups:
    counts = Counter(of(each.job) for each in workload.submissions)
    return Groups(noun, of, dict(counts.most_common()))


def _size_names(workload: Workload) -> dict[int, str]:
    """For each amount of the main good that a job wants, its group's name. The smallest first."""
    good, groups = workload.main_good, defaultdict[int, list[int]](list)
    for amount in sorted({each.job.demand.get(good, 0) for each in workload.submissions}):
        wholes = -(-amount // units_per_whole(good))
        groups[(wholes - 1).bit_length() if wholes else -1].append(amount)
    return {amount: _size_name(good, its[0], its[-1]) for its in groups.values() for amount in its}


def _size_name(good: str, least: int, most: int) -> str:
    if not most:
        return f"no {plural_noun(good)}"
    return f"{format_units(good, least)} to " * (least < most) + format_amount(good, most)
