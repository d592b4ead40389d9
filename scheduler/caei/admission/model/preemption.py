"""A preemption, and the terms on which one is made. Work is a size times seconds."""

from collections.abc import Iterable, Iterator
from enum import StrEnum

from msgspec import Struct

from caei.admission.model.jobs import Job, RunningJob

MAX_STOPS = 3
# A job may destroy its own size for a part of its wait, and for this long besides if it is owed.
WAIT_PART, BONUS_SECONDS = 0.1, 24 * 3600.0
TERMINATION_MARGIN_SECONDS = 30.0  # beyond a pod's grace period
# Room that takes longer to come free counts for nothing. More keeps a winner's room idle longer.
MAX_HOLD_SECONDS = 3600.0
LEAST_PRICE = 1e-6  # so that no job has a size of 0


def leaving(jobs: Iterable[RunningJob], now: float) -> Iterator[RunningJob]:
    """Those of some terminating jobs whose room will be free in time."""
    return (job for job in jobs if now < (job.gone_by or now) <= now + MAX_HOLD_SECONDS)


def ends_promptly(job: RunningJob) -> bool:
    """Whether a job would be gone in time if it were stopped."""
    return job.grace <= MAX_HOLD_SECONDS - TERMINATION_MARGIN_SECONDS


def can_be_stopped(job: RunningJob) -> bool:
    """Whether a job may be stopped at all, and would then be gone in time."""
    is_running = job.started is not None and job.gone_by is None
    return job.is_preemptible and is_running and ends_promptly(job) and job.stops < MAX_STOPS


class Ground(StrEnum):
    """Why one job may stop another, in words for the owner of either."""

    SHARE = "the stopped job's tenant keeps at least the share that the other's will have"
    PRIORITY = "the stopped job has a lower priority"
    SENIORITY = "the stopped job is a younger and smaller one of the same tenant"


class Victim(Struct, frozen=True):
    """A job that is to be stopped."""

    job: RunningJob
    ground: Ground
    cost: float  # the work that this destroys


class Preemption(Struct, frozen=True):
    """A job that is to start once its victims are gone."""

    job: Job
    nodes: tuple[str, ...]  # one for each pod
    victims: tuple[Victim, ...]
    budget: float
    deadline: float
    admissions_before: int  # how many of the round's come before it
    order: tuple[int, ...] = ()  # as in an admission
