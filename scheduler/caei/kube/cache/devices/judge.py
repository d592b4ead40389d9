"""Working out which devices users' selectors match: outside the cache's lock, tenants in turn."""

import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence

from caei.fair_queue import FairQueue
from caei.kube.cache.devices.allocator import positions
from caei.kube.cache.devices.inventory import NodeDevices
from caei.kube.objects.devices import sandbox
from caei.kube.objects.devices.selectors import Selectors

Question = tuple[tuple[str, ...], tuple[str, ...]]  # the selectors of a class, and of a request
_Devices = Sequence[tuple[NodeDevices, int]]  # nodes, each with its devices of that class


class Judge:
    """Writes each answer into the nodes' `judged`: the devices that match, or None if unsure."""

    def __init__(self) -> None:
        self._selectors: dict[Question, Selectors] = {}
        self._open: set[Question] = set()
        self._answered: set[Question] = set()
        self._tasks = FairQueue[tuple[Question, Iterator[None]]]()
        self._has_work = threading.Condition()

    @property
    def is_busy(self) -> bool:
        return bool(self._tasks)

    def is_open(self, question: Question) -> bool:
        return question in self._open

    def ask(self, tenant: str, question: Question, devices: _Devices) -> None:
        with self._has_work:
            if question not in self._selectors:
                self._selectors[question] = Selectors(question[1])
            self._open.add(question)
            self._tasks.put(tenant, (question, self._answer(question, devices)))
            self._has_work.notify()

    def take_answered(self) -> set[Question]:
        """The questions that have been answered since the last call."""
        with self._has_work:
            answered, self._answered = self._answered, set()
            self._open -= answered
        return answered

    def keep(self, questions: Collection[Question], devices: int) -> set[Question]:
        """Forget the other questions, and return them. Answers for devices long gone go too."""
        unused = self._selectors.keys() - questions
        self._selectors = {q: each for q, each in self._selectors.items() if q not in unused}
        for question, selectors in self._selectors.items():
            if len(selectors.answers) > 2 * devices + 100 and question not in self._open:
                selectors.answers.clear()
        return unused

    def step(self, on_answer: Callable[[], None] = lambda: None) -> None:
        """Wait for a question, and work on it for one batch of devices."""
        with self._has_work:
            self._has_work.wait_for(lambda: self._tasks)
            tenant = self._tasks.turn() or ""
            (question, task), began = self._tasks.first(tenant), time.monotonic()
        is_done = next(task, True)
        with self._has_work:
            self._tasks.charge(tenant, time.monotonic() - began)
            if is_done:
                self._tasks.pop(tenant)
                self._answered.add(question)
        if is_done:
            on_answer()

    def _answer(self, question: Question, devices: _Devices) -> Iterator[None]:
        is_too_slow = False
        for nodes in _in_batches(devices):
            if (selectors := self._selectors.get(question)) is None:  # nobody asks any more
                return
            seen = [
                {n: selectors.seen(node.devices[n].properties) for n in positions(some)}
                for node, some in nodes
            ]
            new = list({each for its in seen for each in its.values()} - selectors.answers.keys())
            for start in range(0, len(new), sandbox.BATCH_SIZE):
                batch = new[start : start + sandbox.BATCH_SIZE]
                answers = None if is_too_slow else sandbox.evaluate(question[1], batch)
                is_too_slow = answers is None
                selectors.answers.update(zip(batch, answers or [None] * len(batch), strict=True))
                yield
            for (node, _), its in zip(nodes, seen, strict=True):
                found = {n: selectors.answers[each] for n, each in its.items()}
                matching = sum(1 << n for n, answer in found.items() if answer)
                node.judged[question] = None if None in found.values() else matching
            yield


def _in_batches(devices: _Devices) -> Iterator[_Devices]:
    start = size = 0
    for end, (_, some) in enumerate(devices, 1):
        size += some.bit_count()
        if size >= sandbox.BATCH_SIZE or end == len(devices):
            yield devices[start:end]
            start, size = end, 0
