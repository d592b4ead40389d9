"""What Prometheus sees. The reference in the docs is generated from these definitions."""

import collections
import math
import threading
from collections.abc import Container, Iterable, Mapping, Sequence

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from caei.admission.decision import Decision
from caei.admission.model.jobs import Admission, Job, RunningJob, Via, total_demand
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.waits import Reason, Wait
from caei.admission.published import PublishedPrices
from caei.quantity import units_per_whole

OTHER_TENANTS = "(other)"
_TENANT_IDLE_SECONDS = 900.0
_WAIT_BUCKETS = (0.1, 1, 5, 15, 60, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 86400)
_ROUND_BUCKETS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15)

Labels = tuple[str, ...]


class GaugeSet:
    """A labelled gauge that is set as a whole, so that no stale series lingers."""

    def __init__(self, gauge: Gauge) -> None:
        self._gauge = gauge
        self._shown: set[Labels] = set()

    def show(self, rows: Mapping[Labels, float]) -> None:
        for labels, value in rows.items():
            self._gauge.labels(*labels).set(value)
        for labels in self._shown - rows.keys():
            self._gauge.remove(*labels)
        self._shown = set(rows)


class Metrics:
    """Every series, in a registry of its own."""

    def __init__(self, max_tenants: int = 100) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(f"caei_{name}", text, labels, registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"caei_{name}", text, labels, registry=registry)

        def histogram(name: str, text: str, buckets: Iterable[float]) -> Histogram:
            return Histogram(f"caei_{name}", text, buckets=tuple(buckets), registry=registry)

        self._price = GaugeSet(
            gauge(
                "price", "Incomes per core, byte or device, as last contested.", "resource", "pool"
            )
        )
        self._price_time = gauge("price_timestamp_seconds", "When those prices were set.")
        self._scarcity = GaugeSet(
            gauge("scarcity", "Each good's share of the value of the whole cluster.", "resource")
        )
        self._welfare = gauge(
            "welfare",
            "Jobs that the last market served. `leontief` is for job incomes only.",
            "method",
        )
        self._waiting = GaugeSet(gauge("jobs_waiting", "Jobs behind the gate.", "tenant", "reason"))
        self._share = GaugeSet(
            gauge("tenant_share", "The part of a good that a tenant holds.", "tenant", "resource")
        )
        self._weight = GaugeSet(gauge("tenant_weight", "A tenant's weight.", "tenant"))
        self._oldest = gauge(
            "oldest_waiting_timestamp_seconds",
            "When the oldest waiting job was created; 0 if none waits.",
        )
        self._admissions = counter("admissions_total", "Jobs admitted.", "tenant", "via")
        self._wait = histogram(
            "wait_seconds", "From a job's creation to its admission.", _WAIT_BUCKETS
        )
        self._round = histogram("round_duration_seconds", "From cache to decision.", _ROUND_BUCKETS)
        self._fallbacks = counter(
            "fallbacks_total", "Rounds that set the market aside and admitted cheapest first."
        )
        self.last_round = gauge(
            "last_round_timestamp_seconds", "When the decision was last known to be current."
        )
        self.leader = gauge("leader", "1 while this process is the one that admits.")
        self.round_errors = counter("round_errors_total", "Rounds that ended without a decision.")
        self.write_failures = counter(
            "write_failures_total", "Writes that failed after their retries.", "write"
        )
        self.worker_errors = counter(
            "worker_errors_total", "Unexpected exceptions in background work.", "worker"
        )
        self.watch_failures = counter("watch_failures_total", "Watches that broke.", "kind")
        self.unschedulable = gauge("pods_unschedulable", "Admitted pods that cannot be bound.")
        self.pods_cached = gauge("pods_cached", "Unfinished pods held in memory.")
        self._preemptions = counter("preemptions_total", "Jobs stopped, by their tenant.", "tenant")
        self._work_lost = counter(
            "work_lost_seconds_total",
            "Cores, bytes or devices, times the seconds of work that preemption destroyed.",
            "resource",
        )
        self.suspended = gauge("jobs_suspended", "Jobs that were stopped, and not yet resumed.")
        self.asking_for_nodes = gauge("pods_asking_for_nodes", "Pods marked for the autoscaler.")
        for write in ("admission", "event", "note", "preemption", "scale_up", "status"):
            self.write_failures.labels(write)
        for worker in ("admission", "events", "annotations", "status", "lease", "watch"):
            self.worker_errors.labels(worker)

        self._max_tenants = max_tenants
        self._idle_since: dict[str, float] = {}  # of the tenants with series; infinite if active
        self._lock = threading.Lock()

    def round_ended(
        self,
        snapshot: Snapshot,
        decision: Decision,
        blocked: Sequence[tuple[Job, Wait]],
        seconds: float,
        now: float,
        existing: Container[str] = (),
    ) -> None:
        """Show the queue and the tenants after a round. `existing` tenants have a namespace."""
        self._round.observe(seconds)
        self._fallbacks.inc(decision.fault is not None)
        counts = collections.Counter(decision.waiting.counts())
        counts.update((job.tenant, wait.reason) for job, wait in blocked)
        oldest = [*decision.waiting.jobs[:1], *(job for job, _ in blocked)]
        self._oldest.set(min((job.created for job in oldest), default=0))
        with self._lock:
            active = {tenant for tenant, _ in counts} | snapshot.usage.by_tenant.keys()
            self._drop_tenants(active | {a.job.tenant for a in decision.admissions}, existing, now)
            rows = collections.Counter[Labels]()
            for (tenant, reason), n in counts.most_common():
                rows[self._label(tenant), reason] += n
            self._show_tenants(snapshot)
            idle: dict[Labels, float] = {
                (tenant, Reason.NO_ROOM): 0 for tenant in self._idle_since or [OTHER_TENANTS]
            }
            self._waiting.show({**idle, **rows})

    def stand_by(self) -> None:
        """Stop describing the cluster: only the leader does, so sums over replicas are right."""
        for table in (self._price, self._scarcity, self._waiting, self._share, self._weight):
            table.show({})
        self._welfare.clear()
        self._oldest.set(0)
        self.unschedulable.set(0)
        self.suspended.set(0)

    def show_prices(self, published: PublishedPrices) -> None:
        self._price.show({(*good,): price for good, price in published.prices.items()})
        self._price_time.set(published.time)
        self._welfare.labels("caei").set(published.welfare)
        if published.leontief_welfare is not None:
            self._welfare.labels("leontief").set(published.leontief_welfare)

    def show_scarcity(self, shares: Mapping[str, float]) -> None:
        self._scarcity.show({(good,): share for good, share in shares.items()})

    def admitted(self, admission: Admission, waited: float) -> None:
        self._wait.observe(max(0.0, waited))
        with self._lock:
            self._admissions.labels(self._label(admission.job.tenant), admission.via).inc()

    def preempted(self, job: RunningJob, now: float) -> None:
        for good, amount in total_demand(job.pods).items():
            self._work_lost.labels(good).inc(amount / units_per_whole(good) * job.unsaved(now))
        with self._lock:
            self._preemptions.labels(self._label(job.tenant)).inc()

    def _show_tenants(self, snapshot: Snapshot) -> None:
        total = snapshot.node_set.total
        shares: collections.defaultdict[Labels, float] = collections.defaultdict(float)
        for tenant, held in snapshot.usage.by_tenant.items():
            label = self._label(tenant)
            for good in held.keys() & total.keys():
                shares[label, good] += held[good] / total[good]
        self._share.show(shares)
        self._weight.show({(each,): float(snapshot.weight(each)) for each in self._idle_since})

    def _label(self, tenant: str) -> str:
        """A tenant's label: its name, or past the limit on series the one that the rest share."""
        if tenant not in self._idle_since:
            if len(self._idle_since) >= self._max_tenants:
                return OTHER_TENANTS
            for via in Via:  # a counter that appears at 1 hides its first step from rate()
                self._admissions.labels(tenant, via)
            self._preemptions.labels(tenant)
            self._idle_since[tenant] = math.inf
        return tenant

    def _drop_tenants(self, active: set[str], existing: Container[str], now: float) -> None:
        """Drop the series of idle tenants that are gone, or whose place an active one needs."""
        shortage = len(active | self._idle_since.keys()) - self._max_tenants
        for tenant, since in list(self._idle_since.items()):
            self._idle_since[tenant] = math.inf if tenant in active else min(since, now)
            is_idle = now - self._idle_since[tenant] > _TENANT_IDLE_SECONDS
            if is_idle and (shortage > 0 or tenant not in existing):
                shortage -= 1
                del self._idle_since[tenant]
                self._preemptions.remove(tenant)
                for via in Via:
                    self._admissions.remove(tenant, via)
