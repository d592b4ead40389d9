"""What a round is given and what it answers. Amounts are in kube-scheduler's units."""

from collections import Counter
from collections.abc import Mapping, Sequence
from enum import StrEnum
from fractions import Fraction

from msgspec import Struct, field

from caei.admission.constraints import Constraints
from caei.admission.fleet import Fleet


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
        return (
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

    @property
    def demand(self) -> Mapping[str, int]:
        if len(self.pods) == 1:
            return self.pods[0].demand
        total: Counter[str] = Counter()
        for shape in self.pods:
            total.update(shape.demand)
        return total


class Snapshot(Struct, frozen=True):
    fleet: Fleet
    jobs: Sequence[Job]  # those waiting, in any order
    used: Mapping[str, Mapping[str, int]] = {}  # by node: live pods, and pods admitted to it


class Policy(Struct, frozen=True):
    price_floor: float = 0.001


class Via(StrEnum):
    MARKET = "market"
    LEFTOVER = "leftover"


class Reason(StrEnum):
    NO_ROOM = "no_room"
    PRICED_OUT = "priced_out"
    TOO_LARGE = "too_large"
    NO_ELIGIBLE_NODE = "no_eligible_node"
    OTHER_GATE = "other_gate"
    WRITE_FAILED = "write_failed"
    NAMESPACE_STUCK = "namespace_stuck"


class Wait(Struct, frozen=True, gc=False):
    reason: Reason
    message: str


class Admission(Struct, frozen=True, gc=False):
    job: Job
    nodes: tuple[str, ...]  # one for each of the job's pods
    cost: float  # in incomes
    via: Via


class Sale(Struct, frozen=True):
    """One priority's market: all that is needed to check it."""

    priority: int
    winners: Sequence[Job]
    losers: Sequence[Job] = ()
    prices: Mapping[str, Fraction] = {}  # incomes per unit; none where all buyers fit
    leontief_welfare: int = 0


class Decision(Struct):
    admissions: list[Admission] = field(default_factory=list)
    waiting: dict[str, Wait] = field(default_factory=dict)  # by job key
    sales: list[Sale] = field(default_factory=list)
    fault: str | None = None  # why the market was set aside for cheapest first
