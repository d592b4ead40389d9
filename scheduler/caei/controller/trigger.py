"""Running the round on a timer, and early when something changes."""

import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler

_MAX_REST_SECONDS = 1.0


class RoundTrigger:
    """Calls `work` in one thread, at each interval and soon after each `wake`."""

    def __init__(self, work: Callable[[], None], interval: float) -> None:
        self.last_finished = time.monotonic()
        self._work = work
        self._rest_until = 0.0
        self._is_woken = False
        self._stopping, self._waking = threading.Event(), threading.Lock()
        self._scheduler = BackgroundScheduler(
            executors={"default": ThreadPoolExecutor(1)}, timezone=UTC
        )
        # One thread, two instances: a wake-up during a run queues another, and none overlap.
        self._job = self._scheduler.add_job(
            self._run,
            "interval",
            seconds=interval,
            max_instances=2,
            coalesce=True,
            misfire_grace_time=None,
        )

    def start(self) -> None:
        self._scheduler.start()

    def wake(self) -> None:
        """Ask for a run, from any thread."""
        with self._waking:
            if not self._is_woken and not self._stopping.is_set():
                self._is_woken = True
                self._job.modify(next_run_time=datetime.now(UTC))

    def stop(self) -> None:
        # Shutting down waits for the work, under a lock that a wake-up from the work would need.
        with self._waking:
            self._stopping.set()
        self._scheduler.shutdown(wait=True)

    def _run(self) -> None:
        # Resting as long as the last run took leaves the watches and writers their share of a core.
        if self._stopping.wait(max(0.0, self._rest_until - time.monotonic())):
            return
        self._is_woken = False
        began = time.monotonic()
        self._work()
        self.last_finished = now = time.monotonic()
        self._rest_until = now + min(now - began, _MAX_REST_SECONDS)
