"""Carrying out admissions, many at a time."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import structlog
from msgspec.structs import replace

from caei.admission.model.jobs import Admission
from caei.controller.config import Config
from caei.controller.reporting.events import EventRecorder
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.retries import FailureLog
from caei.errors import CaeiError
from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.gangs import PodGroup
from caei.kube.client.writes import NotLeaderError, PodChangedError, Writer
from caei.kube.objects.gangs import gang_annotations
from caei.kube.objects.pods import Pod
from caei.supervisor import Supervisor

log = structlog.get_logger()


class Admitter:
    """Nominates and ungates the pods of admitted jobs, and gives back the room of any that fail."""

    def __init__(
        self,
        config: Config,
        writer: Writer,
        cache: ClusterCache,
        events: EventRecorder,
        metrics: Metrics,
        supervisor: Supervisor,
    ) -> None:
        self._nominates, self._supervisor = config.nominate, supervisor
        self._writer, self._cache, self._events, self._metrics = writer, cache, events, metrics
        self._pool = ThreadPoolExecutor(config.writers, thread_name_prefix="admit")
        self._members = ThreadPoolExecutor(config.writers, thread_name_prefix="gang")
        self._in_flight = 0
        self._idle = threading.Condition()
        self._withdrawing: set[str] = set()
        self._withdrawals = FailureLog("admission", metrics)

    def admit(self, admissions: Sequence[Admission]) -> None:
        """Hold every job's room now, so that the next round can start before the writes end."""
        assumed = self._cache.assume(admissions)
        self.withdraw_stray_nominations()  # first, since they keep the room that is being sold
        for admission, group in assumed:
            self._submit(self._start, admission, group)

    def withdraw_stray_nominations(self) -> None:
        """Clear the nominations of pods that go on waiting. One that stays is found again."""
        for pod in self._cache.stray_nominations():
            if pod.uid not in self._withdrawing:
                self._withdrawing.add(pod.uid)
                self._submit(self._withdraw, pod)

    def wait_until_idle(self, timeout: float | None) -> bool:
        """Wait until no write is in flight; False if time ran out."""
        with self._idle:
            return self._idle.wait_for(lambda: not self._in_flight, timeout)

    def close(self, timeout: float) -> bool:
        """Finish what has begun. The rest is still gated, and the next controller decides anew."""
        self._pool.shutdown(wait=False, cancel_futures=True)
        return self.wait_until_idle(timeout)

    def _start(self, admission: Admission, group: PodGroup) -> None:
        """Admit one job. No pod is ungated before all have their room and would be let through."""
        pods = group.pods
        nodes = dict(zip((pod.uid for pod in pods), admission.nodes, strict=True))
        common = {names.COST: f"{admission.cost:.6g}"}
        common |= gang_annotations(group.owners, group.requests)
        failures: dict[str, str] = {}

        def annotations(pod: Pod) -> dict[str, str | None]:
            removed = {names.WAITING: None} if pod.waiting else {}
            return {names.NODE: nodes[pod.uid], **(common if pod.gates else {}), **removed}

        def prepare(pod: Pod) -> Pod:
            if len(pods) > 1:
                self._writer.ungate(pod, annotations(pod), dry_run=True)
            if not self._nominates:
                return pod
            node = nodes[pod.uid]
            return replace(pod, version=self._writer.nominate(pod, node), nominated_to=node)

        def release(pod: Pod) -> Pod:
            node, cost, via = nodes[pod.uid], admission.cost, admission.via.value
            if not pod.gates:
                self._writer.annotate(pod, annotations(pod))
                log.info("planned anew", pod=str(pod), node=node)
                return pod
            self._writer.ungate(pod, annotations(pod))
            log.info("admitted", pod=str(pod), node=node, cost=round(cost, 6), via=via)
            message = f"Admitted to {node} at a cost of {cost:.3g} incomes ({via})"
            self._events.record(pod, "Admitted", message)
            return pod

        started: set[str] = set()
        try:
            prepared = self._each(prepare, pods, failures)
            if len(prepared) == len(pods):
                started = {pod.uid for pod in self._each(release, prepared, failures)}
            for pod in prepared if failures else ():
                if pod.nominated_to and pod.uid not in started:
                    self._withdraw(pod)
        finally:  # whatever went wrong, the room must come back
            if rest := [pod for pod in pods if pod.uid not in started]:
                self._cache.forget(rest, failures, time.monotonic())
        if started and not admission.job.resumes:
            self._metrics.admitted(admission, time.time() - admission.job.created)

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
            except Exception as error:
                if not isinstance(error, CaeiError):
                    self._supervisor.report("admission", error)
                log.warning("admission failed", pod=str(pod), error=str(error))
                self._metrics.write_failures.labels("admission").inc()
                failures[pod.uid] = str(error)
            return None

        results = self._members.map(attempt, pods) if len(pods) > 1 else map(attempt, pods)
        return list(filter(None, results))

    def _withdraw(self, pod: Pod) -> None:
        try:
            self._withdrawals.attempt(lambda: self._writer.nominate(pod, None))
        finally:
            self._withdrawing.discard(pod.uid)

    def _submit(self, work: Callable[..., None], *arguments: object) -> None:
        with self._idle:
            self._in_flight += 1
        self._pool.submit(work, *arguments).add_done_callback(self._done)

    def _done(self, future: Future[None]) -> None:
        if not future.cancelled() and (error := future.exception()):
            self._supervisor.report("admission", error)
        with self._idle:
            self._in_flight -= 1
            if not self._in_flight:
                self._idle.notify_all()
