"""What a round answers."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum
from fractions import Fraction
from functools import cached_property

import numpy as np
from msgspec import Struct, field

from caei.admission.backlog import Jobs
from caei.admission.model import Good, Job, Memory, Pools, Reason, Wait
from caei.market.arrays import Indices


class Via(StrEnum):
    MARKET = "market"
    LEFTOVER = "leftover"
    RESERVATION = "reservation"


class Admission(Struct, frozen=True, gc=False):
    job: Job
    nodes: tuple[str, ...]  # one for each of the job's pods
    cost: float  # in incomes
    via: Via


class Sale(Struct, frozen=True):
    """One market: all that is needed to check it."""

    winners: Jobs
    losers: Jobs
    prices: Mapping[Good, Fraction] = {}  # incomes per unit; none where all buyers fit
    pools: Pools = {}
    leontief_welfare: int = 0


class Waits(Mapping[str, Wait]):
    """Why each job waits, by key. The named methods cost nothing for each job left out."""

    def __init__(self, jobs: Jobs, causes: Sequence[Wait], cause_of: Indices) -> None:
        self.jobs, self._causes, self._cause_of = jobs, causes, cause_of

    @classmethod
    def none(cls) -> "Waits":
        return cls(Jobs.of([]), [], np.empty(0, dtype=np.intp))

    def counts(self) -> dict[tuple[str, Reason], int]:
        """By tenant and reason."""
        cells = self.jobs.column("tenant") * len(self._causes) + self._cause_of
        counts: Counter[tuple[str, Reason]] = Counter()
        for cell, count in np.transpose(np.unique(cells, return_counts=True)).tolist():
            tenant, cause = divmod(cell, len(self._causes))
            counts[self.jobs.catalog.tenants.values[tenant], self._causes[cause].reason] += count
        return counts

    def because(self, *reasons: Reason) -> "Waits":
        is_chosen = np.array([cause.reason in reasons for cause in self._causes], dtype=bool)
        return self.take(np.flatnonzero(is_chosen[self._cause_of]))

    def take(self, positions: Indices) -> "Waits":
        return Waits(self.jobs.take(positions), self._causes, self._cause_of[positions])

    def __getitem__(self, key: str) -> Wait:
        return self._by_key[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_key)

    def __len__(self) -> int:
        return len(self.jobs)

    @cached_property
    def _by_key(self) -> dict[str, Wait]:
        pairs = zip(self.jobs, self._cause_of.tolist(), strict=True)
        return {job.key: self._causes[cause] for job, cause in pairs}


class Decision(Struct):
    admissions: list[Admission] = field(default_factory=list)
    waiting: Waits = field(default_factory=Waits.none)
    sales: list[Sale] = field(default_factory=list)
    memory: Memory = Memory()
    fault: str | None = None  # why the market was set aside for cheapest first
