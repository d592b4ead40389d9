"""What each tenant holds, and the order of jobs that follows from it.

`JobShares` and `TenantShares` hold all that differs between the two kinds of income.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator
from fractions import Fraction
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from caei.admission.lines import Lines, MemberShares, behind_bumped, taking_turns
from caei.admission.model.constraints import Constraints
from caei.admission.model.jobs import PRICED_MINUTES, Job, RunningJob, Shape, total_demand
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.turns import Turn
from caei.admission.model.usage import Bundle, Member, Totals, add_usage, dominant_share
from caei.admission.queue.catalog import Numbering
from caei.admission.queue.table import JobTable
from caei.market.numeric.arrays import Bools, Floats, Indices, ordered_by

Worth = Callable[[Bundle], float]  # what a bundle counts for, as a part of the cluster


class Shares(ABC):
    """What each tenant holds: its pods in the snapshot, plus the jobs charged in this round."""

    has_lines: ClassVar[bool]  # whether a tenant's jobs share one income, and wait in line for it

    def __init__(self, snapshot: Snapshot, policy: Policy) -> None:
        self._snapshot, self._policy = snapshot, policy
        self._held = dict(snapshot.usage.by_tenant)
        self._charged: dict[Constraints, Totals] = {}
        self._charged_users: dict[Member, Bundle] = {}

    @staticmethod
    def of(snapshot: Snapshot, policy: Policy) -> "Shares":
        return (TenantShares if policy.incomes == "tenant" else JobShares)(snapshot, policy)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._held, twin._charged_users = dict(self._held), dict(self._charged_users)
        twin._charged = {each: dict(totals) for each, totals in self._charged.items()}
        return twin

    def charge(self, job: Job | RunningJob, sign: int = 1) -> None:
        """Count a job against its tenant, or with a sign of -1 take it off."""
        add_usage(self._held, job.tenant, demand := total_demand(job.pods), sign)
        add_usage(self._charged_users, (job.tenant, job.namespace, job.user), demand, sign)
        for pod in job.pods:
            add_usage(self._charged.setdefault(pod.constraints, {}), job.tenant, pod.demand, sign)

    @property
    def constraints(self) -> Collection[Constraints]:
        """Every set of node constraints that some counted pod has."""
        return self._snapshot.usage.by_constraints.keys() | self._charged.keys()

    def held(self, tenant: str, among: Iterable[Constraints] | None = None) -> Bundle:
        """What a tenant holds. With `among`, only its pods with those node constraints count."""
        if among is None:
            return self._held.get(tenant, {})
        total: Totals = {}
        for each in among:
            for totals in (self._snapshot.usage.by_constraints, self._charged):
                if amounts := totals.get(each, {}).get(tenant):
                    add_usage(total, tenant, amounts)
        return total.get(tenant, {})

    def size(self, bundle: Bundle) -> float:
        """A bundle's dominant share: the largest fraction that it has of any one good."""
        return dominant_share(bundle, self._snapshot.node_set.total)

    def share(
        self,
        tenant: str,
        pods: Iterable[Shape] = (),
        sign: int = 1,
        among: Collection[Constraints] | None = None,
        good: str | None = None,
    ) -> float:
        """A tenant's dominant share divided by its weight, as if it also held `pods`.

        With a `sign` of -1, as if it had lost them. With `among`, only pods with those node
        constraints count, and with `good`, only that good.
        """
        totals = {tenant: self.held(tenant, among)}
        for pod in pods:
            if among is None or pod.constraints in among:
                add_usage(totals, tenant, pod.demand, sign)
        held = totals.get(tenant, {})
        return self.size(held if good is None else {good: held.get(good, 0)}) / self.weight(tenant)

    def income(self, tenant: str) -> Fraction:
        return self._snapshot.income(tenant)

    def discount(self, tenant: str) -> float:
        """The factor by which recent use lowers a tenant's income; 1 for no recent use."""
        return float(self._snapshot.history.discounts.get(tenant, 1)) if self.has_lines else 1.0

    def weight(self, tenant: str) -> float:
        return float(self._snapshot.weights.get(tenant, 1))

    def fair_share(self, tenant: str) -> float:
        """A tenant's weight, over the total weight of the tenants that hold or wait."""
        return self.weight(tenant) / self._all_weights

    @property
    def par(self) -> float:
        """The standing of a tenant that holds exactly its fair share."""
        return 1 / self._all_weights

    def account(self, tenant: str) -> str:
        """The name of the group within which priorities are compared.

        That is the tenant with tenant incomes, and the whole cluster with job incomes.
        """
        return tenant if self.has_lines else ""

    def lines(self, jobs: JobTable, sizes: Floats) -> Lines:
        """Some jobs, given oldest first, in each tenant's own order."""
        return Lines.of(jobs, self.precedence(jobs, sizes))

    def precedence(self, jobs: JobTable, sizes: Floats) -> Indices:
        """Positions of the jobs by priority and then age. Compare only within one tenant."""
        return behind_bumped(jobs, ordered_by(-jobs.column("priority")))

    def order(self, jobs: JobTable, costs: Floats, worth: Worth) -> Indices:
        """Positions of the jobs in the order in which they would start, if all of them fitted.

        `costs` has each job's cost for a whole day, and `worth` values what its tenant holds.
        """
        is_recent = jobs.waits_since > self._snapshot.now - self._policy.overdue_after
        before = self._before(lines := self.lines(jobs, costs), costs, worth)
        costs = costs * (jobs.priced_minutes / PRICED_MINUTES)
        turns = Turn(jobs.column("priority"), 1 * is_recent, before, costs, self.incomes_in(lines))
        order = ordered_by(*(key.round(12) for key in turns.keys(self._policy.incomes)))
        return behind_bumped(jobs, order)

    def turns(self, jobs: JobTable, sizes: Floats) -> Floats:
        """[job]: a sort key that makes tenants take turns, the least first.

        It is what the job's tenant holds and has queued ahead of the job, over the tenant's income.
        """
        return self._turns_in(self.lines(jobs, sizes), sizes)

    def _turns_in(self, lines: Lines, sizes: Floats) -> Floats:
        return self._before(lines, sizes, self.size) / self.incomes_in(lines)

    @abstractmethod
    def tiers(self, jobs: JobTable) -> Iterator[Indices]:
        """The groups of jobs that compete in one market each, in the order of the markets."""

    @abstractmethod
    def standing(self, jobs: JobTable, sizes: Floats) -> Floats:
        """[job]: a sort key for reservations, the least first. It leaves out the job's size."""

    @abstractmethod
    def head_start(self, jobs: JobTable, sizes: Floats, is_wide: Bools) -> Indices:
        """Positions of the jobs that start ahead of the market, in order. All must fit now."""

    def _before(self, lines: Lines, costs: Floats, worth: Worth) -> Floats:
        """[job]: the worth of what its tenant holds, and of its tenant's jobs ahead of it."""
        held = np.array([worth(self.held(tenant)) for tenant in lines.tenants], dtype=float)
        return np.asarray(held[lines.tenant_of] + lines.ahead(costs)).round(12)

    def incomes_in(self, lines: Lines) -> Floats:
        """[job]: its tenant's income, which is the weight times the discount."""
        incomes = [self.weight(tenant) * self.discount(tenant) for tenant in lines.tenants]
        return np.array(incomes, dtype=float)[lines.tenant_of]

    @cached_property
    def _all_weights(self) -> float:
        jobs = JobTable.of(self._snapshot.jobs)
        waiting = np.bincount(jobs.column("tenant")).nonzero()[0].tolist()
        names = map(jobs.catalog.tenants.values.__getitem__, waiting)
        return sum(map(self.weight, sorted({*self._snapshot.usage.by_tenant, *names})))


