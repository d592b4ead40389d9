"""Telling each pod's owner what happened. Events wait for admissions, and never hold them up."""

import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import structlog

from caei.admission.decision import Waits
from caei.admission.model import Reason, Wait
from caei.controller.metrics import Metrics
from caei.errors import CaeiError
from caei.kube.ledger import Ledger
from caei.kube.records import Pod
from caei.kube.tenants import Namespace
from caei.kube.writes import NotLeaderError, Writer

log = structlog.get_logger()

_MAX_BACKLOG = 100_000
_MAX_TOLD_OF_A_GANG = 8
_YIELD_SECONDS = 0.25
# In a busy cluster these two alternate from round to round, so Events do not tell them apart.
CONTENDED = (Reason.NO_ROOM, Reason.PRICED_OUT)
_FOR_ROOM = Wait(
    Reason.NO_ROOM, "the room that it needs is taken, or goes to cheaper or older jobs"
)
_ROUTINE = (
    Reason.NO_ROOM,
    Reason.OTHER_GATE,
    Reason.RESERVED,
    Reason.DRIVER_LIMIT,
    Reason.GANG_INCOMPLETE,
)


class Notice(NamedTuple):
    about: Pod | Namespace
    reason: str
    message: str
    is_warning: bool = False


class Events:
    def __init__(self, writer: Writer, ledger: Ledger, metrics: Metrics) -> None:
        self._writer, self._ledger, self._metrics = writer, ledger, metrics
        self._notices: deque[Notice] = deque(maxlen=_MAX_BACKLOG)
        self._known: dict[str, Wait] = {}
        self._untold: OrderedDict[str, Wait] = OrderedDict()  # only a job's latest reason
        self._last_serial = -1
        self._unusual: set[str] = set()
        self._stuck: set[str] = set()
        self._misweighted: set[Namespace] = set()
        self._has_work = threading.Condition()
        self._is_failing = False

    def tell(self, notice: Notice) -> None:
        with self._has_work:
            self._notices.append(notice)
            self._has_work.notify()

    def waiting(self, waits: Waits, unusual: Mapping[str, Wait]) -> None:
        """Tell the jobs whose reason is new. Of those that merely contend, few need a look."""
        contending = waits.because(*CONTENDED)
        serials = contending.jobs.column("serial")
        is_news = (serials > self._last_serial) | contending.jobs.has(
            self._unusual - unusual.keys()
        )
        current = dict.fromkeys(contending.take(np.flatnonzero(is_news)), _FOR_ROOM) | dict(unusual)
        changed = {key: wait for key, wait in current.items() if self._known.get(key) != wait}
        self._last_serial, self._unusual = serials.max(initial=self._last_serial), set(unusual)
        self._known |= changed
        with self._has_work:
            self._untold |= changed
            if len(self._known) > 2 * (len(waits) + len(unusual)) + 100:  # most have gone
                self._known = dict.fromkeys(contending, _FOR_ROOM) | dict(unusual)
                self._untold = OrderedDict(e for e in self._untold.items() if e[0] in self._known)
            self._has_work.notify()

    def stuck(self, pods: list[Pod]) -> None:
        for pod in pods:
            if pod.uid not in self._stuck:
                message = f"Admitted but not bound, so it no longer holds room: {pod.obstacle}"
                log.warning("admitted pod is unschedulable", pod=str(pod), cause=pod.obstacle)
                self.tell(Notice(pod, "AdmittedButUnschedulable", message, is_warning=True))
        self._stuck = {pod.uid for pod in pods}

    def misweighted(self, namespaces: list[Namespace]) -> None:
        for each in set(namespaces) - self._misweighted:
            log.warning("weight ignored", namespace=each.name, cause=each.complaint)
            self.tell(Notice(each, "InvalidWeight", each.complaint, is_warning=True))
        self._misweighted = set(namespaces)

    def start(self, wait_for_lull: Callable[[float], object]) -> None:
        def run() -> None:
            while True:
                with self._has_work:
                    self._has_work.wait_for(lambda: self._notices or self._untold)
                wait_for_lull(_YIELD_SECONDS)
                for notice in self._next():
                    self._write(notice)

        threading.Thread(target=run, name="events", daemon=True).start()

    def flush(self, seconds: float) -> None:
        """Write what a successor would not: it tells waiting pods anew, but not admitted ones."""
        deadline = time.monotonic() + seconds
        while self._notices and time.monotonic() < deadline:
            time.sleep(0.02)

    def _next(self) -> list[Notice]:
        with self._has_work:
            if self._notices:
                return [self._notices.popleft()]
            if not self._untold:
                return []
            key, wait = self._untold.popitem(last=False)
        reason = "WaitingForRoom" if wait is _FOR_ROOM else wait.reason.title().replace("_", "")
        pods = self._ledger.pods_of(key)
        if wait.reason is Reason.GANG_INCOMPLETE:  # the count changes with every pod that arrives
            pods = pods[:_MAX_TOLD_OF_A_GANG]
        message, is_warning = f"Waiting: {wait.message}", wait.reason not in _ROUTINE
        return [Notice(pod, reason, message, is_warning) for pod in pods]

    def _write(self, notice: Notice) -> None:
        try:
            self._writer.event(*notice)
            self._is_failing = False
        except NotLeaderError:
            pass
        except CaeiError as error:
            self._metrics.write_failures.labels("event").inc()
            if not self._is_failing:
                log.warning("events cannot be written", about=notice.about.name, error=str(error))
            self._is_failing = True
