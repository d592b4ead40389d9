"""`caei run`: watches feed the ledger, rounds read it, and writers carry them out."""

import threading
import time
from functools import partial
from typing import Any

import structlog
from msgspec.structs import replace

from caei.admission.model import Decision, Memory
from caei.admission.round import decide
from caei.controller.admitter import Admitter
from caei.controller.bulletin import Bulletin
from caei.controller.config import Config
from caei.controller.events import Events
from caei.controller.http import serving
from caei.controller.metrics import Metrics
from caei.controller.pacer import Pacer
from caei.controller.publisher import Publisher
from caei.controller.scribe import Scribe, recalled
from caei.errors import CaeiError
from caei.kube import wire
from caei.kube.access import Right, missing_rights
from caei.kube.api import Api
from caei.kube.ledger import Ledger, View
from caei.kube.names import GANG_KEYS
from caei.kube.records import FINISHED, UNFINISHED
from caei.kube.watch import Watch
from caei.kube.writes import Writer

log = structlog.get_logger()

_STALLED_SECONDS = 120.0
_SCARCITY_SECONDS = 2.0
_SHUTDOWN_SECONDS = 10.0


class Daemon:
    def __init__(self, api: Api, config: Config, dry_run: bool) -> None:
        self._api, self._config, self._dry_run = api, config, dry_run
        self._metrics = Metrics()
        self._publisher = Publisher(self._metrics)
        self._pacer = Pacer(self._tick, config.interval)
        self._ledger = Ledger(
            self._pacer.wake, config.unschedulable_timeout, config.max_stuck_pods, config.drivers
        )
        self._watches = self._make_watches()
        writer = Writer(api, config.writes_per_second)
        self._events = Events(writer, self._ledger, self._metrics)
        self._admitter = Admitter(config, writer, self._ledger, self._events, self._metrics)
        self._scribe = Scribe(writer, self._ledger, self._metrics)
        self._bulletin = Bulletin(api, config, self._metrics)
        self._memory: Memory | None = None
        self._decided_revision = self._scarcity_revision = -1
        self._scarcity_due = 0.0
        self._rehearsed: set[str] = set()

    def run(self, address: tuple[str, int], stop: threading.Event) -> None:
        self._check_rights()
        probes = {"/healthz": self._why_unhealthy, "/readyz": self._why_unready}
        with serving(address, self._metrics.registry, probes) as url:
            log.info(
                "started", server=self._api.host, metrics=f"{url}/metrics", dry_run=self._dry_run
            )
            self._metrics.leader.set(not self._dry_run)
            self._pacer.start()
            self._events.start(self._admitter.wait_for_lull)
            self._scribe.start()
            self._bulletin.start()
            for watch in self._watches:
                watch.start(stop)
            stop.wait()
            self._pacer.stop()
            self._admitter.close(_SHUTDOWN_SECONDS)
            self._events.flush(2.0)
            self._bulletin.close()
        log.info("stopped")

    def _tick(self) -> None:
        if not all(watch.is_fresh for watch in self._watches):
            return
        try:
            self._ledger.expire(time.monotonic())
            is_due = self._memory is None or time.time() >= self._memory.review_at
            if (revision := self._ledger.revision) != self._decided_revision or is_due:
                self._round()
                self._decided_revision = revision
            elif not self._dry_run:
                self._admitter.admit([])  # retries the withdrawal of stray nominations
            if not self._dry_run:
                self._bulletin.beat()
            self._refresh_scarcity()
            self._metrics.last_round.set(time.time())
        except Exception:
            self._metrics.round_errors.inc()
            log.exception("round failed")

    def _round(self) -> None:
        began = time.perf_counter()
        view = self._ledger.view()
        snapshot = replace(view.snapshot, memory=self._memory or recalled(view), now=time.time())
        decision = decide(snapshot, self._config.policy)
        self._memory = decision.memory
        seconds = time.perf_counter() - began
        if self._dry_run:
            self._rehearse(decision)
        else:
            self._carry_out(view, decision)
        self._publisher.round(view.snapshot, decision, view.held, seconds)
        self._bulletin.show(snapshot, self._publisher.board)
        self._metrics.unschedulable.set(view.unschedulable)
        self._metrics.pods_cached.set(len(self._ledger))
        log.debug(
            "round",
            admitted=len(decision.admissions),
            waiting=len(decision.waiting),
            seconds=seconds,
        )

    def _carry_out(self, view: View, decision: Decision) -> None:
        self._admitter.admit(decision.admissions)
        waits = decision.waiting | {job.key: wait for job, wait in view.held}
        self._scribe.update(waits, decision.memory.reservations, view.notes)
        self._events.waiting(waits)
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

    def _make_watches(self) -> list[Watch[Any]]:
        watch = partial(
            Watch,
            self._api,
            on_fresh=self._pacer.wake,
            on_failure=lambda kind: self._metrics.watch_failures.labels(kind).inc(),
        )
        ledger = self._ledger
        watches: list[Watch[Any]] = [
            watch("nodes", wire.Node, ledger.nodes),
            watch("namespaces", wire.Object, ledger.namespaces),
            watch("pods", wire.Pod, ledger.pods, {"fieldSelector": UNFINISHED}),
        ]
        for label in GANG_KEYS:
            query = {"fieldSelector": FINISHED, "labelSelector": label}
            watches.append(watch("pods", wire.Object, ledger.finished_gang_pods(label), query))
        return watches

    def _check_rights(self) -> None:
        kinds = sorted({watch.kind for watch in self._watches})
        needed = [Right(verb, kind) for kind in kinds for verb in ("list", "watch")]
        if not self._dry_run:
            needed += [Right("get", "pods"), Right("patch", "pods")]
            needed += [Right("patch", "pods/status")] * self._config.nominate
        if missing := missing_rights(self._api, needed):
            raise CaeiError(
                f"these credentials lack the cluster-wide right to: {', '.join(map(str, missing))}"
            )

    def _why_unhealthy(self) -> str | None:
        silence = time.monotonic() - self._pacer.last_finished
        if silence > _STALLED_SECONDS + self._config.interval:
            return f"the round loop has been stuck for {silence:.0f} s"
        return None

    def _why_unready(self) -> str | None:
        stale = sorted({watch.kind for watch in self._watches if not watch.is_fresh})
        return f"no current view of {', '.join(stale)}" if stale else None
