"""Who holds what, and whose turn that makes it. Callers never add up holdings themselves."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator
from fractions import Fraction
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from caei.admission.model.constraints import Constraints
from caei.admission.model.jobs import PRICED_MINUTES, Job, RunningJob, Shape, total_demand
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.turns import Turn
from caei.admission.model.usage import Bundle, Totals, add_usage, dominant_share
from caei.admission.queue.table import JobTable
from caei.market.numeric.arrays import Bools, Floats, Indices, ordered_by, renumbered

Worth = Callable[[Bundle], float]  # what a bundle counts for, as a part of the cluster
_ABSURD_WORTH = 1e3  # a larger one would drown the others in a running sum


class Lines(NamedTuple):
    """Some jobs, tenant by tenant, and each tenant's by priority and then age."""

    tenants: list[str]
    tenant_of: Indices  # [job]
    order: Indices
    starts: Indices  # [tenant]: its first place in `order`

    @classmethod
    def of(cls, jobs: JobTable) -> Self:
        numbers, place = renumbered(tenant_of := jobs.column("tenant"))
        order = ordered_by(tenant_of := place[tenant_of], -jobs.column("priority"))
        counts = np.bincount(tenant_of)
        names = [jobs.catalog.tenants.values[each] for each in numbers.tolist()]
        return cls(names, tenant_of, order, counts.cumsum() - counts)

    @property
    def heads(self) -> Indices:
        """[tenant]: its first job."""
        return self.order[self.starts]

    def ahead(self, values: Floats) -> Floats:
        """[job]: the sum of these values over the jobs ahead of it in its line."""
        sums, found = np.zeros(len(values) + 1), np.empty(len(values))
        values[self.order].clip(max=_ABSURD_WORTH).cumsum(out=sums[1:])
        found[self.order] = sums[:-1]
        return np.asarray(found - sums[self.starts][self.tenant_of])


class Shares(ABC):
    """What the tenants hold in a snapshot, with what has been charged to them since."""

    has_lines: ClassVar[bool]  # whether a tenant's jobs share one income, and wait in line for it

    def __init__(self, snapshot: Snapshot, policy: Policy) -> None:
        self._snapshot, self._policy = snapshot, policy
        self._held = dict(snapshot.usage.by_tenant)
        self._charged: dict[Constraints, Totals] = {}

    @staticmethod
    def of(snapshot: Snapshot, policy: Policy) -> "Shares":
        return (TenantShares if policy.incomes == "tenant" else JobShares)(snapshot, policy)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._held = dict(self._held)
        twin._charged = {each: dict(totals) for each, totals in self._charged.items()}
        return twin

    def charge(self, job: Job | RunningJob, sign: int = 1) -> None:
        """Count a job against its tenant, or with a sign of -1 take it off."""
        add_usage(self._held, job.tenant, total_demand(job.pods), sign)
        for pod in job.pods:
            add_usage(self._charged.setdefault(pod.constraints, {}), job.tenant, pod.demand, sign)

    @property
    def constraints(self) -> Collection[Constraints]:
        """Those of the pods that tenants hold."""
        return self._snapshot.usage.by_constraints.keys() | self._charged.keys()

    def held(self, tenant: str, among: Iterable[Constraints] | None = None) -> Bundle:
        """What a tenant holds; if asked, only in pods that have one of some constraints."""
        if among is None:
            return self._held.get(tenant, {})
        total: Totals = {}
        for each in among:
            for totals in (self._snapshot.usage.by_constraints, self._charged):
                if amounts := totals.get(each, {}).get(tenant):
                    add_usage(total, tenant, amounts)
        return total.get(tenant, {})

    def size(self, bundle: Bundle) -> float:
        """The largest part of any good of the cluster that a bundle has."""
        return dominant_share(bundle, self._snapshot.node_set.total)

    def share(
        self,
        tenant: str,
        pods: Iterable[Shape] = (),
        sign: int = 1,
        among: Collection[Constraints] | None = None,
        good: str | None = None,
    ) -> float:
        """The size of what a tenant holds, for its weight, with some pods added or taken off.

        If asked, only pods with one of some constraints count, and only one good.
        """
        totals = {tenant: self.held(tenant, among)}
        for pod in pods:
            if among is None or pod.constraints in among:
                add_usage(totals, tenant, pod.demand, sign)
        held = totals.get(tenant, {})
        return self.size(held if good is None else {good: held.get(good, 0)}) / self.weight(tenant)

    def income(self, tenant: str) -> Fraction:
        return self._snapshot.weight(tenant)

    def weight(self, tenant: str) -> float:
        return float(self._snapshot.weights.get(tenant, 1))

    def fair_share(self, tenant: str) -> float:
        """A tenant's part of the weights of all who hold or wait."""
        return self.weight(tenant) / self._all_weights

    @property
    def par(self) -> float:
        """The standing of a tenant that holds exactly its fair share."""
        return 1 / self._all_weights

    def account(self, tenant: str) -> str:
        """Among the jobs of one account, priority decides. With job incomes there is only one."""
        return tenant if self.has_lines else ""

    def order(self, jobs: JobTable, costs: Floats, worth: Worth) -> Indices:
        """The order in which jobs would buy, if each cost so much for a day and all fitted."""
        is_recent = jobs.created > self._snapshot.now - self._policy.overdue_after
        before = self._before(lines := Lines.of(jobs), costs, worth)
        costs = costs * (jobs.priced_minutes / PRICED_MINUTES)
        turns = Turn(jobs.column("priority"), 1 * is_recent, before, costs, self.weights_in(lines))
        return ordered_by(*(key.round(12) for key in turns.keys(self._policy.incomes)))

    def turns(self, jobs: JobTable, sizes: Floats) -> Floats:
        """[job]: when it comes up if tenants take turns, from what they hold and by weight."""
        return self._turns_in(Lines.of(jobs), sizes)

    def _turns_in(self, lines: Lines, sizes: Floats) -> Floats:
        return self._before(lines, sizes, self.size) / self.weights_in(lines)

    @abstractmethod
    def tiers(self, jobs: JobTable) -> Iterator[Indices]:
        """The jobs that meet in each market of a round, in turn."""

    @abstractmethod
    def standing(self, jobs: JobTable, sizes: Floats) -> Floats:
        """[job]: what counts against it, before its own size. The least goes first."""

    @abstractmethod
    def head_start(self, jobs: JobTable, sizes: Floats, is_wide: Bools) -> Indices:
        """Of the jobs that fit now, those that go ahead of the market, in order."""

    def _before(self, lines: Lines, costs: Floats, worth: Worth) -> Floats:
        """[job]: the worth of what its tenant holds, and of its tenant's jobs ahead of it."""
        held = np.array([worth(self.held(tenant)) for tenant in lines.tenants], dtype=float)
        return np.asarray(held[lines.tenant_of] + lines.ahead(costs)).round(12)

    def weights_in(self, lines: Lines) -> Floats:
        """[job]: its tenant's weight."""
        return np.array([*map(self.weight, lines.tenants)], dtype=float)[lines.tenant_of]

    @cached_property
    def _all_weights(self) -> float:
        jobs = JobTable.of(self._snapshot.jobs)
        waiting = np.bincount(jobs.column("tenant")).nonzero()[0].tolist()
        names = map(jobs.catalog.tenants.values.__getitem__, waiting)
        return sum(map(self.weight, sorted({*self._snapshot.usage.by_tenant, *names})))


