"""Jobs: waiting, admitted by a round, and running."""

from collections import Counter
from collections.abc import Mapping
from enum import StrEnum

from msgspec import Struct

from caei.admission.model.constraints import Constraints
from caei.admission.model.pod_rules import NO_RULES, PodRules


class Shape:
    """What one pod asks for, of which nodes, and beside which pods. A value, never changed."""

    __slots__ = ("_hash", "constraints", "demand", "pod_rules")

    def __init__(
        self,
        demand: Mapping[str, int],
        constraints: Constraints | None = None,
        pod_rules: PodRules = NO_RULES,
    ) -> None:
        self.demand: Mapping[str, int] = {good: n for good, n in sorted(demand.items()) if n > 0}
        self.constraints, self.pod_rules = constraints or Constraints(), pod_rules
        self._hash = hash((*self.demand.items(), self.constraints, pod_rules))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or (
            isinstance(other, Shape)
            and self.demand == other.demand
            and self.constraints == other.constraints
            and self.pod_rules == other.pod_rules
        )

    def __repr__(self) -> str:
        return f"Shape({self.demand})"


class Job(Struct, frozen=True, gc=False):
    """Pods that start together or not at all."""

    key: str  # stays the same when a gang's pods are replaced
    pods: tuple[Shape, ...]
    tenant: str = ""
    priority: int = 0
    created: float = 0.0
    arrival: int = 0  # orders jobs created within the same second
    resumes: bool = False  # the rest of a gang that has started, or a pod that lost its node

    @property
    def demand(self) -> Mapping[str, int]:
        """What all its pods ask for together."""
        if len(self.pods) == 1:
            return self.pods[0].demand
        total: Counter[str] = Counter()
        for shape in self.pods:
            total.update(shape.demand)
        return total


class Via(StrEnum):
    """How a job came to be admitted, as the `via` label of the metrics names it."""

    MARKET = "market"
    LEFTOVER = "leftover"
    RESERVATION = "reservation"  # ahead of the market, at no cost


class Admission(Struct, frozen=True, gc=False):
    """A job that is to start, and where. Its nodes hold if the admissions before it are bound."""

    job: Job
    nodes: tuple[str, ...]  # one for each of the job's pods
    cost: float  # in incomes
    via: Via
    order: tuple[int, ...] = ()  # in which its pods must be bound, if that is not their own


class RunningJob(Struct, frozen=True, gc=False):
    """The admitted pods of one job that hold room now."""

    key: str  # the same as while it waited
    tenant: str
    pods: tuple[Shape, ...]
    nodes: tuple[str, ...]  # one for each pod
    started: float | None  # when its first pod was bound; None before that
