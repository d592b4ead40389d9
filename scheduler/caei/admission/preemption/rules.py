"""Whom a waiting job may stop, and how much work it may destroy."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from caei.admission.model.jobs import Job, RunningJob, total_demand
from caei.admission.model.preemption import (
    ALLOWANCE_SECONDS,
    WAIT_PART,
    Ground,
    Victim,
)
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.usage import Bundle, add_usage, dominant_share
from caei.admission.preemption.candidates import Candidates
from caei.admission.pricing.scarcity import unit_prices
from caei.market.numeric.arrays import Bools

_ROUNDING = 1 - 1e-9


class Rules:
    """Judges by what the tenants will hold once all that is under way has happened."""

    def __init__(self, snapshot: Snapshot, policy: Policy, waiting_tenants: Iterable[str]) -> None:
        self._snapshot, self._by_tenant = snapshot, policy.incomes == "tenant"
        self._held, self._disruptions = dict(snapshot.usage.by_tenant), dict(snapshot.disruptions)
        self._by_namespace = dict(snapshot.usage.by_namespace)
        self._stopped: list[RunningJob] = []
        self._expected: dict[str, Bundle] = {}
        self._weights = sum(map(snapshot.weight, {*self._held, *waiting_tenants}))
        self._prices = unit_prices(snapshot.scarcity, snapshot.node_set)
        for job in snapshot.usage.terminating.values():
            self._count(job, -1)

    @cached_property
    def candidates(self) -> Candidates:
        return Candidates(self._snapshot, self._prices)

    def count_start(self, job: Job) -> None:
        self._count(job, +1)

    def expect_start(self, job: Job) -> None:
        """A job may yet be outbid. It limits what its tenant wins, and not what that may lose."""
        add_usage(self._expected, job.tenant, job.demand)

    def count_stop(self, job: RunningJob) -> None:
        self._count(job, -1)
        self._stopped.append(job)
        for budget in job.budgets:
            self._disruptions[budget] -= 1

    def share_with(self, job: Job) -> float:
        """The weighted share of a job's tenant once that job runs."""
        return self._share(job.tenant, [job.demand, self._expected.get(job.tenant, {})], +1)

    def offers(self, job: Job) -> Iterator[tuple[float, Bools]]:
        """Each budget that a job has, with the candidates that it may be spent on."""
        rows, size, share = self.candidates, self._size(job.demand), self.share_with(job)
        least = size * WAIT_PART * max(0.0, self._snapshot.now - job.created)
        most, lower = least + size * ALLOWANCE_SECONDS, rows.priority < job.priority
        left = ~rows.of(self._stopped)
        if not self._by_tenant:
            yield most, left & lower
            return
        own = np.array([tenant == job.tenant for tenant in rows.tenants], bool)[rows.tenant]
        richer = np.array([self._share(t, [], 0) >= share * _ROUNDING for t in rows.tenants], bool)
        junior = (rows.created > job.created) & (rows.size < size * _ROUNDING)
        anyone = np.where(
            own, lower | junior & (rows.priority == job.priority), richer[rows.tenant]
        )
        if share * float(self._weights) * _ROUNDING <= 1:
            yield most, left & anyone
        else:
            yield most, left & own & lower
            yield least, left & anyone

    def offer_within_namespace(self, job: Job) -> tuple[float, Bools]:
        """The budget of a job at its namespace's limit, and the lower priorities there."""
        rows, waited = self.candidates, max(0.0, self._snapshot.now - job.created)
        own = np.array([tenant == job.tenant for tenant in rows.tenants], bool)[rows.tenant]
        own &= (rows.priority < job.priority) & ~rows.of(self._stopped)
        own[own] = [rows.job(row).namespace == job.namespace for row in own.nonzero()[0].tolist()]
        return self._size(job.demand) * (WAIT_PART * waited + ALLOWANCE_SECONDS), own

    def excess(self, job: Job) -> Counter[str]:
        """By how much a job's start would put its namespace over its limit."""
        held, wanted = self._by_namespace.get(job.namespace, {}), job.demand
        limit = self._snapshot.limits.get(job.namespace, {})
        return +Counter(
            {g: held.get(g, 0) + wanted[g] - n for g, n in limit.items() if g in wanted}
        )

    def allow_together(self, job: Job, victims: Sequence[RunningJob]) -> bool:
        """Whether the last victim may go as well as the others."""
        last = victims[-1]
        if last.budgets:
            disrupted = Counter(budget for each in victims for budget in each.budgets)
            if any(disrupted[each] > self._disruptions.get(each, 0) for each in last.budgets):
                return False
        if not self._by_tenant or last.tenant == job.tenant:
            return True
        lost = [total_demand(each.pods) for each in victims if each.tenant == last.tenant]
        return self._share(last.tenant, lost, -1) >= self.share_with(job) * _ROUNDING

    def victim(self, job: Job, running: RunningJob) -> Victim:
        ground = Ground.PRIORITY if running.priority < job.priority else Ground.SENIORITY
        ground = Ground.SHARE if self._by_tenant and running.tenant != job.tenant else ground
        size = self._size(total_demand(running.pods))
        return Victim(running, ground, size * running.unsaved(self._snapshot.now))

    def _count(self, job: Job | RunningJob, sign: int) -> None:
        add_usage(self._held, job.tenant, demand := total_demand(job.pods), sign)
        add_usage(self._by_namespace, job.namespace, demand, sign)

    def _size(self, demand: Bundle) -> float:
        return sum(self._prices.get(good, 0) * amount for good, amount in demand.items())

    def _share(self, tenant: str, changes: Iterable[Bundle], sign: int) -> float:
        held = dict(self._held.get(tenant, {}))
        for change in changes:
            for good, amount in change.items():
                held[good] = held.get(good, 0) + sign * amount
        total, weight = self._snapshot.node_set.total, self._snapshot.weight(tenant)
        return dominant_share(held, total) / float(weight)
