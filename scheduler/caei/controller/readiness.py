"""Gangs that do not become ready: an Event for each, and with preemption a return to the queue."""

import time
from functools import partial

import structlog

from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS
from caei.controller.config import Config
from caei.controller.reporting.events import EventRecorder
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.retries import FailureLog, WorkQueue
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.stops import REFUSED
from caei.kube.cache.unready import UnreadyGang
from caei.kube.client.api import ApiError
from caei.kube.client.writes import Writer
from caei.kube.objects.stops import History, Suspension
from caei.kube.suspension import is_refusal, suspend
from caei.quantity import format_duration

log = structlog.get_logger()

_MAX_NAMED = 3
_PAUSED = "the cluster is paused"
_LOOKS_PER_TIMEOUT = 100  # so a gang is noticed within 1% of it


class ReadinessKeeper:
    """Finds gangs past `readyTimeout`, and suspends them. They are resumed as victims are."""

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
        self.queue = WorkQueue[str, UnreadyGang](self._stop)
        self.reset()

    def reset(self) -> None:
        self._told: set[str] = set()
        self._next_look = 0.0
        self.queue.keep(lambda key: False)

    def tick(self, now: float, is_paused: bool) -> None:
        if not self._timeout or now < self._next_look:
            return
        self._next_look = now + self._timeout / _LOOKS_PER_TIMEOUT
        found = self._cache.unready_gangs(self._timeout, now, admits=not is_paused)
        gangs = {gang.key: gang for gang in found}
        self._metrics.gangs_not_ready.set(len(gangs))
        if is_paused:  # its room would go to nobody, and the fault may be the cluster's
            gangs = {
                key: gang._replace(obstacle=gang.obstacle or _PAUSED) for key, gang in gangs.items()
            }
        self.queue.keep(lambda key: key in gangs and not is_paused)
        for key, gang in gangs.items():
            if key not in self._told:
                self._metrics.ready_timeouts.inc()
                self._tell(gang)
            if not gang.obstacle:
                tenant = self._cache.tenant_of(gang.pods[0].namespace)
                self.queue.put_if_absent(key, gang, tenant, 0)
        self._told = set(gangs)

    def _tell(self, gang: UnreadyGang) -> None:
        named = [f"{pod.name} on {pod.bound_to or 'no node'}" for pod in gang.unready[:_MAX_NAMED]]
        message = (
            f"{len(gang.unready)} of its gang's {gang.size} pods are not ready after "
            f"{format_duration(gang.timeout)}, such as {', '.join(named)}. "
        )
        if gang.obstacle:
            message += f"It keeps its room, since {gang.obstacle}"
        else:
            message += "It is to be stopped, and queues again after a back-off"
        log.warning("gang not ready", pod=str(gang.unready[0]), obstacle=gang.obstacle)
        for pod in gang.unready[:_MAX_NAMED]:
            self._events.record(pod, "GangNotReady", message, is_warning=True)
        for job in gang.owners[:_MAX_NAMED]:
            self._events.record(job, "GangNotReady", message, is_warning=True)

    def _stop(self, _: str, gang: UnreadyGang) -> bool:
        now = time.time()
        gone_by = now + max(pod.grace for pod in gang.pods) + TERMINATION_MARGIN_SECONDS
        record = partial(History.timed_out, now=now, nodes=gang.suspects)

        def write() -> None:
            # A dry run first, so that one refusal does not leave a gang of Jobs stopped in part.
            for dry_run in (True, False)[len(gang.owners) < 2 :]:
                for job in gang.owners:
                    suspension = Suspension(job.uid, "", gang.key, gone_by)
                    try:
                        suspend(self._writer, job, suspension, record, dry_run)
                    except ApiError as error:
                        if not is_refusal(error):
                            raise
                        log.warning("suspension failed", job=str(job), error=str(error))
                        self._cache.forget_stop(job, was_refused=True)
                        self._tell(gang._replace(obstacle=REFUSED))
                        return

        return self._failures.attempt(write)
