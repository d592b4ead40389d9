"""What a round is given. Amounts are in kube-scheduler's units."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from enum import StrEnum
from fractions import Fraction
from typing import Literal

from msgspec import Struct, field

from caei.admission.constraints import Constraints
from caei.admission.fleet import Fleet
from caei.admission.usage import Bundle, Holdings

Good = tuple[str, str]  # a resource, and its pool or "" for the whole cluster
Pools = Mapping[str, frozenset[Constraints]]  # by name: what confines a waiting pod to it
_ONE = Fraction(1)


class Shape:
    """What one pod asks for, and of which nodes. Compared by value, and never changed."""

    __slots__ = ("_hash", "constraints", "demand")

    def __init__(self, demand: Mapping[str, int], constraints: Constraints | None = None) -> None:
        self.demand: Mapping[str, int] = {good: n for good, n in sorted(demand.items()) if n > 0}
        self.constraints = constraints or Constraints()
        self._hash = hash((*self.demand.items(), self.constraints))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or (
            isinstance(other, Shape)
            and self.demand == other.demand
            and self.constraints == other.constraints
        )

    def __repr__(self) -> str:
        return f"Shape({self.demand})"


class Job(Struct, frozen=True, gc=False):
    """Pods that start together or not at all."""

    key: str
    pods: tuple[Shape, ...]
    tenant: str = ""
    priority: int = 0
    created: float = 0.0
    arrival: int = 0  # orders jobs created within the same second
    resumes: bool = False  # the rest of a gang that has started, or a pod that lost its node

    @property
    def demand(self) -> Mapping[str, int]:
        if len(self.pods) == 1:
            return self.pods[0].demand
        total: Counter[str] = Counter()
        for shape in self.pods:
            total.update(shape.demand)
        return total


class Reservation(Struct, frozen=True):
    sets: tuple[tuple[str, ...], ...]  # a node for each pod; whichever set drains first is used
    since: float

    @property
    def nodes(self) -> list[str]:
        return sorted({node for nodes in self.sets for node in nodes})


class Memory(Struct, frozen=True):
    """What one round hands to the next, by job key."""

    passed: frozenset[str] = (
        frozenset()
    )  # overtaken in the last round that admitted any but holders
    no_chance_since: Mapping[str, float] = {}  # overtaken then, and never a buyer since
    reservations: Mapping[str, Reservation] = {}
    review_at: float = math.inf  # when time alone will change the decision


class Snapshot(Struct, frozen=True):
    fleet: Fleet
    jobs: Sequence[Job]  # those waiting, in any order
    used: Mapping[str, Bundle] = {}  # by node: live pods, and pods admitted to it
    lasting: Mapping[str, Bundle] = {}  # by node: the part of that which will not end by itself
    running: Holdings = field(default_factory=Holdings)
    weights: Mapping[str, Fraction] = {}  # by tenant
    memory: Memory = Memory()
    now: float = 0.0

    def weight(self, tenant: str) -> Fraction:
        return self.weights.get(tenant, _ONE)


class Policy(Struct, frozen=True):
    incomes: Literal["job", "tenant"] = "job"
    price_floor: float = 0.001
    reserve_after: float = 900.0
    reserve_fraction: float = 0.03
    overdue_after: float = 4 * 3600.0
    max_queue: int = 150_000


class Reason(StrEnum):
    NO_ROOM = "no_room"
    PRICED_OUT = "priced_out"
    RESERVED = "reserved"
    DRIVER_LIMIT = "driver_limit"
    OVER_LIMIT = "over_limit"
    GANG_INCOMPLETE = "gang_incomplete"
    GANG_INVALID = "gang_invalid"
    TOO_LARGE = "too_large"
    NO_ELIGIBLE_NODE = "no_eligible_node"
    OTHER_GATE = "other_gate"
    WRITE_FAILED = "write_failed"
    NAMESPACE_STUCK = "namespace_stuck"


class Wait(Struct, frozen=True, gc=False):
    reason: Reason
    message: str
