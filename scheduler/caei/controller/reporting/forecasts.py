"""Forecasting the starts of the waiting jobs, in the background."""

import threading
import time
from collections.abc import Callable, Mapping

from caei.admission.forecast import forecast
from caei.admission.model.snapshot import Policy, Snapshot
from caei.kube.cache.view import CacheView
from caei.kube.objects.status import digest_of

_LEAST_PAUSE_SECONDS = 1.0


class Forecaster:
    """Works on the last round's snapshot, for a twentieth of the time at most."""

    def __init__(self, show: Callable[[Mapping[str, float]], None]) -> None:
        """`show` is given the starts, by the digest of each job's first pod's UID."""
        self._show, self._has_news = show, threading.Event()
        self._round: tuple[Snapshot, Policy, CacheView] | None = None

    def record(self, snapshot: Snapshot, policy: Policy, view: CacheView) -> None:
        self._round = snapshot, policy, view
        self._has_news.set()

    def step(self) -> float:
        """Wait for a round, and forecast from it. Returns a pause."""
        self._has_news.wait()
        self._has_news.clear()
        began, news, self._round = time.thread_time(), self._round, None
        if news:
            snapshot, policy, view = news
            starts = forecast(snapshot, policy).items()
            self._show({digest_of(view.first_pod(key)): round(start) for key, start in starts})
        return max(_LEAST_PAUSE_SECONDS, 20 * (time.thread_time() - began))
