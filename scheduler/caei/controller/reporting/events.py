"""Telling each pod's owner what happened. Events wait for admissions, and never hold them up."""

import time
import zlib
from collections.abc import Callable, Mapping
from operator import attrgetter

import numpy as np
import structlog

from caei.admission.decision import Decision, Waits
from caei.admission.model.topology import Node
from caei.admission.model.waits import FOR_A_WINDOW, Reason, Wait
from caei.controller.reporting.complaints import Complaints
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.retries import URGENT, FailureLog, WorkQueue, delay_for
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.view import CacheView
from caei.kube.client.writes import Event, Writer
from caei.kube.objects.namespaces import Namespace
from caei.kube.objects.pods import Pod
from caei.kube.objects.preemption import StoppableJob

log = structlog.get_logger()

_MAX_QUEUED, _FEW_QUEUED = 400_000, 1000  # past the first, only tenants with few get more
_MAX_ATTEMPTS = 8
_MAX_TOLD_OF_A_GANG = 8
# Events expire after an hour, and the longest gap between two is the sum of these.
_REMINDER_SECONDS, _QUIET_SECONDS = 45 * 60, 10 * 60
# For the pods that already wait when a leader begins. Most were told by the one before.
_BACKLOG_PODS_PER_SECOND = 2
# In a busy cluster these two alternate from round to round, so Events do not tell them apart.
_CONTENDED = (Reason.NO_ROOM, Reason.PRICED_OUT)
_FOR_ROOM = Wait(
    Reason.NO_ROOM,
    "other jobs hold the room that it needs, or go first. `kubectl caei why` says more",
)
_ROUTINE = (
    Reason.NO_ROOM,
    Reason.OTHER_GATE,
    Reason.RESERVED,
    Reason.DRIVER_LIMIT,
    Reason.GANG_INCOMPLETE,
    Reason.PLACEMENT_RULE,
    Reason.PREEMPTING,
    Reason.SUSPENDED,
    Reason.CLAIM_NOT_READY,
    Reason.NAMESPACE_LIMIT,
    Reason.WORK_BUDGET,
    Reason.OWNER_NOT_SEEN,
    Reason.GUARANTEED,
    Reason.HELD,
    Reason.PAUSED,
    *FOR_A_WINDOW,
)


def seconds_to_reminder(key: str, now: float) -> float:
    """The time until a job's next reminder.

    Each job has its own moment in the period, taken from its key and the wall clock. So reminders
    are spread evenly, and a restart moves none.
    """
    return _QUIET_SECONDS + (zlib.crc32(key.encode()) - now - _QUIET_SECONDS) % _REMINDER_SECONDS


