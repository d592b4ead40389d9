"""Background writes that may fail: when each is due, and how a failure is reported."""

import heapq
import itertools
import math
import threading
import time
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import structlog
from msgspec import Struct

from caei.controller.reporting.metrics import Metrics
from caei.errors import CaeiError
from caei.kube.client.writes import NotLeaderError, PodChangedError

log = structlog.get_logger()
K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

URGENT = -math.inf  # as a delay: before all that is merely due
_MAX_BACKOFF_SECONDS = 300.0


class FailureLog:
    """Counts each failed write of one kind, and logs the first of a run of them."""

    def __init__(self, kind: str, metrics: Metrics) -> None:
        self._kind, self._failures = kind, metrics.write_failures.labels(kind)
        self._is_failing = False

    def attempt(self, write: Callable[[], object]) -> bool:
        """Run a write. False if it failed in a way that is worth another try."""
        try:
            write()
        except (NotLeaderError, PodChangedError):  # the next round decides anew
            return True
        except CaeiError as error:
            self._failures.inc()
            if not self._is_failing:
                log.warning("write failed", write=self._kind, error=str(error))
            self._is_failing = True
            return False
        self._is_failing = False
        return True


class _Item(Struct, Generic[K, V], order=True, gc=False):
    due: float
    serial: int  # unique, so that no later field is ever compared
    key: K
    value: V
    failures: int


class WorkQueue(Generic[K, V]):
    """The latest value for each key, handed to one worker when due, and again if that fails."""

    def __init__(self, work: Callable[[K, V], bool], max_attempts: float = math.inf) -> None:
        self._work, self._max_attempts = work, max_attempts
        self._items: dict[K, _Item[K, V]] = {}
        self._heap: list[_Item[K, V]] = []  # also holds entries that were overtaken
        self._serials = itertools.count()
        self._changed = threading.Condition()

    def __len__(self) -> int:
        return len(self._items)

    def __contains__(self, key: K) -> bool:
        return key in self._items

    @property
    def has_urgent(self) -> bool:
        with self._changed:
            return bool(self._heap) and self._heap[0].due == URGENT

    def put(self, key: K, value: V, delay: float = 0.0) -> None:
        """Queue a value. A key that is queued already keeps an earlier time, or its backoff."""
        due = time.monotonic() + delay
        with self._changed:
            if (item := self._items.get(key)) and (item.failures or item.due <= due):
                item.value = value
            else:
                self._push(key, value, due, 0)

    def put_if_absent(self, key: K, value: V, delay: float, failures: int = 0) -> None:
        """Queue a value, unless a newer one has come meanwhile."""
        with self._changed:
            if key not in self._items:
                self._push(key, value, time.monotonic() + delay, failures)

    def keep(self, is_wanted: Callable[[K], bool]) -> None:
        """Drop the other keys."""
        with self._changed:
            self._items = {key: item for key, item in self._items.items() if is_wanted(key)}
            self._heap = sorted(self._items.values())

    def step(self) -> None:
        """Wait until an item is due, and work on it."""
        item, is_done = self._pop(), False
        try:
            is_done = self._work(item.key, item.value)
        finally:
            if not is_done and item.failures + 1 < self._max_attempts:
                backoff = min(_MAX_BACKOFF_SECONDS, 2.0 ** min(item.failures, 16))
                self.put_if_absent(item.key, item.value, backoff, item.failures + 1)

    def _push(self, key: K, value: V, due: float, failures: int) -> None:
        self._items[key] = item = _Item(due, next(self._serials), key, value, failures)
        heapq.heappush(self._heap, item)
        self._changed.notify()

    def _pop(self) -> _Item[K, V]:
        with self._changed:
            while True:
                wait = self._heap[0].due - time.monotonic() if self._heap else None
                if wait is None or wait > 0:
                    self._changed.wait(wait)
                    continue
                if self._items.get((item := heapq.heappop(self._heap)).key) is item:
                    return self._items.pop(item.key)
