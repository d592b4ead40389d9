"""Asking the cluster's autoscaler for nodes, by marking gated pods as unschedulable."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from caei.admission.decision import Decision, Waits
from caei.admission.model.jobs import Job
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.outlook.order import asking_for_nodes, lacking_nodes
from caei.admission.outlook.outgrown import outgrown
from caei.controller.config import Config
from caei.controller.reporting.events import EventRecorder
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.retries import FailureLog, WorkQueue
from caei.kube.cache.cluster import ClusterCache
from caei.kube.client.writes import Writer
from caei.kube.objects.pods import SCALE_UP_MESSAGE
from caei.quantity import format_duration

_MAX_DOUBLINGS = 3


class _Pause(NamedTuple):
    until: float
    timeouts: int


class ScaleUpRequests:
    """Keeps the mark on the pods of the first jobs of each tenant, and on no others."""

    def __init__(
        self,
        config: Config,
        writer: Writer,
        cache: ClusterCache,
        events: EventRecorder,
        metrics: Metrics,
    ) -> None:
        self._config, self._writer, self._cache = config, writer, cache
        self._events, self._metrics = events, metrics
        self._failures = FailureLog("scale_up", metrics)
        self.queue = WorkQueue[str, bool](self._write)
        self.reset()

    def reset(self) -> None:
        """Begin again from what the pods show."""
        self.asking: list[Job] = []
        self._since: dict[str, float] = {}  # by job key
        self._pauses: dict[str, _Pause] = {}
        self._round: tuple[Snapshot, Policy, Waits] | None = None
        self._is_stale = True
        self.queue.keep(lambda uid: False)

    def record(self, snapshot: Snapshot, policy: Policy, decision: Decision) -> None:
        """Take a round's outcome."""
        if self._config.scale_up:
            self._round, self._is_stale = (snapshot, policy, lacking_nodes(decision)), True

    def tick(self, now: float) -> None:
        """Queue the writes that are due. Marks are taken off even where scale-up is off."""
        for key, since in list(self._since.items()):
            if now >= since + self._config.scale_up_timeout:
                self._time_out(key, now)
        for key, pause in self._pauses.items():
            if 0 < pause.until <= now:
                self._pauses[key], self._is_stale = _Pause(0, pause.timeouts), True
        if self._round and self._is_stale:
            self._choose(*self._round, now)
        pods = [pod for key in self._since for pod in self._cache.pods_of(key) if pod.gates]
        marked = {pod.uid: pod for pod in self._cache.asking_for_nodes()}
        asking = {pod.uid: pod for pod in pods}
        wrong = marked.keys() ^ asking.keys()
        self.queue.keep(wrong.__contains__)
        for uid in wrong:
            namespace = (marked.get(uid) or asking[uid]).namespace
            self.queue.put(uid, uid in asking, self._cache.tenant_of(namespace))
        self._metrics.asking_for_nodes.set(len(pods))

    def _choose(self, snapshot: Snapshot, policy: Policy, waits: Waits, now: float) -> None:
        timed_out, timeouts = waits.jobs.only(self._pauses), Counter[str]()
        self._pauses = {job.key: self._pauses[job.key] for job in timed_out}
        for job in timed_out:
            timeouts[job.tenant] += self._pauses[job.key].timeouts
        paused = {key for key, pause in self._pauses.items() if pause.until}
        waits = waits.take(np.flatnonzero(~waits.jobs.has(paused)))
        before, self._since, self._is_stale = self._since, {}, False
        most = self._config.scale_up_pods
        self.asking = (
            list(asking_for_nodes(waits, before, timeouts, most, snapshot, policy)) if waits else []
        )
        staged = list[tuple[Job, int]]()
        for job in self.asking:
            pods = self._cache.pods_of(job.key)
            if 0 < len(pods) < len(job.pods):
                staged.append((job, len(pods)))
            shown = min((p.asking_since for p in pods if p.asking_since is not None), default=now)
            self._since[job.key] = before.get(job.key, now if job.key in self._pauses else shown)
        if keys := outgrown(staged, snapshot):
            self._cache.set_outgrown(keys, snapshot.node_set)

    def _time_out(self, key: str, now: float) -> None:
        del self._since[key]
        timeouts = self._pauses.get(key, _Pause(0, 0)).timeouts
        seconds = self._config.scale_up_timeout * 2 ** min(timeouts, _MAX_DOUBLINGS)
        self._pauses[key], self._is_stale = _Pause(now + seconds, timeouts + 1), True
        message = (
            f"No node came for it. It asks again in {format_duration(seconds)}, "
            "and can still start on room that comes free"
        )
        for pod in self._cache.pods_of(key)[:1]:
            self._events.record(pod, "ScaleUpTimedOut", message, is_warning=True)

    def _write(self, uid: str, asks: bool) -> bool:
        pod = self._cache.pending_pod(uid)
        if pod is None or not pod.gates or asks == (pod.asking_since is not None):
            return True
        message = SCALE_UP_MESSAGE if asks else None
        return self._failures.attempt(lambda: self._writer.mark_unschedulable(pod, message))