class EventRecorder:
    """Writes Events: of an admission at once, and of a wait when its reason is new or stale."""

    def __init__(
        self,
        writer: Writer,
        cache: ClusterCache,
        metrics: Metrics,
        yield_turn: Callable[[], object],
    ) -> None:
        self._writer, self._cache, self._yield_turn = writer, cache, yield_turn
        self._failures = FailureLog("event", metrics)
        # A job's wait becomes an Event for each pod when it is due. An Event's key has a space.
        self.queue = WorkQueue[str, Event | Wait](self._work, _MAX_ATTEMPTS)
        self._known: dict[str, Wait | None] | None = None
        self._waits = Waits.none()
        self._stuck: set[str] = set()
        self._complaints: set[tuple[str, str, str]] = set()

    def record(
        self,
        about: Pod | StoppableJob | Namespace | Node,
        reason: str,
        message: str,
        is_warning: bool = False,
        topic: str = "",
    ) -> None:
        """Queue one Event. It replaces a queued one with the same object, reason and topic."""
        kind, version = type(about).__name__, "v1"
        if isinstance(about, StoppableJob):
            kind, version = about.api.kind, about.api.api_version
        if isinstance(about, Node):  # the kubelet too gives a node's name as its UID
            namespace, uid = "", about.name
        else:
            namespace = about.name if isinstance(about, Namespace) else about.namespace
            uid = about.uid
        event = Event(
            kind, namespace, about.name, uid, reason, message, is_warning, time.time_ns(), version
        )
        tenant = self._cache.tenant_of(namespace)
        if len(self.queue) < _MAX_QUEUED or self.queue.size_of(tenant) < _FEW_QUEUED:
            self.queue.put(f"{uid} {reason}{topic}", event, tenant, URGENT)

    def waiting(self, decision: Decision, view: CacheView) -> None:
        """Tell the jobs whose reason is new. One that is about to start is told only of that."""
        waits = decision.waiting.reworded(_as_told)
        news, self._waits = waits.changed_since(self._waits), waits
        blocked = {job.key: wait for job, wait in view.blocked}
        current = {**news.take(np.flatnonzero(~news.are_for(Reason.WRITE_BACKLOG))), **blocked}
        if self._known is None:
            self._known = {**current}
            self._tell_backlog(current, view)
            return
        for admission in decision.admissions:  # a gang may come back under the same key
            if admission.job.key in self._known:
                self._known[admission.job.key] = None
        for key, wait in current.items():
            if self._known.get(key) != wait:
                self._known[key] = wait
                self.queue.put(key, wait, self._cache.tenant_waiting(key), delay_for(wait.reason))
        if len(self._known) > 2 * (len(waits) + len(blocked)) + 100:  # most have gone
            known = self._known = {key: self._known.get(key) for key in (*waits, *blocked)}
            self.queue.keep(lambda key: key in known or " " in key)

    def stuck(self, pods: list[Pod]) -> None:
        """Tell the pods that have newly given up their room."""
        for pod in pods:
            if pod.uid not in self._stuck:
                message = f"Admitted but not bound, so it no longer holds room: {pod.obstacle}"
                log.warning("admitted pod is unschedulable", pod=str(pod), cause=pod.obstacle)
                self.record(pod, "AdmittedButUnschedulable", message, is_warning=True)
        self._stuck = {pod.uid for pod in pods}

    def ignored_keys(self, pod: Pod) -> None:
        """Tell a pod of its labels and annotations that look meant for caei, and do nothing."""
        if pod.ignored_keys:
            self.record(pod, "KeyIgnored", pod.ignored_keys, is_warning=True)
        if pod.binding.unsupported:
            self.record(pod, "NotSupported", pod.binding.unsupported, is_warning=True)
        if fault := self._cache.run_time_fault(pod):
            self.record(pod, "InvalidRunTime", fault, is_warning=True)

    def settings(self, found: Complaints) -> None:
        """Tell the namespaces and the nodes of the complaints that are new."""
        for key in found.keys() - self._complaints:
            about, (_, reason, message) = found[key], key
            log.warning(
                "annotation ignored", cause=message, **{type(about).__name__.lower(): about.name}
            )
            self.record(about, reason, message, is_warning=True, topic=message)
        self._complaints = set(found)

    def reset(self) -> None:
        """Forget who was told what, since another leader may tell them otherwise."""
        self._known, self._waits = None, Waits.none()
        self.queue.keep(lambda key: False)

    def flush(self, seconds: float) -> None:
        """Wait for the Events that a successor would not write, such as those of admissions."""
        deadline = time.monotonic() + seconds
        while self.queue.has_urgent and time.monotonic() < deadline:
            time.sleep(0.02)

    def _tell_backlog(self, waits: Mapping[str, Wait], view: CacheView) -> None:
        """Slowly, and the youngest first: they may have come while no controller ran."""
        jobs = [*view.snapshot.jobs, *(each.job for each in view.blocked)]
        told, now = 0, time.time()
        for job in sorted(jobs, key=attrgetter("created"), reverse=True):
            if job.key in waits:
                turn = seconds_to_reminder(job.key, now - _QUIET_SECONDS) - _QUIET_SECONDS
                delay = min(told / _BACKLOG_PODS_PER_SECOND, turn) + delay_for(
                    waits[job.key].reason
                )
                self.queue.put(job.key, waits[job.key], job.tenant, delay)
                told += len(job.pods)

    def _work(self, key: str, item: Event | Wait) -> bool:
        if isinstance(item, Event):
            self._yield_turn()
            return self._failures.attempt(lambda: self._writer.event(item))
        pods = self._cache.pods_of(key)
        if item.reason is Reason.GANG_INCOMPLETE:  # the count changes with every pod that arrives
            pods = pods[:_MAX_TOLD_OF_A_GANG]
        reason = item.reason.title().replace("_", "").replace("NoRoom", "WaitingForRoom")
        for pod in pods:
            self.record(pod, reason, f"Waiting: {item.message}", item.reason not in _ROUTINE)
            self.ignored_keys(pod)
        if pods:
            tenant = self._cache.tenant_of(pods[0].namespace)
            self.queue.put_if_absent(key, item, tenant, seconds_to_reminder(key, time.time()))
        elif known := self._known:
            known.pop(key, None)  # so that it is told if it comes back
        return True


def _as_told(wait: Wait) -> Wait:
    return _FOR_ROOM if wait.reason in _CONTENDED and not wait.is_lasting else wait
