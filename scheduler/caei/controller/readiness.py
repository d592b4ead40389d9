"""Telling the gangs that do not become ready, and with preemption sending them back to queue."""

import time
from functools import partial

import structlog

from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS
from caei.controller.config import Config
from caei.controller.reporting.events import EventRecorder
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.retries import FailureLog, WorkQueue
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.unready import LateGang
from caei.kube.client.writes import Writer
from caei.kube.objects.stops import History, Suspension
from caei.kube.suspension import suspend
from caei.quantity import format_duration

log = structlog.get_logger()

_MAX_NAMED = 3
_LOOKS_PER_TIMEOUT = 100  # so a gang is noticed within 1% of it


class ReadinessKeeper:
    """A stopped gang is resumed as a preempted one is, and its pods then sit out a back-off."""

    def __init__(
        self,
        config: Config,
        writer: Writer,
        cache: ClusterCache,
        events: EventRecorder,
        metrics: Metrics,
    ) -> None:
        self._timeout, self._writer, self._cache = config.ready_timeout, writer, cache
        self._events, self._metrics = events, metrics
        self._failures = FailureLog("preemption", metrics)
        self.queue = WorkQueue[str, LateGang](self._stop)
        self.reset()

    def reset(self) -> None:
        self._told: set[str] = set()
        self._next_look = 0.0
        self.queue.keep(lambda key: False)

    def tick(self, now: float) -> None:
        if not self._timeout or now < self._next_look:
            return
        self._next_look = now + self._timeout / _LOOKS_PER_TIMEOUT
        late = {gang.key: gang for gang in self._cache.late_gangs(self._timeout, now)}
        self._metrics.gangs_not_ready.set(len(late))
        self.queue.keep(late.__contains__)
        for key, gang in late.items():
            if key not in self._told:
                self._tell(gang)
            if not gang.obstacle:
                tenant = self._cache.tenant_of(gang.pods[0].namespace)
                self.queue.put_if_absent(key, gang, tenant, 0)
        self._told = set(late)

    def _tell(self, gang: LateGang) -> None:
        named = [f"{pod.name} on {pod.bound_to or 'no node'}" for pod in gang.late[:_MAX_NAMED]]
        message = (
            f"{len(gang.late)} of its gang's {len(gang.pods)} pods are not ready after "
            f"{format_duration(gang.timeout)}, such as {', '.join(named)}. "
        )
        if gang.obstacle:
            message += f"It keeps its room, since {gang.obstacle}"
        else:
            message += "It is stopped, and queues again after a back-off"
        log.warning("gang not ready", pod=str(gang.late[0]), obstacle=gang.obstacle)
        self._metrics.ready_timeouts.inc()
        for pod in gang.late[:_MAX_NAMED]:
            self._events.record(pod, "GangNotReady", message, is_warning=True)
        for job in gang.owners[:_MAX_NAMED]:
            self._events.record(job, "GangNotReady", message, is_warning=True)

    def _stop(self, _: str, gang: LateGang) -> bool:
        now = time.time()
        gone_by = now + max(pod.grace for pod in gang.pods) + TERMINATION_MARGIN_SECONDS
        record = partial(History.timed_out, now=now, nodes=gang.suspects)

        def write() -> None:
            # A dry run first, so that one refusal does not leave a gang of Jobs stopped in part.
            for dry_run in (True, False)[len(gang.owners) < 2 :]:
                for job in gang.owners:
                    suspension = Suspension(job.uid, "", gang.key, gone_by)
                    suspend(self._writer, job, suspension, record, dry_run)

        return self._failures.attempt(write)
