"""The leader's work: decide when something has changed, carry it out, and say so."""

import time

import structlog
from msgspec.structs import replace

from caei.admission.decision import Decision
from caei.admission.model import Memory, Reason
from caei.admission.round import decide
from caei.controller.admitter import Admitter
from caei.controller.bulletin import Bulletin
from caei.controller.config import Config
from caei.controller.events import CONTENDED, Events
from caei.controller.metrics import Metrics
from caei.controller.publisher import Publisher
from caei.controller.scribe import Scribe, recalled
from caei.kube.ledger import Ledger, View
from caei.kube.writes import Writer

log = structlog.get_logger()

_SCARCITY_SECONDS = 2.0
_SHUTDOWN_SECONDS = 10.0


class Rounds:
    def __init__(
        self, config: Config, ledger: Ledger, writer: Writer, metrics: Metrics, dry_run: bool
    ) -> None:
        self._policy, self._ledger, self._metrics = config.policy, ledger, metrics
        self._dry_run = dry_run
        self._publisher = Publisher(metrics)
        self._events = Events(writer, ledger, metrics)
        self._admitter = Admitter(config, writer, ledger, self._events, metrics)
        self._scribe = Scribe(writer, ledger, metrics)
        self._bulletin = Bulletin(writer, config, metrics)
        self._memory: Memory | None = None
        self._decided_revision = self._scarcity_revision = -1
        self._scarcity_due = 0.0
        self._rehearsed: set[str] = set()

    def start(self) -> None:
        self._events.start(self._admitter.wait_for_lull)
        self._scribe.start()
        self._bulletin.start()

    def tick(self) -> None:
        if (revision := self._ledger.revision) != self._decided_revision or self._is_due():
            self._round()
            if self._is_due():
                self._round()  # a reservation has ended, and its room is free again
            self._decided_revision = revision
        elif not self._dry_run:
            self._admitter.admit([])  # retries the withdrawal of stray nominations
        if not self._dry_run:
            self._bulletin.beat()
        self._refresh_scarcity()
        self._metrics.last_round.set(time.time())

    def forget(self) -> None:
        """Another leader may have come between: nothing decided before holds."""
        self._admitter.wait_for_lull(None)  # writes are refused, so all queued room comes back
        self._memory, self._scarcity_revision = None, -1
        self._metrics.stand_by()

    def close(self) -> bool:
        """Whether every write that was begun has ended."""
        is_idle = self._admitter.close(_SHUTDOWN_SECONDS)
        self._events.flush(0.5)
        self._bulletin.close()
        return is_idle

    def _is_due(self) -> bool:
        return self._memory is None or time.time() >= self._memory.review_at

    def _round(self) -> None:
        began = time.perf_counter()
        view = self._ledger.view()
        snapshot = replace(view.snapshot, memory=self._memory or recalled(view), now=time.time())
        decision = decide(snapshot, self._policy)
        seconds = time.perf_counter() - began
        self._memory = decision.memory
        if self._dry_run:
            self._rehearse(decision)
        else:
            self._carry_out(view, decision)
        self._publisher.round(snapshot, decision, view.held, seconds)
        self._bulletin.show(snapshot, self._publisher.board)
        self._metrics.unschedulable.set(view.unschedulable)
        admitted, waiting = len(decision.admissions), len(decision.waiting)
        log.debug("round", admitted=admitted, waiting=waiting, seconds=seconds)

    def _carry_out(self, view: View, decision: Decision) -> None:
        self._admitter.admit(decision.admissions)
        unusual = dict(decision.waiting.because(*set(Reason).difference(CONTENDED)))
        unusual |= {job.key: wait for job, wait in view.held}
        self._scribe.update(unusual, decision.memory.reservations, view.notes)
        self._events.waiting(decision.waiting, unusual)
        self._events.stuck(view.stuck)
        self._events.misweighted(view.misweighted)

    def _rehearse(self, decision: Decision) -> None:
        for admission in decision.admissions:
            if admission.job.key not in self._rehearsed:
                pods = self._ledger.pods_of(admission.job.key)
                for pod, node in zip(pods, admission.nodes, strict=False):
                    log.info("would admit", pod=str(pod), node=node, cost=admission.cost)
        self._rehearsed = {admission.job.key for admission in decision.admissions}

    def _refresh_scarcity(self) -> None:
        revision, now = self._ledger.revision, time.monotonic()
        if revision != self._scarcity_revision and now >= self._scarcity_due:
            view = self._ledger.view()
            self._publisher.steady_prices(view.snapshot, view.running)
            self._scarcity_revision = revision
            self._scarcity_due = now + max(_SCARCITY_SECONDS, 50 * (time.monotonic() - now))
