"""What Prometheus sees. The reference in the docs is generated from these definitions."""

import threading
from collections import Counter as Tally
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from caei.admission.board import Board
from caei.admission.decision import Admission, Decision, Via
from caei.admission.model import Job, Reason, Snapshot, Wait

OTHER_TENANTS = "(other)"
_TENANT_IDLE_SECONDS = 900.0
_WAIT_BUCKETS = (0.1, 1, 5, 15, 60, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 86400)
_ROUND_BUCKETS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15)

Labels = tuple[str, ...]


class Table:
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

        self._price = Table(
            gauge(
                "price", "Incomes per core, byte or device, as last contested.", "resource", "pool"
            )
        )
        self._price_time = gauge("price_timestamp_seconds", "When those prices were set.")
        self._scarcity = Table(
            gauge("scarcity", "Each good's share of the value of the whole cluster.", "resource")
        )
        self._welfare = gauge("welfare", "Jobs that the last market served.", "method")
        self._waiting = Table(gauge("jobs_waiting", "Jobs behind the gate.", "tenant", "reason"))
        self._share = Table(
            gauge("tenant_share", "The part of a good that a tenant holds.", "tenant", "resource")
        )
        self._weight = Table(gauge("tenant_weight", "A tenant's weight.", "tenant"))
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
        self.watch_failures = counter("watch_failures_total", "Watches that broke.", "kind")
        self.unschedulable = gauge("pods_unschedulable", "Admitted pods that cannot be bound.")
        self.pods_cached = gauge("pods_cached", "Unfinished pods held in memory.")
        for write in ("admission", "event", "note", "status"):
            self.write_failures.labels(write)

        self._max_tenants = max_tenants
        self._tenant_seen: dict[str, float] = {}
        self._lock = threading.Lock()

    def round_ended(
        self,
        snapshot: Snapshot,
        decision: Decision,
        held: Sequence[tuple[Job, Wait]],
        seconds: float,
        now: float,
    ) -> None:
        self._round.observe(seconds)
        self._fallbacks.inc(decision.fault is not None)
        counts = Tally(decision.waiting.counts())
        counts.update((job.tenant, wait.reason) for job, wait in held)
        oldest = [*decision.waiting.jobs[:1], *(job for job, _ in held)]
        self._oldest.set(min((job.created for job in oldest), default=0))
        with self._lock:
            self._forget_idle_tenants(now)
            rows: Tally[Labels] = Tally()
            for (tenant, reason), n in counts.most_common():
                rows[self._label(tenant, now), reason] += n
            self._show_tenants(snapshot, now)
            idle: dict[Labels, float] = {
                (tenant, Reason.NO_ROOM): 0 for tenant in self._tenant_seen or [OTHER_TENANTS]
            }
            self._waiting.show({**idle, **rows})

    def stand_by(self) -> None:
        """Only the leader describes the cluster, so that sums over replicas are right."""
        for table in (self._price, self._scarcity, self._waiting, self._share, self._weight):
            table.show({})
        self._welfare.clear()
        self._oldest.set(0)
        self.unschedulable.set(0)

    def show_board(self, board: Board) -> None:
        self._price.show({(*good,): price for good, price in board.prices.items()})
        self._price_time.set(board.time)
        self._welfare.labels("caei").set(board.welfare)
        self._welfare.labels("leontief").set(board.leontief_welfare)

    def show_scarcity(self, shares: Mapping[str, float]) -> None:
        self._scarcity.show({(good,): share for good, share in shares.items()})

    def admitted(self, admission: Admission, waited: float, now: float) -> None:
        self._wait.observe(max(0.0, waited))
        with self._lock:
            self._admissions.labels(self._label(admission.job.tenant, now), admission.via).inc()

    def _show_tenants(self, snapshot: Snapshot, now: float) -> None:
        total = snapshot.fleet.total
        shares: defaultdict[Labels, float] = defaultdict(float)
        for tenant, held in snapshot.running.by_tenant.items():
            label = self._label(tenant, now)
            for good in held.keys() & total.keys():
                shares[label, good] += held[good] / total[good]
        self._share.show(shares)
        self._weight.show({(each,): float(snapshot.weight(each)) for each in self._tenant_seen})

    def _label(self, tenant: str, now: float) -> str:
        """A tenant keeps its own series while it is active; the overflow shares one."""
        if tenant not in self._tenant_seen:
            if len(self._tenant_seen) >= self._max_tenants:
                return OTHER_TENANTS
            for via in Via:  # a counter that appears at 1 hides its first step from rate()
                self._admissions.labels(tenant, via)
        self._tenant_seen[tenant] = now
        return tenant

    def _forget_idle_tenants(self, now: float) -> None:
        for tenant, seen in list(self._tenant_seen.items()):
            if now - seen > _TENANT_IDLE_SECONDS:
                del self._tenant_seen[tenant]
                for via in Via:
                    self._admissions.remove(tenant, via)
