"""`caei run`: watches feed the cache, rounds read it, and writers carry them out."""

import gc
import threading
import time
from contextlib import suppress

import structlog

from caei.controller.config import Config
from caei.controller.leadership import LeaderElector, Term
from caei.controller.reporting.metrics import Metrics
from caei.controller.rounds import Rounds
from caei.controller.servers.http import serving
from caei.controller.trigger import RoundTrigger
from caei.controller.watches import watches
from caei.errors import CaeiError
from caei.kube.cache.cluster import ClusterCache
from caei.kube.client.api import Api, ApiError
from caei.kube.client.lease import Lease
from caei.kube.client.lists import list_objects
from caei.kube.client.resources import NAMESPACES, Object
from caei.kube.client.rights import Right, missing_rights, serves
from caei.kube.client.writes import Writer
from caei.kube.names import MANAGED
from caei.kube.objects.preemption import KUEUE_GROUP
from caei.supervisor import Supervisor

log = structlog.get_logger()

_STALLED_SECONDS = 120.0
_HANDOVER_SECONDS = 15.0
_CATCH_UP_SECONDS = 10.0  # after that, rounds begin beside the backlogs that the first list left
_DISCOVERY_SECONDS = 10.0
_MAX_FAILED_ROUNDS = 3


class Daemon:
    """The controller's parts, joined up."""

    def __init__(self, api: Api, config: Config, dry_run: bool) -> None:
        self._api, self._config, self._dry_run = api, config, dry_run
        self._metrics = Metrics(model_labels=config.gpu_model_labels)
        self._supervisor = Supervisor(lambda name: self._metrics.worker_errors.labels(name).inc())
        self._failed_rounds, self._failing_since, self._is_failing = 0, 0.0, False
        self._trigger = RoundTrigger(self._tick, config.interval)
        self._cache = ClusterCache(
            self._trigger.wake,
            config.unschedulable_timeout,
            config.max_stuck_pods,
            config.drivers,
            config.preemption,
            config.ignore_gangs_of,
            is_live=True,
            levels=config.levels,
            user_keys=config.user_keys,
            stops_all=config.preemption_scope == "all",
        )
        self._lease = Lease(api, config.lease) if config.lease and not dry_run else None
        self._elector = LeaderElector(self._lease, config.lease_duration, self._trigger.wake)
        self._term: Term | None = None  # that in which the last round ran
        self._writer = Writer(api, config.writes_per_second, self._may_write)
        self._rounds = Rounds(
            config, self._cache, self._writer, self._metrics, self._supervisor, dry_run
        )
        state = self._rounds.state.store
        self._watches = watches(api, self._cache, state, self._metrics, self._trigger.wake, config)

    def run(self, address: tuple[str, int], stop: threading.Event) -> None:
        """Serve the probes and admit pods until `stop` is set."""
        self._check_rights()
        if self._dry_run and not self._manages_any():
            log.info("no namespace is managed, so all pods count as if they were")
            self._cache.is_preview = True
        self._metrics.leader.set_function(lambda: bool(self._elector.term) and not self._dry_run)
        probes = {"/healthz": self._why_unhealthy, "/readyz": self._why_unready}
        with serving(address, self._metrics.registry, probes) as url:
            log.info(
                "started", server=self._api.host, metrics=f"{url}/metrics", dry_run=self._dry_run
            )
            self._trigger.start()
            self._rounds.start()
            self._supervisor.start("selectors", self._cache.judge)
            if self._config.preemption:
                self._supervisor.start("discovery", self._look_for_kueue, stop)
            for watch in self._watches:
                self._supervisor.start("watch", watch.step, stop)
            while self._why_unready() and not stop.wait(0.1):
                pass  # a standby with a warm cache makes a better leader
            deadline = time.monotonic() + _CATCH_UP_SECONDS
            while not (self._cache.catch_up() or time.monotonic() > deadline or stop.wait(0.01)):
                pass
            gc.freeze()  # or every full collection would walk the libraries and the first list
            self._elector.start(self._supervisor)
            self._trigger.wake()
            stop.wait()
            self._trigger.stop()
            is_idle = self._rounds.close()
            self._elector.resign(self._writer.last_version, hand_over=is_idle)
        log.info("stopped")

    def _tick(self) -> None:
        try:
            self._metrics.pods_cached.set(len(self._cache))
            term = self._elector.term
            if term != self._term:
                self._term = None  # what is still queued fails, and gives its room back
                self._rounds.reset()
                self._term = term if term and self._has_caught_up(term) else None
            if self._term and not self._why_unready():
                self._cache.expire(time.monotonic())
                self._cache.set_time(time.time())
                self._rounds.tick()
                self._failed_rounds, self._is_failing = 0, False
            elif not self._why_unready():
                self._cache.catch_up()  # so that a failover begins with a quick round
        except Exception:
            self._metrics.round_errors.inc()
            log.exception("round failed")
            self._count_failure()

    def _count_failure(self) -> None:
        """A leader that cannot decide is no better than a silent one, and gets as long."""
        now = time.monotonic()
        if not self._failed_rounds:
            self._failing_since = now
        self._failed_rounds += 1
        is_lasting = now - self._failing_since >= self._config.lease_duration
        if is_lasting and self._failed_rounds >= _MAX_FAILED_ROUNDS:
            log.error("every round fails", rounds=self._failed_rounds)
            self._failed_rounds, self._is_failing = 0, True
            self._elector.step_down()

    def _has_caught_up(self, term: Term) -> bool:
        """Wait to see the last leader's admissions, or their room would be sold again."""
        while self._watches[0].version < term.handover:
            if time.monotonic() - term.began > _HANDOVER_SECONDS or self._elector.term != term:
                break
            time.sleep(0.01)
        return self._elector.term == term

    def _may_write(self) -> bool:
        return self._term is not None and self._elector.term == self._term

    def _look_for_kueue(self) -> float:
        with suppress(ApiError):  # the watches tell of a server that cannot be reached
            self._cache.set_kueue(serves(self._api, KUEUE_GROUP))
        return _DISCOVERY_SECONDS

    def _manages_any(self) -> bool:
        managed = {"labelSelector": f"{MANAGED}=true"}
        return any(list_objects(self._api, NAMESPACES.path(), Object, managed))

    def _check_rights(self) -> None:
        kinds = sorted({watch.resource for watch in self._watches if not watch.is_optional})
        needed = [Right(verb, k.plural, k.group) for k in kinds for verb in ("list", "watch")]
        if not self._dry_run:
            needed += [Right("get", "pods"), Right("patch", "pods")]
            writes_status = self._config.nominate or self._config.scale_up
            needed += [Right("patch", "pods/status")] * writes_status
            needed += [Right("patch", "nodes")] * self._config.protect_held_nodes
            needed += [
                Right(v, "jobs", "batch") for v in ("get", "patch") if self._config.preemption
            ]
        if lease := self._lease:
            place = "leases", "coordination.k8s.io", lease.namespace, lease.name
            needed += [Right(verb, *place) for verb in ("get", "patch")]
        if missing := missing_rights(self._api, needed):
            raise CaeiError(f"these credentials lack the right to: {', '.join(map(str, missing))}")

    def _why_unhealthy(self) -> str | None:
        silence = time.monotonic() - self._trigger.last_finished
        if silence > _STALLED_SECONDS + self._config.interval:
            return f"the round loop has been stuck for {silence:.0f} s"
        if dead := self._supervisor.dead():
            return f"background work has ended: {', '.join(dead)}"
        return "every round fails; see the log" if self._is_failing else None

    def _why_unready(self) -> str | None:
        stale = sorted({each.kind for each in self._watches if not each.is_ready})
        return f"no current view of {', '.join(stale)}" if stale else None
