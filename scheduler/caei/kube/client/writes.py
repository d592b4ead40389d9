"""The controller's writes. A write to a pod succeeds only if the pod is as it was last read."""

import threading
import time
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple, Protocol

import tenacity

from caei.errors import CaeiError
from caei.kube import names
from caei.kube.client.api import JSON_PATCH, MERGE_PATCH, STRATEGIC_PATCH, Api, ApiError, decode
from caei.kube.client.resources import (
    CONFIG_MAPS,
    EVENTS,
    NODES,
    PODS,
    Fields,
    Metadata,
    Named,
    Object,
    Resource,
    version_number,
)

FIELD_MANAGER = "caei"
_ATTEMPTS = 4
# The API server's own limit. Another tool's hung webhook can delay a write by up to 30 s.
WRITE_SECONDS = 34
_MAX_PAUSE_SECONDS = 5.0
_MAX_EVENT_LENGTH = 1024
_IF_TRANSIENT = tenacity.retry_if_exception(lambda e: isinstance(e, ApiError) and e.is_transient)


class PodChangedError(CaeiError):
    """The pod was changed, replaced or deleted after the decision about it."""


class NotLeaderError(CaeiError):
    """The write was not sent, because this process may no longer write."""


class PodRef(Protocol):
    """A pod as it was last read."""

    @property
    def uid(self) -> str: ...
    @property
    def namespace(self) -> str: ...
    @property
    def name(self) -> str: ...
    @property
    def version(self) -> str: ...
    @property
    def gates(self) -> tuple[str, ...]: ...
    @property
    def has_annotations(self) -> bool: ...


class Event(NamedTuple):
    """An Event about one object. Its time names it, so that a retry makes no second."""

    kind: str
    namespace: str  # empty for a node
    name: str
    uid: str
    reason: str
    message: str
    is_warning: bool
    time_ns: int
    api_version: str = "v1"


class _Gates(Fields, frozen=True):
    scheduling_gates: tuple[Named, ...] = ()


class _CurrentPod(Object, frozen=True):
    spec: _Gates = _Gates()


def _pause(attempt: tenacity.RetryCallState) -> float:
    error = attempt.outcome.exception() if attempt.outcome else None
    asked = error.retry_after if isinstance(error, ApiError) else 0.0
    return min(_MAX_PAUSE_SECONDS, max(asked, 0.05 * 3.0 ** (attempt.attempt_number - 1)))


