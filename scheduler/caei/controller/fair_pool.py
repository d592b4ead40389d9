"""Threads for writes, which tenants take turns at."""

import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from caei.fair_queue import FairQueue
from caei.kube.cache.table import count

T = TypeVar("T")


class _Task(NamedTuple):
    future: Future[Any]
    work: Callable[[], object]
    cost: float


class FairPool:
    """Runs `size` tasks at once. Tenants that have none running may add as many again.

    So one tenant whose writes are slow, or hang, does not hold up the others.
    """

    def __init__(self, size: int, name: str) -> None:
        self._size, self._threads = size, ThreadPoolExecutor(2 * size, thread_name_prefix=name)
        self._queue, self._running = FairQueue[_Task](), Counter[str]()
        self._lock = threading.Lock()

    def submit(self, tenant: str, cost: float, work: Callable[[], T]) -> Future[T]:
        """Queue a task. With a lower `cost`, its tenant's next one comes sooner."""
        with self._lock:
            self._queue.put(tenant, _Task(future := Future[T](), work, cost))
        self._start_some()
        return future

    def cancel(self) -> None:
        """Drop the tasks that have not begun."""
        with self._lock:
            queue, self._queue = self._queue, FairQueue()
        while (tenant := queue.turn()) is not None:
            queue.pop(tenant).future.cancel()

    def _start_some(self) -> None:
        with self._lock:
            while (tenant := self._queue.turn(self._may_start)) is not None:
                task = self._queue.pop(tenant, self._queue.first(tenant).cost)
                count(self._running, tenant, +1)
                self._threads.submit(self._run, tenant, task)

    def _may_start(self, tenant: str) -> bool:
        return self._running.total() < (1 if tenant in self._running else 2) * self._size

    def _run(self, tenant: str, task: _Task) -> None:
        try:
            task.future.set_result(task.work())
        except Exception as error:
            task.future.set_exception(error)
        finally:
            with self._lock:
                count(self._running, tenant, -1)
            self._start_some()
