"""A preemption, and the terms on which one is made. Work is a size times seconds."""

from enum import StrEnum

from msgspec import Struct

from caei.admission.model.jobs import Job, RunningJob

MAX_STOPS = 3
# A job may destroy its own size for a part of its wait, and for this long besides if it is owed.
WAIT_PART, ALLOWANCE_SECONDS = 0.1, 24 * 3600.0
TERMINATION_MARGIN_SECONDS = 30.0  # beyond a pod's grace period
LEAST_PRICE = 1e-6  # so that no job has a size of 0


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
    turn: int  # how many of the round's admissions come before it
    order: tuple[int, ...] = ()  # as in an admission
