"""The two arguments of a round: a snapshot and a policy."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from typing import Literal

from msgspec import Struct, field

from caei.admission.model.constraints import Constraints
from caei.admission.model.history import History
from caei.admission.model.holds import Hold
from caei.admission.model.jobs import Job
from caei.admission.model.memory import Memory
from caei.admission.model.nodes import NodeSet
from caei.admission.model.scopes import Scoped
from caei.admission.model.usage import Bundle, Totals, Usage
from caei.admission.model.windows import Booking

Good = tuple[str, str]  # a resource, and its pool or "" for the whole cluster
Pools = Mapping[str, frozenset[Constraints]]  # by name: what confines a waiting pod to it
_ONE = Fraction(1)


class Snapshot(Struct, frozen=True):
    """The cluster at one moment."""

    node_set: NodeSet
    jobs: Sequence[Job]  # those waiting, in any order
    usage: Usage = field(default_factory=Usage)
    weights: Mapping[str, Fraction] = {}  # by tenant
    memory: Memory = field(default_factory=Memory)  # from the last decision
    now: float = 0.0
    limits: Mapping[str, Bundle] = {}  # by namespace: the most that its pods may hold
    scarcity: Mapping[str, float] = {}  # each good's share of the cluster's worth
    disruptions: Mapping[str, int] = {}  # how many more pods each disruption budget lets go
    holds: Sequence[Hold] = ()  # for owners that are not in the queue
    max_starts: float = math.inf  # pods: as many as can be written soon
    bookings: Sequence[Booking] = ()
    scoped_limits: Mapping[str, Scoped] = {}  # by namespace: the same on some of the nodes
    surges: Mapping[str, Bundle] = {}  # by job key: how far a rolling update may pass a limit
    guarantees: Mapping[str, Scoped] = {}  # by tenant, as declared
    history: History = History()
    paused: Collection[str] = ()  # namespaces
    is_paused: bool = False
    kept_nodes: Mapping[str, tuple[str, ...]] = {}  # by job key: where a later stage's room was

    def weight(self, tenant: str) -> Fraction:
        return self.weights.get(tenant, _ONE)

    def income(self, tenant: str) -> Fraction:
        """With tenant incomes: its weight, less a discount for its recent use."""
        discount = self.history.discounts.get(tenant, _ONE)
        return self.weights[tenant] * discount if tenant in self.weights else discount

    def excess(self, job: Job, by_namespace: Totals) -> Counter[str]:
        """By how much a job's start would put its namespace over its limit."""
        held, wanted = by_namespace.get(job.namespace, {}), job.charge
        limit = self.limits.get(job.namespace, {})
        excess = {g: held.get(g, 0) + wanted[g] - n for g, n in limit.items() if g in wanted}
        return Counter(excess) - Counter(self.surges.get(job.key))


class Policy(Struct, frozen=True):
    """The settings that a round reads. The controller's config describes each."""

    incomes: Literal["job", "tenant"] = "job"
    price_floor: float = 0.001
    reserve_after: float = 900.0
    reserve_within: float = 7 * 24 * 3600.0
    reserve_fraction: float = 0.03
    overdue_after: float = 4 * 3600.0
    max_queue: int = 150_000
    preemption: bool = False
    drain_ahead: float = 24 * 3600.0
