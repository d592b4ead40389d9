"""A preemption, and the terms on which one is made. Work is a size times seconds."""

from enum import StrEnum

from msgspec import Struct

from caei.admission.model.holds import MAX_GRACE_SECONDS, MAX_HOLD_SECONDS, Cause
from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS, Job, RunningJob
from caei.admission.model.snapshot import Snapshot

MAX_STOPS = 3
# A job's budget of lost work is its size times (this part of its wait + the bonus, if it has one).
WAIT_PART, BONUS_SECONDS = 0.1, 24 * 3600.0
LEAST_PRICE = 1e-6  # so that no job has a size of 0


def leaving(snapshot: Snapshot) -> dict[RunningJob, float]:
    """The jobs whose room will be free in time, and by when.

    They are terminating, or a winner is waiting for their run time to end.
    """
    usage, now = snapshot.usage, snapshot.now
    found = {job: job.gone_by or now for job in usage.terminating.values()}
    for hold in (each for each in snapshot.memory.holds if each.cause is Cause.PREEMPTION):
        for job in (job for node in hold.nodes for job in usage.running.get(node, {}).values()):
            if (
                job.gone_by is None
                and (end := job.ends_by + TERMINATION_MARGIN_SECONDS) <= hold.end
            ):
                found[job] = end
    return {job: end for job, end in found.items() if now < end <= now + MAX_HOLD_SECONDS}


def ends_in_time(job: RunningJob, now: float) -> bool:
    """Whether a job's run time ends so soon that a winner waits for it, and does not stop it."""
    return now < job.ends_by + TERMINATION_MARGIN_SECONDS <= now + MAX_HOLD_SECONDS


def can_be_stopped(job: RunningJob) -> bool:
    """Whether a job may be stopped at all, and would then be gone in time."""
    is_running = job.started is not None and job.gone_by is None
    is_prompt = job.grace <= MAX_GRACE_SECONDS
    return job.is_preemptible and is_running and is_prompt and job.stops < MAX_STOPS


class Ground(StrEnum):
    """Why one job may stop another, in words for the owner of either."""

    SHARE = (
        "the stopped job's tenant still has at least as much as the waiting job's, for its weight"
    )
    PRIORITY = "the stopped job has a lower priority"
    SENIORITY = "the stopped job is younger and smaller, and belongs to the same tenant"
    BOOKING = "the stopped job was on room that is booked for the waiting job's namespace"
    GUARANTEE = "the stopped job had borrowed room that is guaranteed to the waiting job's tenant"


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
    awaited: tuple[RunningJob, ...] = ()  # it could stop these too, but they end in time

    @property
    def cleared(self) -> list[RunningJob]:
        """The jobs whose room it takes."""
        return [*(each.job for each in self.victims), *self.awaited]
