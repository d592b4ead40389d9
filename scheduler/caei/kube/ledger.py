"""The cluster as last seen, plus the admissions that are not yet visible in it.

Usage is derived from live pods, one entry for each UID, so it cannot leak. Nothing here has to
outlive the process: a new ledger rebuilds itself from one list.
"""

import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

from msgspec import Struct

from caei.admission.fleet import Fleet, Node
from caei.admission.model import Admission, Job, Reason, Shape, Snapshot, Wait
from caei.admission.usage import Usage
from caei.kube import names, wire
from caei.kube.records import Pod, node_record, pod_record

_MAX_BACKOFF_SECONDS = 300.0


class _Entry(Struct, gc=False):
    pod: Pod
    arrival: int
    promised_to: str = ""  # admitted here, though the watch may not show it yet
    failures: int = 0
    failure: str = ""  # why the last write failed, for as long as the pod backs off
    is_stuck: bool = False  # admitted, but unschedulable for too long to keep its room

    @property
    def node(self) -> str:
        """Where the pod holds room."""
        pod = self.pod
        if pod.bound_to or pod.is_ending:
            return pod.bound_to
        if self.is_stuck:
            return pod.nominated_to
        return self.promised_to if pod.gates else pod.nominated_to or pod.admitted_to

    @property
    def is_waiting(self) -> bool:
        return self.pod.is_gated and not self.pod.is_ending and not self.promised_to


@dataclass(frozen=True)
class View:
    snapshot: Snapshot
    held: list[tuple[Job, Wait]]  # waiting, but not for the round to decide
    running: Counter[Shape]  # admitted and not finished
    unschedulable: int
    stuck: list[Pod]


