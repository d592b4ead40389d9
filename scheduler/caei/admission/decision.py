"""What a round answers."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from caei.admission.model.jobs import Admission, Job
from caei.admission.model.memory import Memory
from caei.admission.model.preemption import Preemption
from caei.admission.model.snapshot import Good, Pools
from caei.admission.model.waits import Reason, Wait
from caei.admission.queue.catalog import Numbering
from caei.admission.queue.table import JobTable
from caei.market.numeric.arrays import Bools, Indices


class MarketResult(Struct, frozen=True):
    """The winners, losers and prices of one market: all that the audit needs to check it."""

    winners: JobTable
    losers: JobTable  # of a tenant's line, only as many as the free room could have held
    prices: Mapping[Good, Fraction] = {}  # incomes per unit; none where all buyers fit
    pools: Pools = {}
    leontief_welfare: int | None = None  # with job incomes only
    holders: Sequence[Job] = ()  # room was held for them, which their tenants paid for
    in_line: JobTable | None = None  # with tenant incomes: the buyers, each tenant's in its order


class Waits(Mapping[str, Wait]):
    """Why each job waits, by key. Prefer the named methods: a look-up by key reads every job."""

    def __init__(self, jobs: JobTable, causes: Sequence[Wait], cause_of: Indices) -> None:
        self.jobs, self._causes, self._cause_of = jobs, causes, cause_of

    @classmethod
    def none(cls) -> "Waits":
        return cls(JobTable.of([]), [], np.empty(0, dtype=np.intp))

    def counts(self) -> dict[tuple[str, Reason], int]:
        """How many jobs wait, by tenant and reason."""
        reasons = list(Reason)
        reason_of = np.array([reasons.index(cause.reason) for cause in self._causes], np.intp)
        counts = np.bincount(self.jobs.column("tenant") * len(reasons) + reason_of[self._cause_of])
        tenants, cells = self.jobs.catalog.tenants.values, np.flatnonzero(counts).tolist()
        return {
            (tenants[cell // len(reasons)], reasons[cell % len(reasons)]): int(counts[cell])
            for cell in cells
        }

    def are_for(self, *reasons: Reason) -> Bools:
        """Mark those that wait for one of these reasons."""
        return np.array([cause.reason in reasons for cause in self._causes], bool)[self._cause_of]

    def are_lasting(self) -> Bools:
        """Mark those that go on waiting however many jobs end."""
        return np.array([cause.is_lasting for cause in self._causes], bool)[self._cause_of]

    def because(self, *reasons: Reason) -> "Waits":
        """Those that wait for one of these reasons."""
        return self.take(np.flatnonzero(self.are_for(*reasons)))

    def reworded(self, reword: Callable[[Wait], Wait]) -> "Waits":
        causes = Numbering[Wait]()
        numbers = np.array(causes.of_all(map(reword, self._causes)), dtype=np.intp)
        return Waits(self.jobs, causes.values, numbers[self._cause_of])

    def changed_since(self, other: "Waits") -> "Waits":
        """The waits that are new, or differ from those in `other`."""
        number_of = {cause: number for number, cause in enumerate(self._causes)}
        numbers = np.array([number_of.get(cause, -1) for cause in other._causes], dtype=np.intp)
        before = other.jobs.spread(numbers[other._cause_of], self.jobs)
        return self.take(np.flatnonzero(before != self._cause_of))

    def take(self, positions: Indices) -> "Waits":
        return Waits(self.jobs.take(positions), self._causes, self._cause_of[positions])

    def adding(self, jobs: JobTable, keys: Collection[str], wait: Wait) -> "Waits":
        """These waits, plus `wait` for the jobs with these keys. `jobs` must have all of them."""
        cause_of = self.jobs.spread(self._cause_of, jobs)
        cause_of[jobs.has(keys)] = len(self._causes)
        return Waits(jobs, [*self._causes, wait], cause_of).take(np.flatnonzero(cause_of >= 0))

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


class Fault(NamedTuple):
    """A bug that a round worked around."""

    phase: str
    error: Exception
    job: str = ""  # the key of a job that sits out because of it


class Decision(Struct):
    """Who starts where, and why the rest wait."""

    admissions: list[Admission] = field(default_factory=list)
    waiting: Waits = field(default_factory=Waits.none)
    markets: list[MarketResult] = field(default_factory=list)
    memory: Memory = field(default_factory=Memory)
    preemptions: list[Preemption] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    owners_waiting: frozenset[str] = frozenset()  # the tenants with a job within a guarantee

    def drop(self, keys: Collection[str]) -> None:
        """Start none of these jobs, stop nobody for them, and hold no room for them."""
        self.admissions = [each for each in self.admissions if each.job.key not in keys]
        self.preemptions = [each for each in self.preemptions if each.job.key not in keys]
        holds = tuple(hold for hold in self.memory.holds if hold.owner not in keys)
        self.memory = replace(self.memory, holds=holds)
