"""Carrying out preemptions: stopping the victims, and resuming them once their pods are gone.

Each step is recorded in annotations, so that a new leader can finish what this one began.
"""

import threading
import time
from collections.abc import Container, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import structlog

from caei.admission.model.holds import Hold
from caei.admission.model.preemption import Preemption
from caei.controller.config import Config
from caei.controller.reporting.events import EventRecorder
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.preemptions import PreemptionReporter, winner_in_words
from caei.controller.reporting.retries import FailureLog, WorkQueue
from caei.errors import CaeiError
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.stops import Stop
from caei.kube.client.api import ApiError
from caei.kube.client.writes import NotLeaderError, Writer
from caei.kube.objects.pods import Pod
from caei.kube.objects.preemption import StoppableJob
from caei.kube.objects.stops import History
from caei.kube.suspension import is_refusal, resume, suspend

log = structlog.get_logger()

_POLL_SECONDS, _RETRY_SECONDS = 0.02, 1.0


@dataclass
class _Task:
    preemption: Preemption
    left: list[Stop]
    winner: Sequence[Pod]
    is_rehearsed: bool = False
    retry_at: float = 0.0
    told: set[str] = field(default_factory=set)  # the victims' keys


class PreemptionWriter:
    """Suspends a job's victims, but only once the job's pod records that it holds their room."""

    def __init__(
        self,
        config: Config,
        writer: Writer,
        cache: ClusterCache,
        events: EventRecorder,
        metrics: Metrics,
    ) -> None:
        self._writer, self._cache, self._metrics = writer, cache, metrics
        self._reporter = PreemptionReporter(events, metrics)
        self._failures = FailureLog("preemption", metrics)
        self._pool = ThreadPoolExecutor(config.writers, thread_name_prefix="suspend")
        self._tasks: list[_Task] = []
        self._deadlines: Container[tuple[str, float]] = ()  # of the holds that stand
        self._has_work = threading.Condition()
        self.resumptions = WorkQueue[str, StoppableJob](self._resume)

    def start(self, preemptions: Sequence[Preemption], winners: Sequence[Hold]) -> None:
        """Queue a round's preemptions. An earlier one whose winner lost its hold is dropped."""
        with self._has_work:
            self._deadlines = {(hold.owner, hold.end) for hold in winners}
            for each in preemptions:
                if winner := self._cache.pods_of(each.job.key):
                    self._tasks.append(_Task(each, self._cache.assume_stops(each), winner))
            self._has_work.notify()

    def resume_due(self) -> None:
        """Queue the Jobs whose pods are gone. This goes on even where preemption is off."""
        suspended = self._cache.suspended_jobs()
        self._metrics.suspended.set(len(suspended))
        for job in (job for job, is_due in suspended if is_due):
            self.resumptions.put(job.uid, job, self._cache.tenant_of(job.namespace))

    def step(self) -> float:
        """Bring each preemption as far as it can go now."""
        with self._has_work:
            tasks = self._has_work.wait_for(lambda: list(self._tasks))
        for task in tasks:
            if task.retry_at <= time.monotonic():
                self._advance(task)
        with self._has_work:
            self._tasks = [task for task in self._tasks if task.left]
        return _POLL_SECONDS

    def _advance(self, task: _Task) -> None:
        key = task.preemption.job.key
        if (key, task.preemption.deadline) not in self._deadlines or not (
            pods := self._cache.pods_of(key)
        ):
            self._abandon(task)
        elif pods[0].waiting and pods[0].waiting.until == task.preemption.deadline:
            task.retry_at = time.monotonic() + _RETRY_SECONDS
            # A dry run first, so that one refusal does not leave the others stopped in vain.
            task.is_rehearsed = task.is_rehearsed or len(task.left) < 2 or self._write(task, True)
            if task.is_rehearsed and task.left:
                self._write(task, dry_run=False)

    def _write(self, task: _Task, dry_run: bool) -> bool:
        """Suspend the Jobs that are left of a preemption. True if no write failed."""
        stops = list(task.left)
        results = list(self._pool.map(partial(self._suspend, task, dry_run), stops))
        refused = set()
        for stop, result in zip(stops, results, strict=True):
            if isinstance(result, CaeiError):
                if is_refusal(result):
                    refused.add(stop.job.uid)
            elif result and not dry_run:  # one that is ending by itself stays assumed
                task.left.remove(stop)
                self._reporter.stopped(task.preemption, stop, task.winner, task.told)
        if refused:
            self._abandon(task, refused)
        return not any(isinstance(result, CaeiError) for result in results)

    def _suspend(self, task: _Task, dry_run: bool, stop: Stop) -> bool | CaeiError:
        keeps = stop.suspension.keeps or 0
        record = partial(
            History.preempted,
            now=time.time(),
            queued=stop.victim.job.created,
            winner=winner_in_words(task.preemption, task.winner),
            spared=keeps / (keeps + len(stop.pods)),
        )
        try:
            return suspend(self._writer, stop.job, stop.suspension, record, dry_run)
        except NotLeaderError as error:
            return ApiError(0, str(error))  # the task ends with the term
        except CaeiError as error:
            self._metrics.write_failures.labels("preemption").inc()
            log.warning("suspension failed", job=str(stop.job), error=str(error))
            return error

    def _abandon(self, task: _Task, refused: Container[str] = ()) -> None:
        while task.left:
            stop = task.left.pop()
            if self._cache.has_landed(stop):  # its answer was lost
                self._reporter.stopped(task.preemption, stop, task.winner, task.told)
            else:
                self._cache.forget_stop(stop.job, stop.job.uid in refused)

    def _resume(self, _: str, job: StoppableJob) -> bool:
        def write() -> None:
            if resume(self._writer, job):
                log.info("resumed", job=str(job))
            elif not job.is_stopped_by_us:
                log.warning("suspension undone by somebody else", job=str(job))

        return self._failures.attempt(write)
