"""The metrics that have a series for each tenant, within a bound on their number."""

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Container, Mapping, Sequence

import numpy as np

from caei.admission.decision import Decision
from caei.admission.model.guarantees import Guarantee
from caei.admission.model.history import History
from caei.admission.model.jobs import Admission, Job, Via
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.usage import Bundle
from caei.admission.model.waits import Reason, Wait
from caei.controller.reporting.series import Labels, Registry
from caei.quantity import units_per_whole

OTHER_TENANTS = "(other)"
_IDLE_SECONDS = 900.0


class TenantMetrics:
    """What each tenant waits for, holds and has used."""

    def __init__(self, registry: Registry, max_tenants: int) -> None:
        gauges, counter = registry.gauges, registry.counter
        self._waiting = gauges("jobs_waiting", "Jobs behind the gate.", "tenant", "reason")
        self._oldest = gauges(
            "tenant_oldest_waiting_timestamp_seconds",
            "When a tenant's oldest waiting job was created.",
            "tenant",
        )
        self._share = gauges(
            "tenant_share", "The part of a good that a tenant holds.", "tenant", "resource"
        )
        self._weight = gauges("tenant_weight", "A tenant's weight.", "tenant")
        self._recent_use = gauges(
            "tenant_recent_use",
            "A tenant's mean share of the cluster, by `usageHalfLife`.",
            "tenant",
        )
        by_nodes = "tenant", "resource", "nodes"
        self._guarantee = gauges(
            "tenant_guarantee", "Cores, bytes or devices, as in force.", *by_nodes
        )
        self._guarantee_use = gauges(
            "tenant_guarantee_use",
            "What the tenant holds of those resources on those nodes.",
            *by_nodes,
        )
        self._scaled = registry.gauge(
            "guarantees_scaled", "Guarantees that the nodes cannot meet in full."
        )
        self._admissions = counter("admissions_total", "Jobs admitted.", "tenant", "via")
        self._wait = registry.summary(
            "tenant_wait_seconds", "From creation to admission, of a tenant's jobs.", "tenant"
        )
        self._preemptions = counter("preemptions_total", "Jobs stopped, by their tenant.", "tenant")
        self._used = counter(
            "tenant_resource_seconds_total",
            "Cores, bytes or devices, times the seconds for which a tenant has held them.",
            "tenant",
            "resource",
        )
        self._spent = counter(
            "tenant_spending_total",
            "The same at the scarcity prices. The whole cluster costs 1 a second.",
            "tenant",
        )
        self._max_tenants = max_tenants
        self._idle_since: dict[str, float] = {}  # of the tenants with series; infinite if active
        self._held: Mapping[Labels, float] = {}  # in cores, bytes or devices
        self._shares: Mapping[Labels, float] = {}
        self._accrued_at = 0.0
        self._lock = threading.Lock()

    def round_ended(
        self,
        snapshot: Snapshot,
        decision: Decision,
        blocked: Sequence[tuple[Job, Wait]],
        now: float,
        existing: Container[str],
    ) -> None:
        """Show the tenants after a round. `existing` tenants have a namespace."""
        counts, jobs = Counter(decision.waiting.counts()), decision.waiting.jobs
        counts.update((job.tenant, wait.reason) for job, wait in blocked)
        tenant_of = jobs.column("tenant")
        firsts = np.full(len(jobs.catalog.tenants), len(jobs))
        np.minimum.at(firsts, tenant_of, np.arange(len(jobs)))
        with self._lock:
            active = {tenant for tenant, _ in counts} | snapshot.usage.by_tenant.keys()
            self._drop(active | {a.job.tenant for a in decision.admissions}, existing, now)
            rows, oldest = Counter[Labels](), dict[Labels, float]()
            for (tenant, reason), n in counts.most_common():
                rows[self._label(tenant), reason] += n
            for job in (*jobs.take(firsts[firsts < len(jobs)]), *(job for job, _ in blocked)):
                labels = (self._label(job.tenant),)
                oldest[labels] = min(job.created, oldest.get(labels, math.inf))
            self._oldest.show(oldest)
            self._show_holdings(snapshot)
            idle: dict[Labels, float] = {
                (tenant, Reason.NO_ROOM): 0 for tenant in self._idle_since or [OTHER_TENANTS]
            }
            self._waiting.show({**idle, **rows})

    def accrue(self, scarcity: Mapping[str, float], now: float) -> None:
        """Count the time since the last call, at the holdings that the last round showed."""
        seconds, self._accrued_at = max(0.0, now - (self._accrued_at or now)), now
        for (tenant, good), amount in self._held.items():
            self._used.labels(tenant, good).inc(amount * seconds)
            price = self._shares.get((tenant, good), 0) * max(0.0, scarcity.get(good, 0))
            self._spent.labels(tenant).inc(price * seconds)

    def show_history(self, history: History) -> None:
        with self._lock:
            self._recent_use.show(
                {(each,): history.use.get((each,), 0) for each in self._idle_since}
            )

    def show_guarantees(self, in_use: Mapping[Guarantee, Bundle]) -> None:
        """An idle owner has series too, while there is room for them."""
        amounts, used = defaultdict[Labels, float](float), defaultdict[Labels, float](float)
        with self._lock:
            for each, held in in_use.items():
                for good, amount in each.named.items():
                    labels = (
                        (label := self._label(each.tenant)),
                        good,
                        each.scope.name * (label != OTHER_TENANTS),
                    )
                    amounts[labels] += amount / units_per_whole(good)
                    used[labels] += held.get(good, 0) / units_per_whole(good)
        self._guarantee.show(amounts)
        self._guarantee_use.show(used)
        self._scaled.set(sum(each.is_scaled for each in in_use))

    def admitted(self, admission: Admission, waited: float) -> None:
        with self._lock:
            self._admissions.labels(label := self._label(admission.job.tenant), admission.via).inc()
            self._wait.labels(label).observe(waited)

    def preempted(self, tenant: str) -> None:
        with self._lock:
            self._preemptions.labels(self._label(tenant)).inc()

    def stand_by(self) -> None:
        for table in (self._waiting, self._oldest, self._share, self._weight, self._recent_use):
            table.show({})
        self.show_guarantees({})
        self._held = {}

    def _show_holdings(self, snapshot: Snapshot) -> None:
        total = snapshot.node_set.total
        shares, amounts = defaultdict[Labels, float](float), defaultdict[Labels, float](float)
        for tenant in snapshot.usage.by_tenant:
            label, held = self._label(tenant), snapshot.usage.in_use_by(tenant)
            for good in held.keys() & total.keys():
                shares[label, good] += held[good] / total[good]
                amounts[label, good] += held[good] / units_per_whole(good)
        for labels in amounts.keys() - self._held.keys():
            self._used.labels(*labels)
        self._held, self._shares = amounts, shares
        self._share.show(shares)
        self._weight.show({(each,): float(snapshot.weight(each)) for each in self._idle_since})

    def _label(self, tenant: str) -> str:
        """A tenant's label: its name, or past the limit on series the one that the rest share."""
        if tenant not in self._idle_since:
            if len(self._idle_since) >= self._max_tenants:
                return OTHER_TENANTS
            for via in Via:  # a counter that appears at 1 hides its first step from rate()
                self._admissions.labels(tenant, via)
            for metric in (self._preemptions, self._spent, self._wait):
                metric.labels(tenant)
            self._idle_since[tenant] = math.inf
        return tenant

    def _drop(self, active: set[str], existing: Container[str], now: float) -> None:
        """Drop the series of idle tenants that are gone, or whose place an active one needs."""
        shortage = len(active | self._idle_since.keys()) - self._max_tenants
        for tenant, since in list(self._idle_since.items()):
            self._idle_since[tenant] = math.inf if tenant in active else min(since, now)
            is_idle = now - self._idle_since[tenant] > _IDLE_SECONDS
            if is_idle and (shortage > 0 or tenant not in existing):
                shortage -= 1
                del self._idle_since[tenant]
                counters = self._admissions, self._preemptions, self._used, self._spent
                for each in (*counters, self._wait):
                    each.remove_by_labels({"tenant": tenant})