class Writer:
    """Sends writes at a limited rate, with retries, for as long as `may_write` allows."""

    def __init__(
        self, api: Api, writes_per_second: float, may_write: Callable[[], bool] = lambda: True
    ) -> None:
        self.last_version = 0  # of the pods written
        self._api, self._may_write = api, may_write
        self._gap = 1 / writes_per_second
        self._next_turn = 0.0
        self._lock = threading.Lock()

    def nominate(self, pod: PodRef, node: str | None) -> str:
        """Ask kube-scheduler to try `node` first; None withdraws that. Returns the version."""
        return self._patch_status(pod, {"nominatedNodeName": node}, MERGE_PATCH)

    def mark_unschedulable(self, pod: PodRef, message: str | None) -> str:
        """Set the condition that autoscalers look for, on a gated pod. None puts the old back."""
        condition = {
            "type": "PodScheduled",
            "status": "False",
            "reason": "Unschedulable" if message else "SchedulingGated",
            "message": message or "Scheduling is blocked due to non-empty scheduling gates",
            "lastTransitionTime": _timestamp(time.time()),
        }
        return self._patch_status(pod, {"conditions": [condition]}, STRATEGIC_PATCH)

    def ungate(
        self,
        pod: PodRef,
        annotations: Mapping[str, str | None],
        dry_run: bool = False,
        added: Mapping[str, object] | None = None,
    ) -> None:
        """Remove our gate and change annotations, in one atomic write. None removes one.

        `added` are further values to set, by their JSON pointers.
        """
        gate = f"/spec/schedulingGates/{pod.gates.index(names.GATE)}"
        patch: list[dict[str, object]] = [
            {"op": "test", "path": "/metadata/uid", "value": pod.uid},
            {"op": "test", "path": "/metadata/resourceVersion", "value": pod.version},
            {"op": "test", "path": f"{gate}/name", "value": names.GATE},
            {"op": "remove", "path": gate},
        ]
        patch += [{"op": "add", "path": at, "value": new} for at, new in (added or {}).items()]
        if not pod.has_annotations:
            patch.append({"op": "add", "path": "/metadata/annotations", "value": {}})
        for key, value in annotations.items():
            step = {"op": "remove"} if value is None else {"op": "add", "value": value}
            patch.append({**step, "path": _annotation(key)})
        try:
            self._version_of(self._send("PATCH", _path(pod), patch, JSON_PATCH, dry_run))
        except ApiError as error:
            # An attempt whose answer was lost may have been applied, so the pod has the last word.
            current = self._read(pod)
            if current and names.GATE not in (gate.name for gate in current.spec.scheduling_gates):
                return
            _raise_if_changed(pod, current, error)
            raise

    def annotate(self, pod: PodRef, annotations: Mapping[str, str | None]) -> str:
        """Change annotations. None removes one. Returns the version."""
        metadata = {"uid": pod.uid, "resourceVersion": pod.version, "annotations": annotations}
        try:
            return self._version_of(
                self._send("PATCH", _path(pod), {"metadata": metadata}, MERGE_PATCH)
            )
        except ApiError as error:
            if error.status in (404, 409):
                raise PodChangedError(str(pod)) from error
            raise

    def read_owner(self, resource: Resource, namespace: str, name: str) -> bytes | None:
        """A Job, or an operator's job, as it is now; None if it is gone."""
        try:
            return self._send("GET", f"{resource.path(namespace)}/{name}")
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    def patch_owner(
        self,
        resource: Resource,
        job: Metadata,
        annotations: Mapping[str, str | None],
        patch: Mapping[str, Any],
        dry_run: bool = False,
    ) -> None:
        """Merge annotations and a patch into such an object, if it is still as it was read."""
        metadata = {
            "uid": job.uid,
            "resourceVersion": job.resource_version,
            "annotations": annotations,
        }
        path, body = f"{resource.path(job.namespace)}/{job.name}", {**patch, "metadata": metadata}
        decode(self._send("PATCH", path, body, MERGE_PATCH, dry_run), Object)

    def annotate_node(self, name: str, version: str, annotations: Mapping[str, str | None]) -> bool:
        """Change a node's annotations. False if it has changed since that version, or is gone."""
        body = {"metadata": {"resourceVersion": version, "annotations": annotations}}
        try:
            decode(self._send("PATCH", f"{NODES.path()}/{name}", body, MERGE_PATCH), Object)
        except ApiError as error:
            if error.status in (404, 409):
                return False
            raise
        return True

    def event(self, event: Event) -> None:
        """Create an Event, unless it exists or its namespace is gone."""
        moment = _timestamp(event.time_ns / 1e9)
        about = {key: getattr(event, key) for key in ("kind", "namespace", "name", "uid")}
        body = {
            "metadata": {"name": f"{event.uid}.{event.time_ns:x}"},
            "involvedObject": {"apiVersion": event.api_version, **about},
            "type": "Warning" if event.is_warning else "Normal",
            "reason": event.reason,
            "message": event.message[:_MAX_EVENT_LENGTH],
            "source": {"component": "caei"},
            "firstTimestamp": moment,
            "lastTimestamp": moment,
            "count": 1,
        }
        try:
            decode(self._send("POST", EVENTS.path(event.namespace or "default"), body), Object)
        except ApiError as error:
            if error.status not in (404, 409):
                raise

    def config_map(self, place: str, data: Mapping[str, str]) -> None:
        """Set keys of the ConfigMap NAMESPACE/NAME, and create it if need be."""
        namespace, _, name = place.partition("/")
        collection, body = CONFIG_MAPS.path(namespace), {"metadata": {"name": name}, "data": data}
        try:
            answer = self._send("PATCH", f"{collection}/{name}", body, MERGE_PATCH)
        except ApiError as error:
            if error.status != 404:
                raise
            answer = self._send("POST", collection, body)
        decode(answer, Object)

    def _patch_status(self, pod: PodRef, status: Mapping[str, object], content_type: str) -> str:
        patch = {"metadata": {"uid": pod.uid, "resourceVersion": pod.version}, "status": status}
        try:
            answer = self._send("PATCH", f"{_path(pod)}/status", patch, content_type)
        except ApiError as error:
            _raise_if_changed(pod, self._read(pod), error)
            raise
        return self._version_of(answer)

    def _version_of(self, answer: bytes) -> str:
        version = decode(answer, Object).metadata.resource_version
        with self._lock:
            self.last_version = max(self.last_version, version_number(version))
        return version

    # Until the answer comes the pod's room stays held: it may have been admitted.
    @tenacity.retry(
        retry=_IF_TRANSIENT, stop=tenacity.stop_after_delay(60), wait=_pause, reraise=True
    )
    def _read(self, pod: PodRef) -> _CurrentPod | None:
        """The pod as it is now; None if it is gone or another has its name."""
        try:
            current = decode(self._send("GET", _path(pod)), _CurrentPod)
        except ApiError as error:
            if error.status == 404:
                return None
            raise
        return current if current.metadata.uid == pod.uid else None

    @tenacity.retry(
        retry=_IF_TRANSIENT,
        stop=tenacity.stop_after_attempt(_ATTEMPTS),
        wait=_pause,
        reraise=True,
    )
    def _send(
        self,
        method: str,
        path: str,
        body: object = None,
        content_type: str = "application/json",
        dry_run: bool = False,
    ) -> bytes:
        if self._may_write():
            self._wait_for_turn()
        if not self._may_write():
            raise NotLeaderError("no longer the leader")
        # The server gives up when we do, so that a successor knows how long a write can take.
        query = {"timeout": f"{WRITE_SECONDS}s", "fieldManager": FIELD_MANAGER}
        query |= {"dryRun": "All"} if dry_run else {}
        return self._api.request(
            method, path, body, query=query, content_type=content_type, timeout=WRITE_SECONDS + 1
        )

    def _wait_for_turn(self) -> None:
        with self._lock:
            now = time.monotonic()
            self._next_turn = turn = max(self._next_turn, now - 1) + self._gap  # a second's burst
        if turn > now:
            time.sleep(turn - now)


def _path(pod: PodRef) -> str:
    return f"{PODS.path(pod.namespace)}/{pod.name}"


def _timestamp(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _annotation(key: str) -> str:
    return f"/metadata/annotations/{key.replace('/', '~1')}"


def _raise_if_changed(pod: PodRef, current: _CurrentPod | None, error: ApiError) -> None:
    """Raise if the pod changed: a failed precondition and a denial can both be a bare 422."""
    if current is None or current.metadata.resource_version != pod.version:
        raise PodChangedError(str(pod)) from error
