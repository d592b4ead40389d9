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

from caei.admission.model.waits import Reason
from caei.controller.reporting.metrics import Metrics
from caei.errors import CaeiError
from caei.kube.client.writes import NotLeaderError, PodChangedError

log = structlog.get_logger()
K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

URGENT = -math.inf  # as a delay: before all that is merely due
_MAX_BACKOFF_SECONDS = 300.0
# Most waits for these reasons are over within a round, and are not worth a write.
_BRIEF, _BRIEF_SECONDS = (Reason.WORK_BUDGET, Reason.OWNER_NOT_SEEN), 2.0


def delay_for(reason: str) -> float:
    """How long a job waits for a reason before it is told."""
    return _BRIEF_SECONDS if reason in _BRIEF else 0.0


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
    tenant: str
    failures: int


class WorkQueue(Generic[K, V]):
    """The latest value for each key, handed to one worker when due, and again if that fails.

    The tenants that have something due take turns.
    """

    def __init__(self, work: Callable[[K, V], bool], max_attempts: float = math.inf) -> None:
        self._work, self._max_attempts = work, max_attempts
        self._items: dict[K, _Item[K, V]] = {}
        # By tenant, the longest unserved first. They also hold entries that were overtaken.
        self._heaps: dict[str, list[_Item[K, V]]] = {}
        self._serials = itertools.count()
        self._changed = threading.Condition()

    def __len__(self) -> int:
        return len(self._items)

    def __contains__(self, key: K) -> bool:
        return key in self._items

    @property
    def has_urgent(self) -> bool:
        with self._changed:
            return any(heap[0].due == URGENT for heap in self._heaps.values())

    def size_of(self, tenant: str) -> int:
        """About how many items a tenant has."""
        return len(self._heaps.get(tenant, ()))

    def put(self, key: K, value: V, tenant: str, delay: float = 0.0) -> None:
        """Queue a value. A key that is queued already keeps an earlier time, or its backoff."""
        due = time.monotonic() + delay
        with self._changed:
            if (item := self._items.get(key)) and (item.failures or item.due <= due):
                item.value = value
            else:
                self._push(_Item(due, next(self._serials), key, value, tenant, 0))

    def put_if_absent(self, key: K, value: V, tenant: str, delay: float, failures: int = 0) -> None:
        """Queue a value, unless a newer one has come meanwhile."""
        due = time.monotonic() + delay
        with self._changed:
            if key not in self._items:
                self._push(_Item(due, next(self._serials), key, value, tenant, failures))

    def keep(self, is_wanted: Callable[[K], bool]) -> None:
        """Drop the other keys."""
        with self._changed:
            self._items = items = {k: item for k, item in self._items.items() if is_wanted(k)}
            kept = (
                (t, sorted(i for i in heap if items.get(i.key) is i))
                for t, heap in self._heaps.items()
            )
            self._heaps = {tenant: heap for tenant, heap in kept if heap}

    def step(self) -> None:
        """Wait until an item is due, and work on it."""
        item, is_done = self._pop(), False
        try:
            is_done = self._work(item.key, item.value)
        finally:
            if not is_done and item.failures + 1 < self._max_attempts:
                backoff = min(_MAX_BACKOFF_SECONDS, 2.0 ** min(item.failures, 16))
                self.put_if_absent(item.key, item.value, item.tenant, backoff, item.failures + 1)

    def _push(self, item: _Item[K, V]) -> None:
        self._items[item.key] = item
        heapq.heappush(self._heaps.setdefault(item.tenant, []), item)
        self._changed.notify()

    def _pop(self) -> _Item[K, V]:
        with self._changed:
            while True:
                now, heaps = time.monotonic(), self._heaps
                tenant = next((name for name, heap in heaps.items() if heap[0].due <= now), None)
                if tenant is None:
                    self._changed.wait(min((h[0].due - now for h in heaps.values()), default=None))
                    continue
                item = heapq.heappop(heap := heaps.pop(tenant))
                if heap:
                    heaps[tenant] = heap
                if self._items.get(item.key) is item:
                    return self._items.pop(item.key)
