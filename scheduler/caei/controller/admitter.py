"""Carrying out admissions, many at a time."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import structlog

from caei.admission.decision import Admission
from caei.controller.config import Config
from caei.controller.events import Events, Notice
from caei.controller.metrics import Metrics
from caei.errors import CaeiError
from caei.kube import names
from caei.kube.ledger import Ledger
from caei.kube.records import Pod
from caei.kube.writes import NotLeaderError, PodChangedError, Writer

log = structlog.get_logger()


class Admitter:
    def __init__(
        self, config: Config, writer: Writer, ledger: Ledger, events: Events, metrics: Metrics
    ) -> None:
        self._nominates = config.nominate
        self._writer, self._ledger, self._events, self._metrics = writer, ledger, events, metrics
        self._pool = ThreadPoolExecutor(config.writers, thread_name_prefix="admit")
        self._members = ThreadPoolExecutor(config.writers, thread_name_prefix="gang")
        self._in_flight = 0
        self._lull = threading.Condition()
        self._withdrawing: set[str] = set()

    def admit(self, admissions: Iterable[Admission]) -> None:
        """Hold every job's room now, so that the next round can start before the writes end."""
        promised = [(admission, self._ledger.promise(admission)) for admission in admissions]
        for pod in self._ledger.stray_nominations():
            if pod.uid not in self._withdrawing:
                self._withdrawing.add(pod.uid)
                self._submit(self._withdraw, pod)
        for admission, pods in promised:
            if pods:
                self._submit(self._start, admission, pods)

    def wait_for_lull(self, timeout: float | None) -> bool:
        with self._lull:
            return self._lull.wait_for(lambda: not self._in_flight, timeout)

    def close(self, timeout: float) -> bool:
        """Finish what has begun. The rest is still gated, and the next controller decides anew."""
        self._pool.shutdown(wait=False, cancel_futures=True)
        return self.wait_for_lull(timeout)

    def _start(self, admission: Admission, pods: Sequence[Pod]) -> None:
        """No pod of a gang is ungated before all have their room held and would be let through."""
        seats = dict(zip((pod.uid for pod in pods), admission.nodes, strict=True))
        owners = {pod.gang.owner for pod in pods if pod.gang}
        common = {names.COST: f"{admission.cost:.6g}"}
        common |= {names.GANG_OWNERS: ",".join(sorted(owners))} if len(owners) > 1 else {}
        failures: dict[str, str] = {}

        def prepare(pod: Pod) -> Pod:
            if len(pods) > 1:
                self._writer.ungate(pod, {names.NODE: seats[pod.uid], **common}, dry_run=True)
            return self._writer.nominate(pod, seats[pod.uid]) if self._nominates else pod

        def release(pod: Pod) -> Pod:
            node, cost, via = seats[pod.uid], admission.cost, admission.via.value
            if not pod.gates:
                self._writer.annotate(pod, {names.NODE: node, names.WAITING: None})
                log.info("planned anew", pod=str(pod), node=node)
                return pod
            self._writer.ungate(pod, {names.NODE: node, **common})
            log.info("admitted", pod=str(pod), node=node, cost=round(cost, 6), via=via)
            message = f"Admitted to {node} at a cost of {cost:.3g} incomes ({via})"
            self._events.tell(Notice(pod, "Admitted", message))
            return pod

        prepared = self._each(prepare, pods, failures)
        released = self._each(release, prepared, failures) if len(prepared) == len(pods) else []
        if released and not admission.job.resumes:
            now = time.time()
            self._metrics.admitted(admission, now - admission.job.created, now)
        if len(released) < len(pods):
            started = {pod.uid for pod in released}
            for pod in prepared:
                if failures and pod.nominated_to and pod.uid not in started:
                    self._withdraw(pod)
            rest = [pod for pod in pods if pod.uid not in started]
            self._ledger.retract(rest, failures, time.monotonic())

    def _each(
        self, write: Callable[[Pod], Pod], pods: Sequence[Pod], failures: dict[str, str]
    ) -> list[Pod]:
        """The pods for which the write succeeded."""

        def attempt(pod: Pod) -> Pod | None:
            try:
                return write(pod)
            except PodChangedError:
                log.info("pod changed during admission", pod=str(pod))
            except NotLeaderError:
                pass
            except Exception as error:  # whatever went wrong, the room must come back
                log.warning("admission failed", pod=str(pod), error=str(error))
                self._metrics.write_failures.labels("admission").inc()
                failures[pod.uid] = str(error)
            return None

        results = self._members.map(attempt, pods) if len(pods) > 1 else map(attempt, pods)
        return list(filter(None, results))

    def _withdraw(self, pod: Pod) -> None:
        with suppress(CaeiError):  # if it stays, a later round finds it again
            self._writer.nominate(pod, None)
        self._withdrawing.discard(pod.uid)

    def _submit(self, work: Callable[..., None], *arguments: object) -> None:
        with self._lull:
            self._in_flight += 1
        self._pool.submit(work, *arguments).add_done_callback(self._done)

    def _done(self, _: Future[None]) -> None:
        with self._lull:
            self._in_flight -= 1
            if not self._in_flight:
                self._lull.notify_all()