class Ledger:
    def __init__(
        self,
        on_change: Callable[[], None] = lambda: None,
        unschedulable_timeout: float = 120.0,
        max_stuck_pods: int = 20,
    ) -> None:
        self.revision = 0  # grows whenever a round could come out differently
        self.nodes = wire.Sink(
            attrgetter("name"), self._put_node, self._drop_node, self._keep_nodes
        )
        self.pods = wire.Sink(attrgetter("uid"), self._put_pod, self._drop_pod, self._keep_pods)
        self._on_change = on_change
        self._unschedulable_timeout = unschedulable_timeout
        self._max_stuck_pods = max_stuck_pods
        self._lock = threading.RLock()
        self._nodes: dict[str, Node] = {}
        self._fleet: Fleet | None = None
        self._entries: dict[str, _Entry] = {}
        self._retry_at: dict[str, float] = {}
        self._unschedulable_since: dict[str, float] = {}
        # Derived from the entries by `_post` alone.
        self._used = Usage()
        self._running: Counter[Shape] = Counter()
        self._jobs: dict[str, Job] = {}
        self._held: dict[str, tuple[Job, Wait]] = {}
        self._unschedulable: dict[str, _Entry] = {}
        self._nominated: dict[str, _Entry] = {}

    # What the watches report.

    def _put_node(self, node: wire.Node) -> None:
        self._set_node(node.metadata.name, node_record(node))

    def _drop_node(self, name: str) -> None:
        self._set_node(name, None)

    def _keep_nodes(self, present: set[str]) -> None:
        for name in self._nodes.keys() - present:
            self._drop_node(name)

    def _put_pod(self, decoded: wire.Pod) -> None:
        pod = pod_record(decoded)
        if pod is None:
            self._drop_pod(decoded.metadata.uid)
            return
        with self._lock:
            entry = self._entries.get(pod.uid)
            if entry is None:
                # Timestamps have whole seconds; the version at first sight orders within one.
                arrival = int(pod.version) if pod.version.isdecimal() else 0
                self._entries[pod.uid] = entry = _Entry(pod, arrival)
                self._post(entry, +1)
            else:
                before = _outline(entry)
                self._update(entry, pod=pod, is_stuck=entry.is_stuck and not pod.bound_to)
                if before == _outline(entry):
                    return
        self._changed()

    def _drop_pod(self, uid: str) -> None:
        with self._lock:
            if (entry := self._entries.pop(uid, None)) is None:
                return
            self._post(entry, -1)
        self._changed()

    def _keep_pods(self, present: set[str]) -> None:
        for uid in self._entries.keys() - present:
            self._drop_pod(uid)

    # What the controller decides.

    def promise(self, admission: Admission) -> list[Pod] | None:
        """Hold a job's room and return its pods, unless it changed while the round ran."""
        with self._lock:
            if self._jobs.get(admission.job.key) != admission.job:
                return None
            entry = self._entries[admission.job.key]
            self._update(entry, promised_to=admission.nodes[0])
            self.revision += 1
            return [entry.pod]

    def retract(self, pod: Pod, now: float, failure: str = "") -> None:
        """Give back a promised room. After a failure the pod sits out a growing while."""
        with self._lock:
            if (entry := self._entries.get(pod.uid)) is None:
                return
            self._update(entry, promised_to="", failure=failure)
            if failure:
                self._retry_at[pod.uid] = now + min(_MAX_BACKOFF_SECONDS, 2.0**entry.failures)
                entry.failures = min(entry.failures + 1, 16)
        self._changed()

    def expire(self, now: float) -> None:
        """End the backoffs, and the holds of unschedulable pods, whose time is up."""
        with self._lock:
            for uid in [uid for uid, due in self._retry_at.items() if due <= now]:
                del self._retry_at[uid]
                if uid in self._entries:
                    self._update(self._entries[uid], failure="")
                    self.revision += 1
            since = {uid: self._unschedulable_since.get(uid, now) for uid in self._unschedulable}
            self._unschedulable_since = since
            for uid, entry in list(self._unschedulable.items()):
                if not entry.is_stuck and now - since[uid] >= self._unschedulable_timeout:
                    self._update(entry, is_stuck=True)
                    self.revision += 1

    # What the controller reads.

    def view(self) -> View:
        with self._lock:
            self._fleet = self._fleet or Fleet(self._nodes.values())
            jobs, held = list(self._jobs.values()), list(self._held.values())
            stuck = [entry.pod for entry in self._unschedulable.values() if entry.is_stuck]
            if barred := self._barred(stuck):
                waits = [(job, barred.get(self._entries[job.key].pod.namespace)) for job in jobs]
                jobs = [job for job, wait in waits if wait is None]
                held += [(job, wait) for job, wait in waits if wait is not None]
            snapshot = Snapshot(self._fleet, jobs, dict(self._used.totals))
            return View(snapshot, held, self._running.copy(), len(self._unschedulable), stuck)

    def pods_of(self, key: str) -> list[Pod]:
        """The pods of a job, if it still waits."""
        with self._lock:
            entry = self._entries.get(key)
            return [entry.pod] if entry and entry.is_waiting else []

    def stray_nominations(self) -> list[Pod]:
        """Pods that are not about to start, yet keep a node's room from others."""
        with self._lock:
            return [entry.pod for entry in self._nominated.values()]

    def __len__(self) -> int:
        return len(self._entries)

    def _barred(self, stuck: list[Pod]) -> dict[str, Wait]:
        wait = Wait(
            Reason.NAMESPACE_STUCK,
            f"{self._max_stuck_pods} or more admitted pods of its namespace are unschedulable",
        )
        counts = Counter(pod.namespace for pod in stuck)
        return {name: wait for name, count in counts.items() if count >= self._max_stuck_pods}

    def _set_node(self, name: str, node: Node | None) -> None:
        with self._lock:
            if self._nodes.get(name) == node:
                return
            if node is None:
                del self._nodes[name]
            else:
                self._nodes[name] = node
            self._fleet = None
        self._changed()

    def _changed(self) -> None:
        with self._lock:
            self.revision += 1
        self._on_change()

    def _update(self, entry: _Entry, **changes: object) -> None:
        self._post(entry, -1)
        for name, value in changes.items():
            setattr(entry, name, value)
        self._post(entry, +1)

    def _post(self, entry: _Entry, sign: int) -> None:
        """Enter a pod in every total and index, or with a sign of -1 take it out again."""
        pod = entry.pod
        if entry.node:
            self._used.add(entry.node, pod.shape.demand, sign)
        if entry.promised_to or pod.admitted_to:
            self._running[pod.shape] += sign
            if not self._running[pod.shape]:
                del self._running[pod.shape]
        if sign < 0:
            for index in (self._jobs, self._held, self._unschedulable, self._nominated):
                index.pop(pod.uid, None)
        elif entry.is_waiting:
            job = Job(
                pod.uid, (pod.shape,), pod.namespace, pod.priority, pod.created, entry.arrival
            )
            if wait := _hold(entry):
                self._held[pod.uid] = job, wait
            else:
                self._jobs[pod.uid] = job
            if pod.nominated_to:
                self._nominated[pod.uid] = entry
        elif pod.admitted_to and pod.obstacle:
            self._unschedulable[pod.uid] = entry
            # kube-scheduler leaves our nomination in place after some failures, as over a volume.
            if entry.is_stuck and pod.nominated_to == pod.admitted_to:
                self._nominated[pod.uid] = entry


def _outline(entry: _Entry) -> tuple[object, ...]:
    """All that a round can see of a pod. Most updates, such as a binding on plan, keep it."""
    pod = entry.pod
    if entry.is_waiting:
        return pod.shape, pod.gates, pod.nominated_to
    return entry.node, pod.shape.demand, bool(pod.obstacle)


def _hold(entry: _Entry) -> Wait | None:
    if others := [gate for gate in entry.pod.gates if gate != names.GATE]:
        return Wait(Reason.OTHER_GATE, f"it also has the scheduling gate {', '.join(others)}")
    if entry.failure:
        return Wait(
            Reason.WRITE_FAILED, f"its admission failed and will be retried: {entry.failure}"
        )
    return None
