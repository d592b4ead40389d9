"""What Prometheus sees. The reference in the docs is generated from these definitions."""

import time
from collections.abc import Container, Mapping, Sequence

from prometheus_client import ProcessCollector, disable_created_metrics

from caei.admission.decision import Decision
from caei.admission.model.allowance import Allowance
from caei.admission.model.jobs import Admission, Job, RunningJob, total_demand
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.waits import Wait
from caei.admission.outlook.published import PublishedPrices
from caei.admission.outlook.room import idle_under_reservations, utilisation
from caei.controller.reporting.billing import BillingMetrics
from caei.controller.reporting.series import Registry
from caei.controller.reporting.tenants import TenantMetrics
from caei.quantity import units_per_whole

_WAIT_BUCKETS = (0.1, 1, 5, 15, 60, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 86400)
_ROUND_BUCKETS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15)


class Metrics:
    """Every series, in a registry of its own."""

    def __init__(self, max_tenants: int = 100, model_labels: Sequence[str] = ()) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = registry = Registry()
        ProcessCollector(registry=registry)
        gauge, gauges = registry.gauge, registry.gauges
        counter, histogram = registry.counter, registry.histogram

        self._price = gauges(
            "price", "Incomes per core, byte or device, as last contested.", "resource", "pool"
        )
        self._price_time = gauge("price_timestamp_seconds", "When those prices were set.")
        self._scarcity = gauges(
            "scarcity", "Each good's share of the value of the whole cluster.", "resource"
        )
        self._utilisation = gauges(
            "utilization", "The part of a good that pods hold, ours or not.", "resource"
        )
        self._reserved = gauges(
            "reserved_idle", "The part that is free, and kept for waiting jobs.", "resource"
        )
        self._welfare = gauges(
            "welfare",
            "Jobs that the last market served. `leontief` is for job incomes only.",
            "method",
        )
        self.tenants = TenantMetrics(registry, max_tenants)
        self._billing = BillingMetrics(registry, model_labels)
        self._paused = gauge("paused", "1 while an admin has paused the whole cluster.")
        self._oldest = gauge(
            "oldest_waiting_timestamp_seconds",
            "When the oldest waiting job was created; 0 if none waits.",
        )
        self._wait = histogram(
            "wait_seconds", "From a job's creation to its admission.", _WAIT_BUCKETS
        )
        self._round = histogram("round_duration_seconds", "From cache to decision.", _ROUND_BUCKETS)
        self._fallbacks = counter(
            "fallbacks_total", "Rounds that set the market aside and admitted cheapest first."
        )
        self._faults = counter(
            "faults_total",
            "Bugs that a round worked around. With `audit`, admissions that it refused.",
            "phase",
        )
        self._allowance = gauge(
            "idle_allowance_seconds",
            "How long reservations may yet keep the whole cluster idle; the mean over all nodes.",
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
        self.gangs_not_ready = gauge(
            "gangs_not_ready", "Gangs that hold room, and are not ready after `readyTimeout`."
        )
        self.ready_timeouts = counter(
            "ready_timeouts_total", "Times that a gang was not ready within `readyTimeout`."
        )
        self.pods_cached = gauge("pods_cached", "Unfinished pods held in memory.")
        self._work_lost = counter(
            "work_lost_seconds_total",
            "Cores, bytes or devices, times the seconds of work that preemption destroyed.",
            "resource",
        )
        self.suspended = gauge("jobs_suspended", "Jobs that were stopped, and not yet resumed.")
        self.asking_for_nodes = gauge("pods_asking_for_nodes", "Pods marked for the autoscaler.")
        self.protected_nodes = gauge("nodes_protected", "Nodes that caei has marked to be kept.")
        for phase in ("audit", "commit", "market", "round"):
            self._faults.labels(phase)
        writes = "admission", "event", "history", "node", "note", "preemption", "scale_up", "status"
        for write in writes:
            self.write_failures.labels(write)
        for worker in ("admission", "events", "annotations", "status", "lease", "watch"):
            self.worker_errors.labels(worker)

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
        self._fallbacks.inc(any(fault.phase == "market" for fault in decision.faults))
        for fault in decision.faults:
            self._faults.labels(fault.phase).inc()
        allowance = decision.memory.allowance or Allowance.full(snapshot.node_set, snapshot.now)
        self._allowance.set_function(lambda: allowance.balance_after(time.time() - now))
        oldest = [*decision.waiting.jobs[:1], *(job for job, _ in blocked)]
        self._oldest.set(min((job.created for job in oldest), default=0))
        self.tenants.round_ended(snapshot, decision, blocked, now, existing)
        self._billing.show(snapshot)
        self._paused.set(snapshot.is_paused)

    def accrue(self, scarcity: Mapping[str, float], now: float) -> None:
        """Count the time since the last call, at the holdings that the last round showed."""
        self.tenants.accrue(scarcity, now)
        self._billing.accrue(now)

    def stand_by(self) -> None:
        """Stop describing the cluster: only the leader does, so sums over replicas are right."""
        for table in (
            self._price,
            self._scarcity,
            self._utilisation,
            self._reserved,
            self._welfare,
        ):
            table.show({})
        self.tenants.stand_by()
        self._billing.stand_by()
        self._allowance.set_function(float)
        for each in (
            self._oldest,
            self._paused,
            self.unschedulable,
            self.gangs_not_ready,
            self.suspended,
            self.asking_for_nodes,
            self.protected_nodes,
        ):
            each.set(0)

    def show_prices(self, published: PublishedPrices) -> None:
        self._price.show({(*good,): price for good, price in published.prices.items()})
        self._price_time.set(published.time)
        welfare = {"caei": published.welfare, "leontief": published.leontief_welfare}
        self._welfare.show({(method,): n for method, n in welfare.items() if n is not None})

    def show_goods(self, snapshot: Snapshot, scarcity: Mapping[str, float]) -> None:
        """Show how scarce each good is, how busy, and how much of it is kept idle."""
        for table, parts in (
            (self._scarcity, scarcity),
            (self._utilisation, utilisation(snapshot)),
            (self._reserved, idle_under_reservations(snapshot)),
        ):
            table.show({(good,): part for good, part in parts.items()})
        for good in snapshot.node_set.total:
            self._work_lost.labels(good)

    def admitted(self, admission: Admission, waited: float) -> None:
        self._wait.observe(max(0.0, waited))
        self.tenants.admitted(admission, max(0.0, waited))

    def preempted(self, job: RunningJob, now: float) -> None:
        for good, amount in total_demand(job.pods).items():
            self._work_lost.labels(good).inc(amount / units_per_whole(good) * job.unsaved(now))
        self.tenants.preempted(job.tenant)