class JobShares(Shares):
    """Each job has an income. Each priority has a market of its own, the highest first."""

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
        """The jobs that have waited `overdueAfter`, and wide ones after `reserveAfter`.

        A wide job gets its turn sooner because enough room on one node seldom comes free.
        """
        waited, policy = self._snapshot.now - jobs.waits_since, self._policy
        is_late = (waited >= policy.overdue_after) | (is_wide & (waited >= policy.reserve_after))
        order = behind_bumped(jobs, ordered_by(~is_late))
        late = np.sort(order[is_late[order].cumprod() > 0])  # none passes a job its user bumped
        lines = self.lines(jobs.take(late), sizes[late])
        return late[ordered_by(self._before(lines, sizes[late], self.size))]


class TenantShares(Shares):
    """Each tenant has an income. A job also pays for what its tenant holds or queued ahead."""

    has_lines = True

    def tiers(self, jobs: JobTable) -> Iterator[Indices]:
        yield np.arange(len(jobs))

    def precedence(self, jobs: JobTable, sizes: Floats) -> Indices:
        """At each priority a tenant's namespaces take turns, and so do the users of each."""
        order, catalog = super().precedence(jobs, sizes), jobs.catalog
        if len(catalog.users) > len(catalog.homes):
            users = self._standings(catalog.users, 3)
            order = taking_turns(jobs, order, jobs.column("user"), users, sizes)
        if len(catalog.homes) > len(catalog.tenants):
            homes = self._standings(catalog.homes, 2)
            order = taking_turns(jobs, order, jobs.column("home"), homes, sizes)
        return order

    def _standings(self, members: Numbering[Member], depth: int) -> Floats:
        snapshot, basis = self._snapshot, (members, self._snapshot.node_set)
        kept = snapshot.memory.cache.get(
            (MemberShares, depth), basis, lambda: MemberShares(members)
        )
        standings = kept.read(snapshot, self.size)
        for user, charged in self._charged_users.items():
            standings[members.known([user[:depth]])] += self.size(charged)
        return standings

    def standing(self, jobs: JobTable, sizes: Floats) -> Floats:
        """As `turns`, but 0 for a tenant's first job once it has waited `reserveWithin`.

        That applies only if the job wants more of its main good than the tenant holds. Otherwise a
        tenant that always holds many CPUs might never get a node for a GPU job.
        """
        lines, late = self.lines(jobs, sizes), self._snapshot.now - self._policy.reserve_within
        standing = self._turns_in(lines, sizes)
        for head in lines.heads[jobs.waits_since[lines.heads] <= late].tolist():
            demand, held = jobs[head].demand, self.held(jobs[head].tenant)
            main = max(demand, key=lambda good: self.size({good: demand[good]}), default="")
            if held.get(main, 0) < demand.get(main, 0):
                standing[head] = 0
        return standing

    def head_start(self, jobs: JobTable, sizes: Floats, is_wide: Bools) -> Indices:
        """Each tenant's first job, if it is larger than all that the tenant holds.

        The job must have waited `reserveAfter`, and the tenant be below its fair share. Such a
        job's cost is mostly its own size, so other tenants' small jobs would outbid it every time.
        """
        lines, due = self.lines(jobs, sizes), self._snapshot.now - self._policy.reserve_after
        found = []
        for tenant, job in zip(lines.tenants, lines.heads.tolist(), strict=True):
            share = self.size(self.held(tenant))
            is_due = jobs[job].waits_since <= due
            if is_due and share < sizes[job] and share < self.fair_share(tenant):
                found.append((share / self.weight(tenant), -self.discount(tenant), job))
        return np.array([job for *_, job in sorted(found)], dtype=np.intp)
