"""Working out which devices users' selectors match: outside the cache's lock, tenants in turn."""

import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from caei.fair_queue import FairQueue
from caei.kube.cache.devices.allocator import positions
from caei.kube.cache.devices.inventory import NodeDevices
from caei.kube.objects.devices import sandbox
from caei.kube.objects.devices.selectors import Selectors

Question = tuple[tuple[str, ...], tuple[str, ...]]  # the selectors of a class, and of a request
_Devices = Sequence[tuple[NodeDevices, int]]  # nodes, each with its devices of that class


class Verdict(NamedTuple):
    """The answer to one tenant's question."""

    tenant: str
    question: Question
    matching: dict[NodeDevices, int | None]  # None for a node where there is no telling


class Judge:
    """Takes questions under the cache's lock, and answers them in a thread that calls `step`."""

    def __init__(self) -> None:
        self._selectors: dict[Question, Selectors] = {}
        self._open: set[tuple[str, Question]] = set()  # until the verdict is taken
        self._verdicts: list[Verdict] = []
        self._tasks = FairQueue[tuple[Verdict, Iterator[None]]]()
        self._has_work = threading.Condition()

    @property
    def is_busy(self) -> bool:
        return bool(self._open)

    def is_open(self, tenant: str, question: Question) -> bool:
        return (tenant, question) in self._open

    def ask(self, tenant: str, question: Question, devices: _Devices) -> None:
        with self._has_work:
            if question not in self._selectors:
                self._selectors[question] = Selectors(question[1])
            self._open.add((tenant, question))
            verdict = Verdict(tenant, question, {})
            self._tasks.put(tenant, (verdict, self._answer(verdict, devices)))
            self._has_work.notify()

    def take_verdicts(self) -> list[Verdict]:
        """Those that have been reached since the last call. One that was given up has no nodes."""
        with self._has_work:
            verdicts, self._verdicts = self._verdicts, []
        self._open -= {(each.tenant, each.question) for each in verdicts}
        return verdicts

    def keep(self, questions: Collection[Question], devices: int) -> None:
        """Forget the other questions, and the answers for devices that are long gone."""
        self._selectors = {
            question: Selectors(question[1]) if each.has_outgrown(devices) else each
            for question, each in self._selectors.items()
            if question in questions
        }

    def step(self, on_verdict: Callable[[], None]) -> None:
        """Wait for a question, and work on it for one batch of devices."""
        with self._has_work:
            self._has_work.wait_for(lambda: self._tasks)
            tenant = self._tasks.turn() or ""
            (verdict, task), began = self._tasks.first(tenant), time.monotonic()
        is_done = next(task, True)
        with self._has_work:
            self._tasks.charge(tenant, time.monotonic() - began)
            if is_done:
                self._tasks.pop(tenant)
                self._verdicts.append(verdict)
        if is_done:
            on_verdict()

    def _answer(self, verdict: Verdict, devices: _Devices) -> Iterator[None]:
        """Fill a verdict in, and yield after each batch."""
        is_too_slow = False
        for nodes in _in_batches(devices):
            if (selectors := self._selectors.get(verdict.question)) is None:  # nobody asks now
                verdict.matching.clear()
                return
            seen = {
                node: {n: selectors.seen(node.devices[n].properties) for n in positions(some)}
                for node, some in nodes
            }
            new = [
                *{each for its in seen.values() for each in its.values()} - selectors.answers.keys()
            ]
            for start in range(0, len(new), sandbox.BATCH_SIZE):
                batch = new[start : start + sandbox.BATCH_SIZE]
                answers = None if is_too_slow else sandbox.evaluate(selectors.expressions, batch)
                is_too_slow = answers is None
                selectors.answers.update(zip(batch, answers or [None] * len(batch), strict=True))
                yield
            for node, its in seen.items():
                found = {n: selectors.answers[each] for n, each in its.items()}
                matching = sum(1 << n for n, answer in found.items() if answer)
                verdict.matching[node] = None if None in found.values() else matching
            yield


def _in_batches(devices: _Devices) -> Iterator[_Devices]:
    start = size = 0
    for end, (_, some) in enumerate(devices, 1):
        size += some.bit_count()
        if size >= sandbox.BATCH_SIZE or end == len(devices):
            yield devices[start:end]
            start, size = end, 0
