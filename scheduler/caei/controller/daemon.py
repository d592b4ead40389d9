"""`caei run`: watches feed the ledger, rounds read it, and writers carry them out."""

import gc
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import structlog

from caei.controller.config import Config
from caei.controller.http import serving
from caei.controller.leadership import Leadership, Term
from caei.controller.metrics import Metrics
from caei.controller.pacer import Pacer
from caei.controller.rounds import Rounds
from caei.errors import CaeiError
from caei.kube import wire
from caei.kube.access import Right, missing_rights
from caei.kube.api import Api
from caei.kube.lease import Lease
from caei.kube.ledger import Ledger
from caei.kube.names import GANG_KEYS
from caei.kube.records import FINISHED, UNFINISHED
from caei.kube.watch import Watch
from caei.kube.writes import Writer

log = structlog.get_logger()

_STALLED_SECONDS = 120.0
_HANDOVER_SECONDS = 15.0


class Daemon:
    def __init__(self, api: Api, config: Config, dry_run: bool) -> None:
        self._api, self._config, self._dry_run = api, config, dry_run
        self._metrics = Metrics()
        self._pacer = Pacer(self._tick, config.interval)
        self._ledger = Ledger(
            self._pacer.wake, config.unschedulable_timeout, config.max_stuck_pods, config.drivers
        )
        self._pods, *self._others = _watches(api, self._ledger, self._metrics, self._pacer.wake)
        self._lease = Lease(api, config.lease) if config.lease and not dry_run else None
        self._leadership = Leadership(self._lease, config.lease_duration, self._pacer.wake)
        self._term: Term | None = None  # that in which the last round ran
        self._writer = Writer(api, config.writes_per_second, self._may_write)
        self._rounds = Rounds(config, self._ledger, self._writer, self._metrics, dry_run)

    def run(self, address: tuple[str, int], stop: threading.Event) -> None:
        self._check_rights()
        self._metrics.leader.set_function(lambda: bool(self._leadership.term) and not self._dry_run)
        probes = {"/healthz": self._why_unhealthy, "/readyz": self._why_unready}
        with serving(address, self._metrics.registry, probes) as url:
            log.info(
                "started", server=self._api.host, metrics=f"{url}/metrics", dry_run=self._dry_run
            )
            self._pacer.start()
            self._rounds.start()
            for watch in (self._pods, *self._others):
                watch.start(stop)
            while self._why_unready() and not stop.wait(0.1):
                pass  # a standby with a warm cache makes a better leader
            gc.freeze()  # or every full collection would walk the libraries and the first list
            self._leadership.start()
            stop.wait()
            self._pacer.stop()
            is_idle = self._rounds.close()
            self._leadership.resign(self._writer.last_version, hand_over=is_idle)
        log.info("stopped")

    def _tick(self) -> None:
        try:
            self._metrics.pods_cached.set(len(self._ledger))
            term = self._leadership.term
            if term != self._term:
                self._term = None  # what is still queued fails, and gives its room back
                self._rounds.forget()
                self._term = term if term and self._has_caught_up(term) else None
            if self._term and not self._why_unready():
                self._ledger.expire(time.monotonic())
                self._rounds.tick()
        except Exception:
            self._metrics.round_errors.inc()
            log.exception("round failed")

    def _has_caught_up(self, term: Term) -> bool:
        """A new leader must see the admissions of the last, or it would give their room away."""
        while self._pods.version < term.handover:
            if time.monotonic() - term.began > _HANDOVER_SECONDS or self._leadership.term != term:
                break
            time.sleep(0.01)
        return self._leadership.term == term

    def _may_write(self) -> bool:
        return self._term is not None and self._leadership.term == self._term

    def _check_rights(self) -> None:
        kinds = sorted({watch.kind for watch in (self._pods, *self._others)})
        needed = [Right(verb, kind) for kind in kinds for verb in ("list", "watch")]
        if not self._dry_run:
            needed += [Right("get", "pods"), Right("patch", "pods")]
            needed += [Right("patch", "pods/status")] * self._config.nominate
        if lease := self._lease:
            place = "leases", "coordination.k8s.io", lease.namespace, lease.name
            needed += [Right(verb, *place) for verb in ("get", "patch")]
        if missing := missing_rights(self._api, needed):
            raise CaeiError(f"these credentials lack the right to: {', '.join(map(str, missing))}")

    def _why_unhealthy(self) -> str | None:
        silence = time.monotonic() - self._pacer.last_finished
        if silence > _STALLED_SECONDS + self._config.interval:
            return f"the round loop has been stuck for {silence:.0f} s"
        return None

    def _why_unready(self) -> str | None:
        stale = sorted({each.kind for each in (self._pods, *self._others) if not each.is_fresh})
        return f"no current view of {', '.join(stale)}" if stale else None


def _watches(
    api: Api, ledger: Ledger, metrics: Metrics, on_fresh: Callable[[], None]
) -> list[Watch[Any]]:
    """That of the live pods comes first."""
    watch: Callable[..., Watch[Any]] = partial(
        Watch,
        api,
        on_fresh=on_fresh,
        on_failure=lambda kind: metrics.watch_failures.labels(kind).inc(),
    )
    finished = {label: {"fieldSelector": FINISHED, "labelSelector": label} for label in GANG_KEYS}
    return [
        watch("pods", wire.Pod, ledger.pods, {"fieldSelector": UNFINISHED}),
        watch("nodes", wire.Node, ledger.nodes),
        watch("namespaces", wire.Object, ledger.namespaces),
        *(watch("pods", wire.Object, ledger.finished_gang_pods(k), q) for k, q in finished.items()),
    ]
