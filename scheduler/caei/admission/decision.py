"""What a round answers."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np
from msgspec import Struct, field

from caei.admission.model.jobs import Admission
from caei.admission.model.preemption import Preemption
from caei.admission.model.reservations import ReservationState
from caei.admission.model.snapshot import Good, Pools
from caei.admission.model.waits import Reason, Wait
from caei.admission.queue.table import JobTable
from caei.market.numeric.arrays import Indices


class MarketResult(Struct, frozen=True):
    """The winners, losers and prices of one market: all that the audit needs to check it."""

    winners: JobTable
    losers: JobTable
    prices: Mapping[Good, Fraction] = {}  # incomes per unit; none where all buyers fit
    pools: Pools = {}
    leontief_welfare: int | None = None  # with job incomes only


class Waits(Mapping[str, Wait]):
    """Why each job waits, by key. The named methods cost nothing for each job left out."""

    def __init__(self, jobs: JobTable, causes: Sequence[Wait], cause_of: Indices) -> None:
        self.jobs, self._causes, self._cause_of = jobs, causes, cause_of

    @classmethod
    def none(cls) -> "Waits":
        return cls(JobTable.of([]), [], np.empty(0, dtype=np.intp))

    def counts(self) -> dict[tuple[str, Reason], int]:
        """How many jobs wait, by tenant and reason."""
        cells = self.jobs.column("tenant") * len(self._causes) + self._cause_of
        counts: Counter[tuple[str, Reason]] = Counter()
        for cell, count in np.transpose(np.unique(cells, return_counts=True)).tolist():
            tenant, cause = divmod(cell, len(self._causes))
            counts[self.jobs.catalog.tenants.values[tenant], self._causes[cause].reason] += count
        return counts

    def because(self, *reasons: Reason) -> "Waits":
        """Those that wait for one of these reasons."""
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
    """Who starts where, and why the rest wait."""

    admissions: list[Admission] = field(default_factory=list)
    waiting: Waits = field(default_factory=Waits.none)
    markets: list[MarketResult] = field(default_factory=list)
    reservation_state: ReservationState = ReservationState()
    preemptions: list[Preemption] = field(default_factory=list)
    fault: Exception | None = None  # why the market was set aside for cheapest first