class JobShares(Shares):
    """Each job has an income. A higher priority buys first, and within each the overdue do."""

    has_lines = False

    def tiers(self, jobs: JobTable) -> Iterator[Indices]:
        priority = jobs.column("priority")
        if (priority == priority[:1]).all():
            yield np.arange(len(jobs))
        else:
            yield from (np.flatnonzero(priority == each) for each in np.unique(priority)[::-1])

    def standing(self, jobs: JobTable, sizes: Floats) -> Floats:
        return np.zeros(len(jobs))

    def head_start(self, jobs: JobTable, sizes: Floats, is_wide: Bools) -> Indices:
        """The overdue, and sooner those that need most of a node: room seldom suits them."""
        waited, policy = self._snapshot.now - jobs.created, self._policy
        is_late = (waited >= policy.overdue_after) | (is_wide & (waited >= policy.reserve_after))
        late = np.flatnonzero(is_late)
        return late[ordered_by(self._before(Lines.of(jobs.take(late)), sizes[late], self.size))]


class TenantShares(Shares):
    """Each tenant has an income, and a job pays for all that its tenant holds or queued ahead."""

    has_lines = True

    def tiers(self, jobs: JobTable) -> Iterator[Indices]:
        yield np.arange(len(jobs))

    def standing(self, jobs: JobTable, sizes: Floats) -> Floats:
        """A tenant's first job is excused once it is late, if the tenant lacks its main good.

        Or what the tenant holds of other goods could keep that job waiting for ever.
        """
        lines, late = Lines.of(jobs), self._snapshot.now - self._policy.reserve_within
        standing = self._turns_in(lines, sizes)
        for head in lines.heads[jobs.created[lines.heads] <= late].tolist():
            demand, held = jobs[head].demand, self.held(jobs[head].tenant)
            main = max(demand, key=lambda good: self.size({good: demand[good]}), default="")
            if held.get(main, 0) < demand.get(main, 0):
                standing[head] = 0
        return standing

    def head_start(self, jobs: JobTable, sizes: Floats, is_wide: Bools) -> Indices:
        """Each tenant's first job, if it is larger than all that the tenant holds.

        Its basket is then mostly its own size, so cheapest first would pass it over every time.
        """
        lines, due = Lines.of(jobs), self._snapshot.now - self._policy.reserve_after
        found = []
        for tenant, job in zip(lines.tenants, lines.heads.tolist(), strict=True):
            share = self.size(self.held(tenant))
            if share < sizes[job] and jobs[job].created <= due and share < self.fair_share(tenant):
                found.append((share / self.weight(tenant), job))
        return np.array([job for _, job in sorted(found)], dtype=np.intp)
