"""The leader's loop: run a round when something has changed, write the result, and report it."""

import math
import time

import structlog
from msgspec.structs import replace

from caei.admission.decision import Decision
from caei.admission.model.holds import Cause
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.outlook.pace import Pace
from caei.admission.round import decide
from caei.controller.admitter import Admitter
from caei.controller.config import Config
from caei.controller.dry_run import DryRun
from caei.controller.holds import HoldKeeper
from caei.controller.preemptions import PreemptionWriter
from caei.controller.protection import NodeProtector
from caei.controller.readiness import ReadinessKeeper
from caei.controller.reporting.annotations import AnnotationWriter
from caei.controller.reporting.complaints import complaints
from caei.controller.reporting.events import EventRecorder
from caei.controller.reporting.forecasts import Forecaster
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.publisher import RoundPublisher
from caei.controller.reporting.status import News, StatusWriter
from caei.controller.scale_up import ScaleUpRequests
from caei.controller.state import StateKeeper
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.view import CacheView
from caei.kube.client.writes import Writer
from caei.supervisor import Supervisor

log = structlog.get_logger()

_SCARCITY_SECONDS = 2.0
_SHUTDOWN_SECONDS = 10.0
_EVENT_YIELD_SECONDS = 0.25


class Rounds:
    """Runs a round whenever the cache has changed or time alone could change the decision."""

    def __init__(
        self,
        config: Config,
        cache: ClusterCache,
        writer: Writer,
        metrics: Metrics,
        supervisor: Supervisor,
        dry_run: bool,
    ) -> None:
        self._config, self._cache, self._metrics = config, cache, metrics
        self._supervisor, self._dry_run = supervisor, DryRun(cache) if dry_run else None
        self._publisher = RoundPublisher(metrics)
        self._events = EventRecorder(
            writer, cache, metrics, lambda: self._admitter.wait_until_idle(_EVENT_YIELD_SECONDS)
        )
        self._admitter: Admitter = Admitter(
            config, writer, cache, self._events, metrics, supervisor
        )
        self._preemptions = PreemptionWriter(config, writer, cache, self._events, metrics)
        self._scale_up = ScaleUpRequests(config, writer, cache, self._events, metrics)
        self._readiness = ReadinessKeeper(config, writer, cache, self._events, metrics)
        self._protector = NodeProtector(config, writer, cache, metrics)
        self._annotations = AnnotationWriter(writer, cache, metrics)
        self._status = StatusWriter(writer, config, metrics)
        self._forecaster = Forecaster(self._status.show_starts)
        self.state = StateKeeper(config, writer, metrics, cache.touch)
        self._keeper: HoldKeeper | None = None
        self._decided_revision = -1
        self._unpriced: tuple[News, CacheView] | None = None  # until scarcity has read it
        self._scarcity_due = 0.0
        self._pace = Pace()

    def start(self) -> None:
        """Start the background writers."""
        self._supervisor.start("sequencer", self._admitter.sequencer.step)
        self._supervisor.start("preemption", self._preemptions.step)
        self._supervisor.start("preemption", self._preemptions.resumptions.step)
        self._supervisor.start("preemption", self._readiness.queue.step)
        self._supervisor.start("scale_up", self._scale_up.queue.step)
        self._supervisor.start("protection", self._protector.step)
        self._supervisor.start("protection", self._protector.queue.step)
        self._supervisor.start("events", self._events.queue.step)
        self._supervisor.start("annotations", self._annotations.queue.step)
        self._supervisor.start("status", self._status.step)
        self._supervisor.start("forecast", self._forecaster.step)
        if not self._dry_run:
            self._supervisor.start("history", self.state.step)

    def tick(self) -> None:
        """Do whatever is due."""
        is_safe, revision = self._dry_run or self._admitter.has_fenced(), self._cache.revision
        if is_safe and (revision != self._decided_revision or self._is_due()):
            self._round()
            if self._is_due():
                self._round()  # a hold has ended, and its room is free again
            self._decided_revision = revision
        if not self._dry_run:
            self._admitter.settle_nominations()
            self._preemptions.resume_due()
            self._readiness.tick(time.time(), self.state.is_paused)
            self._scale_up.tick(time.time())
            self._protector.tick(self._scale_up.asking)
            self._status.beat()
        self._refresh_scarcity()
        self._metrics.tenants.show_history(history := self.state.accrue(time.time()))
        self._status.show_history(history)
        self._metrics.accrue(self._publisher.scarcity, time.time())
        self._metrics.last_round.set(time.time())

    def reset(self) -> None:
        """Forget this term's decisions, since another leader may have acted in the meantime."""
        self._admitter.reset()
        self._preemptions.start((), ())
        self._readiness.reset()
        self._keeper = self._unpriced = None
        self._pace = Pace()
        self.state.reset()
        self._scale_up.reset()
        self._protector.reset()
        self._events.reset()
        self._annotations.reset()
        self._metrics.stand_by()

    def close(self) -> bool:
        """Stop, and return whether every write that was begun has ended."""
        is_idle = self._admitter.close(_SHUTDOWN_SECONDS)
        self._events.flush(0.5)
        if not self._dry_run:
            self.state.close()
        self._status.close()
        return is_idle

    def _is_due(self) -> bool:
        return self._keeper is None or time.time() >= self._keeper.memory.review_at

    def _round(self) -> None:
        began = time.perf_counter()
        view = self._cache.view()
        keeper = self._keeper = self._keeper or HoldKeeper(view)
        snapshot = self.state.added_to(keeper.snapshot(view, time.time()))
        if (self._config.preemption or self._config.scale_up) and not self._publisher.scarcity:
            self._publisher.update_scarcity(snapshot, view.running)
        max_starts = math.inf if self._dry_run else self._admitter.max_starts
        snapshot = replace(snapshot, scarcity=self._publisher.scarcity, max_starts=max_starts)
        decision = decide(snapshot, policy := self._config.policy(view.has_tenants))
        self._cache.park(view, decision.waiting)
        seconds = time.perf_counter() - began
        if self._dry_run:
            holds = tuple(h for h in decision.memory.holds if h.cause is not Cause.PREEMPTION)
            keeper.record(replace(decision.memory, holds=holds), set())
            self._dry_run.record(snapshot, policy, decision)
        else:
            keeper.record(decision.memory, {each.job.key for each in decision.admissions})
            self._carry_out(snapshot, policy, decision)
            self._annotations.update(decision.waiting, keeper.memory.holds, view)
            self._events.waiting(decision, view)
            self._events.stuck(view.stuck)
            self._events.settings(complaints(snapshot, view.namespaces, self._config, decision))
            if self._config.status_config_map:
                self._forecaster.record(snapshot, policy, view)
        tenants = {namespace.tenant for namespace in view.namespaces}
        self._publisher.round(snapshot, decision, view.blocked, seconds, tenants)
        self._pace.record(snapshot, policy, decision)
        after = replace(snapshot, memory=keeper.memory, holds=())
        news = News(
            after,
            policy,
            self._publisher.prices,
            self._pace.copy(),
            view,
            self._publisher.guarantees,
            decision.owners_waiting,
        )
        self._status.show(news)
        self._metrics.unschedulable.set(view.unschedulable)
        self._unpriced = news, view
        admitted, waiting = len(decision.admissions), len(decision.waiting)
        log.debug("round", admitted=admitted, waiting=waiting, seconds=seconds)

    def _carry_out(self, snapshot: Snapshot, policy: Policy, decision: Decision) -> None:
        winners = [hold for hold in decision.memory.holds if hold.cause is Cause.PREEMPTION]
        has_more = sum(len(each.nodes) for each in decision.admissions) >= snapshot.max_starts
        self._admitter.admit(decision.admissions, winners, snapshot.weights, has_more)
        self._preemptions.start(decision.preemptions, winners)
        self._scale_up.record(snapshot, policy, decision)
        self._protector.record(snapshot, decision.memory)

    def _refresh_scarcity(self) -> None:
        now = time.monotonic()
        if self._unpriced and now >= self._scarcity_due:
            (news, view), self._unpriced = self._unpriced, None
            self._publisher.update_scarcity(news.snapshot, view.running)
            scarcity = self._publisher.scarcity
            self._status.show(news._replace(snapshot=replace(news.snapshot, scarcity=scarcity)))
            if self._dry_run:
                self._dry_run.sum_up(scarcity)
            self._scarcity_due = now + max(_SCARCITY_SECONDS, 50 * (time.monotonic() - now))
