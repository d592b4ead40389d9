"""The cluster as last seen, plus the admissions that are not yet visible in it.

Usage is derived from live pods, one entry for each UID, so it cannot leak. Nothing here has to
outlive the process: a new ledger rebuilds itself from one list.
"""

import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from caei.admission.decision import Admission
from caei.admission.fleet import Fleet, Node
from caei.admission.model import Reason, Shape, Snapshot, Wait
from caei.admission.usage import Holdings, Totals, post
from caei.kube import wire
from caei.kube.entry import Entry
from caei.kube.lobby import Held, Lobby
from caei.kube.notes import Note
from caei.kube.records import NO_DRIVERS, Drivers, Pod, node_record, pod_record
from caei.kube.tenants import Namespace, namespace_record, weights_of

_MAX_BACKOFF_SECONDS = 300.0
_LIVE = "live"


@dataclass(frozen=True)
class View:
    snapshot: Snapshot
    held: list[Held]
    running: Counter[Shape]  # admitted and not finished
    notes: Mapping[str, Note]  # by UID: what waiting pods say of themselves
    unschedulable: int
    stuck: list[Pod]
    misweighted: list[Namespace]


class Ledger:
    def __init__(
        self,
        on_change: Callable[[], None] = lambda: None,
        unschedulable_timeout: float = 120.0,
        max_stuck_pods: int = 20,
        drivers: Drivers = NO_DRIVERS,
    ) -> None:
        self.revision = 0  # grows whenever a round could come out differently
        self._on_change, self._drivers = on_change, drivers
        self._unschedulable_timeout, self._max_stuck_pods = unschedulable_timeout, max_stuck_pods
        self._lock = threading.RLock()
        self._nodes: dict[str, Node] = {}
        self._fleet: Fleet | None = None
        self._namespaces: dict[str, Namespace] = {}
        self._entries: dict[str, Entry] = {}
        self._retry_at: dict[str, float] = {}
        self._unschedulable_since: dict[str, float] = {}
        # Derived from the entries by `_post` alone.
        self._lobby = Lobby(self._tenant_of, self._revise)
        self._used: Totals = {}
        self._lasting: Totals = {}
        self._holdings = Holdings()
        self._running: Counter[Shape] = Counter()
        self._notes: dict[str, Note] = {}
        self._unschedulable: dict[str, Entry] = {}
        self._nominated: dict[str, Entry] = {}

        self.nodes = self._sink("name", self._put_node, self._drop_node, self._nodes)
        self.pods = self._sink("uid", self._put_pod, self._drop_pod, self._entries)
        self.namespaces = self._sink(
            "name", self._put_namespace, self._drop_namespace, self._namespaces
        )

    def finished_gang_pods(self, source: str) -> wire.Sink[wire.Object]:
        roll = self._lobby.roll
        steps = (roll.put_finished, roll.drop, roll.keep)
        return wire.Sink("uid", *(self._reporting(partial(step, source)) for step in steps))

    # What the controller reads.

    def view(self) -> View:
        with self._lock:
            self._fleet = self._fleet or Fleet(self._nodes.values())
            stuck = [entry.pod for entry in self._unschedulable.values() if entry.is_stuck]
            self._lobby.bar(self._barred(stuck))
            jobs, held = self._lobby.jobs(), list(self._lobby.held())
            totals = dict(self._used), dict(self._lasting), self._holdings.copy()
            return View(
                Snapshot(
                    self._fleet,
                    jobs,
                    *totals,
                    weights_of(self._namespaces),
                ),
                held,
                self._running.copy(),
                dict(self._notes),
                len(self._unschedulable),
                stuck,
                [each for each in self._namespaces.values() if each.complaint],
            )

    def pods_of(self, key: str) -> Sequence[Pod]:
        """The pods of a job, if it still waits."""
        with self._lock:
            return self._lobby.pods_of(key)

    def waiting_pod(self, uid: str) -> Pod | None:
        with self._lock:
            entry = self._entries.get(uid)
            return entry.pod if entry and entry.is_waiting else None

    def stray_nominations(self) -> list[Pod]:
        """Pods that are not about to start, yet keep a node's room from others."""
        with self._lock:
            return [entry.pod for entry in self._nominated.values()]

    def __len__(self) -> int:
        return len(self._entries)

    # What the controller decides.

    def promise(self, admission: Admission) -> Sequence[Pod]:
        """Hold a job's room and return its pods; none if it changed while the round ran."""
        with self._lock:
            self.revision += 1
            if self._lobby.job(admission.job.key) != admission.job:
                return []
            pods = self._lobby.pods_of(admission.job.key)
            for pod, node in zip(pods, admission.nodes, strict=True):
                self._update(self._entries[pod.uid], promised_to=node, is_stuck=False)
                self._unschedulable_since.pop(pod.uid, None)
            return pods

    def retract(self, pods: Sequence[Pod], failures: Mapping[str, str], now: float) -> None:
        """Give back promised room. A pod whose write failed sits out a growing while."""
        with self._lock:
            for entry in filter(None, (self._entries.get(pod.uid) for pod in pods)):
                if (uid := entry.pod.uid) in failures:
                    self._lobby.failures[uid] = failures[uid]
                    self._retry_at[uid] = now + min(_MAX_BACKOFF_SECONDS, 2.0**entry.failures)
                    entry.failures = min(entry.failures + 1, 16)
                self._update(entry, promised_to="")
            self.revision += 1
        self._on_change()

    def expire(self, now: float) -> None:
        """End the backoffs whose time is up, and the holds of pods that cannot use them."""
        with self._lock:
            for uid in [uid for uid, due in self._retry_at.items() if due <= now]:
                del self._retry_at[uid], self._lobby.failures[uid]
                if uid in self._entries:
                    self._update(self._entries[uid])
                    self.revision += 1
            since = {uid: self._unschedulable_since.get(uid, now) for uid in self._unschedulable}
            self._unschedulable_since = since
            for uid, entry in list(self._unschedulable.items()):
                if self._has_lost_its_room(entry):
                    self._update(entry, is_displaced=True, promised_to="")
                    self.revision += 1
                if not entry.is_stuck and now - since[uid] >= self._unschedulable_timeout:
                    self._update(entry, is_stuck=True)
                    self.revision += 1

    # What the watches report.

    def _sink(
        self,
        key: str,
        put: Callable[[Any], None],
        drop: Callable[[str], None],
        held: Mapping[str, Any],
    ) -> wire.Sink[Any]:
        def keep(present: set[str]) -> None:
            for name in held.keys() - present:
                drop(name)

        return wire.Sink(key, *map(self._reporting, (put, drop, keep)))

    def _reporting(self, step: Callable[[Any], None]) -> Callable[[Any], None]:
        def run(argument: Any) -> None:
            with self._lock:
                before = self.revision
                step(argument)
                has_changed = self.revision != before
            if has_changed:
                self._on_change()

        return run

    def _put_node(self, decoded: wire.Node) -> None:
        if (node := node_record(decoded)) is None:
            self._drop_node(decoded.metadata.name)
        elif self._nodes.get(node.name) != node:
            self._nodes[node.name], self._fleet = node, None
            self.revision += 1

    def _drop_node(self, name: str) -> None:
        if self._nodes.pop(name, None):
            self._fleet = None
            self.revision += 1

    def _put_namespace(self, decoded: wire.Object) -> None:
        namespace = namespace_record(decoded.metadata)
        if self._namespaces.get(namespace.name) != namespace:
            moving = []
            if namespace.tenant != self._tenant_of(namespace.name):
                moving = [e for e in self._entries.values() if e.pod.namespace == namespace.name]
            for entry in moving:
                self._post(entry, -1)
            self._namespaces[namespace.name] = namespace
            for entry in moving:
                self._post(entry, +1)
            self.revision += 1

    def _drop_namespace(self, name: str) -> None:
        self._put_namespace(wire.Object(wire.Metadata(name)))  # its pods may not be seen gone yet
        del self._namespaces[name]

    def _put_pod(self, decoded: wire.Pod) -> None:
        entry = self._entries.get(decoded.metadata.uid)
        if entry and entry.pod.version == decoded.metadata.resource_version:
            return
        pod = pod_record(decoded, self._drivers, entry.pod.arrival if entry else None)
        if pod is None:
            self._drop_pod(decoded.metadata.uid)
        elif entry is None:
            self._entries[pod.uid] = entry = Entry(pod)
            self._post(entry, +1)
            self.revision += 1
        else:
            before = entry.outline
            is_stuck, is_displaced = entry.is_stuck and not pod.bound_to, entry.stays_displaced(pod)
            self._update(entry, pod=pod, is_stuck=is_stuck, is_displaced=is_displaced)
            self.revision += before != entry.outline
        if pod and pod.gang and not pod.gates:
            self._lobby.roll.put(_LIVE, pod.uid, pod.namespace, pod.gang)

    def _drop_pod(self, uid: str) -> None:
        if entry := self._entries.pop(uid, None):
            self._post(entry, -1)
            self._lobby.roll.drop(_LIVE, uid)
            self.revision += 1

    # The books.

    def _revise(self) -> None:
        self.revision += 1

    def _tenant_of(self, namespace: str) -> str:
        return self._namespaces[namespace].tenant if namespace in self._namespaces else namespace

    def _has_lost_its_room(self, entry: Entry) -> bool:
        name = entry.node
        if not name or entry.pod.nominated_to not in ("", entry.pod.admitted_to):
            return False
        node, used = self._nodes.get(name), self._used[name]
        return node is None or any(
            used[g] > node.allocatable.get(g, 0) for g in entry.pod.shape.demand
        )

    def _barred(self, stuck: list[Pod]) -> dict[str, Wait]:
        wait = Wait(
            Reason.NAMESPACE_STUCK,
            f"{self._max_stuck_pods} or more admitted pods of its namespace are unschedulable",
        )
        counts = Counter(pod.namespace for pod in stuck)
        return {name: wait for name, count in counts.items() if count >= self._max_stuck_pods}

    def _update(self, entry: Entry, **changes: object) -> None:
        self._post(entry, -1)
        for name, value in changes.items():
            setattr(entry, name, value)
        self._post(entry, +1)

    def _post(self, entry: Entry, sign: int) -> None:
        """Enter a pod in every total and index, or with a sign of -1 take it out again."""
        pod, shape = entry.pod, entry.pod.shape
        if node := entry.node:
            post(self._used, node, shape.demand, sign)
            if pod.is_lasting:
                post(self._lasting, node, shape.demand, sign)
        if entry.promised_to or pod.admitted_to:
            tenant = self._tenant_of(pod.namespace)
            self._holdings.post(tenant, shape.constraints, shape.demand, sign)
            self._running[shape] += sign
            if not self._running[shape]:
                del self._running[shape]
        if pod.gang and pod.is_gated and entry.promised_to:
            self._lobby.set_starting(pod, sign > 0)
        if entry.is_waiting:
            (self._lobby.enter if sign > 0 else self._lobby.leave)(pod)
        if sign < 0:
            for index in (self._notes, self._unschedulable, self._nominated):
                index.pop(pod.uid, None)
            return
        if entry.is_waiting:
            if pod.note:
                self._notes[pod.uid] = pod.note
            if pod.nominated_to:
                self._nominated[pod.uid] = entry
        if pod.admitted_to and pod.obstacle:
            self._unschedulable[pod.uid] = entry
            # kube-scheduler leaves our nomination in place after some failures, as over a volume.
            if entry.is_stuck and pod.nominated_to == pod.admitted_to:
                self._nominated[pod.uid] = entry
