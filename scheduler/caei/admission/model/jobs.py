"""Jobs: waiting, admitted by a round, and running."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum, StrEnum
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from caei.admission.model.constraints import Constraints
from caei.admission.model.pod_rules import NO_RULES, PodRules

# Prices count a run time in minutes, up to a day. A job that declares none pays for a day.
PRICED_MINUTES = 24 * 60
# A pod should be gone this long after its grace period. Then it no longer counts as ending.
TERMINATION_MARGIN_SECONDS = 30.0


class Shape:
    """What one pod asks for, of which nodes, and beside which pods. A value, never changed."""

    __slots__ = ("_hash", "charge", "constraints", "demand", "pod_rules")

    def __init__(
        self,
        demand: Mapping[str, int],
        constraints: Constraints | None = None,
        pod_rules: PodRules = NO_RULES,
        may_take: Mapping[str, int] | None = None,
    ) -> None:
        """`may_take` is the most of some goods that it could get, where that is not its demand."""
        self.demand: Mapping[str, int] = {good: n for good, n in sorted(demand.items()) if n > 0}
        self.constraints, self.pod_rules = constraints or Constraints(), pod_rules
        more = {good: n for good, n in (may_take or {}).items() if n > self.demand.get(good, 0)}
        # What counts against its namespace's limit.
        self.charge = {**self.demand, **more} if more else self.demand
        self._hash = hash((*self.demand.items(), self.constraints, pod_rules))

    def changed(
        self, constraints: Constraints | None = None, pod_rules: PodRules | None = None
    ) -> "Shape":
        """The same amounts, with other constraints or rules."""
        rules = pod_rules or self.pod_rules
        return Shape(self.demand, constraints or self.constraints, rules, self.charge)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or (
            isinstance(other, Shape)
            and self.demand == other.demand
            and self.charge == other.charge
            and self.constraints == other.constraints
            and self.pod_rules == other.pod_rules
        )

    def __repr__(self) -> str:
        return f"Shape({self.demand})"


def total_demand(pods: Sequence[Shape]) -> Mapping[str, int]:
    return pods[0].demand if len(pods) == 1 else _sum(shape.demand for shape in pods)


def total_charge(pods: Sequence[Shape]) -> Mapping[str, int]:
    return pods[0].charge if len(pods) == 1 else _sum(shape.charge for shape in pods)


def _sum(bundles: Iterable[Mapping[str, int]]) -> Mapping[str, int]:
    total: Counter[str] = Counter()
    for bundle in bundles:
        total.update(bundle)
    return total


def evicts_fillers(priority: Any, may_preempt: Any) -> Any:
    """Whether kube-scheduler would evict pods of negative priority for a job. Takes arrays too."""
    return (priority >= 0) & may_preempt


class Hand(IntEnum):
    """Who has bumped a job, or held it."""

    NOBODY = 0
    USER = 1
    ADMIN = 2


class Job(Struct, frozen=True, gc=False):
    """Pods that start together or not at all."""

    key: str  # stays the same when a gang's pods are replaced
    pods: tuple[Shape, ...]
    tenant: str = ""
    priority: int = 0
    created: float = 0.0
    arrival: int = 0  # orders jobs created within the same second
    resumes: bool = False  # the rest of a gang that has started, or a pod that lost its node
    may_preempt: bool = True
    namespace: str = ""  # empty for a pod that lost its node, which its limit counts already
    run_time: float = math.inf  # as declared, with the grace period
    ends_by: float = math.inf  # for a replacement: when its gang's time is up
    is_preemptible: bool = False  # once it runs. Known only where there is room to lend.
    user: str = ""
    bumped_by: Hand = Hand.NOBODY
    held_for: float = 0.0  # the seconds that it has spent on hold

    @property
    def waits_since(self) -> float:
        """When its wait began, moved forward by its time on hold."""
        return self.created + self.held_for

    @property
    def may_evict(self) -> bool:
        return bool(evicts_fillers(self.priority, self.may_preempt))

    def end(self, start: float) -> float:
        """When it will be gone if it starts at some moment."""
        return max(start, min(start + self.run_time, self.ends_by))

    @property
    def priced_minutes(self) -> int:
        """The time that it pays for."""
        return max(1, math.ceil(min(self.run_time / 60, PRICED_MINUTES)))

    @property
    def demand(self) -> Mapping[str, int]:
        """What all its pods ask for together."""
        return total_demand(self.pods)

    @property
    def charge(self) -> Mapping[str, int]:
        """What all its pods count as against its namespace's limit."""
        return total_charge(self.pods)


class Via(StrEnum):
    """How a job came to be admitted, as the `via` label of the metrics names it."""

    MARKET = "market"
    LEFTOVER = "leftover"
    RESERVATION = "reservation"  # ahead of the market, at no cost


class Admission(Struct, frozen=True, gc=False):
    """A job that is to start, and where. The nodes assume that earlier admissions are bound."""

    job: Job
    nodes: tuple[str, ...]  # one for each of the job's pods
    cost: float  # in incomes
    via: Via
    order: tuple[int, ...] = ()  # in which its pods must be bound, if that is not their own

    def of_first(self, count: int) -> "Admission":
        """The same for the job's first pods alone."""
        if count == len(self.nodes):
            return self
        job, order = replace(self.job, pods=self.job.pods[:count]), self.order
        order = tuple(pod for pod in order if pod < count)
        return replace(self, job=job, nodes=self.nodes[:count], order=order)


class Removal(Struct, frozen=True, gc=False):
    """A pod's place in the order in which its Job gives pods back. Those ahead go with it."""

    job: str
    place: int
    last: int  # the last place of the pods that might be taken instead of it


class RunningJob(Struct, frozen=True, gc=False):
    """A tenant's pods that hold room now, and that can only be stopped together."""

    key: str  # a gang's is the same as while it waited
    tenant: str
    pods: tuple[Shape, ...]
    nodes: tuple[str, ...]  # one for each pod
    started: float | None  # when its first pod was bound; None before that
    priority: int = 0
    created: float = 0.0  # when it first queued
    is_preemptible: bool = False  # it would survive being stopped, and nothing forbids that
    stops: int = 0  # so far
    checkpoint_interval: float = math.inf
    grace: float = 0.0  # the seconds that its pods may take to terminate
    budgets: tuple[str, ...] = ()  # the disruption budgets over it, once for each pod
    gone_by: float | None = None  # while it is terminating
    stopped_for: str = ""  # the key of the job that it is making way for
    namespace: str = ""
    ends: tuple[float, ...] = ()  # when each pod will be gone; empty if none has declared that
    user: str = ""
    removal: Removal | None = None  # for one of a Job's independent pods

    @property
    def ends_by(self) -> float:
        return max(self.ends, default=math.inf)

    def unsaved(self, now: float) -> float:
        """The seconds of work that a stop would destroy."""
        ran = 0.0 if self.started is None else max(0.0, now - self.started)
        return ran % self.checkpoint_interval
