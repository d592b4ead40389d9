"""The writes that admit a pod. Each holds only for the pod exactly as it was last read."""

import threading
import time
from collections.abc import Callable, Mapping
from datetime import UTC, datetime

import msgspec
import tenacity

from caei.errors import CaeiError
from caei.kube import names, wire
from caei.kube.api import JSON_PATCH, MERGE_PATCH, Api, ApiError
from caei.kube.records import Pod
from caei.kube.status import Status, status_path
from caei.kube.tenants import Namespace

_ATTEMPTS = 4
_TIMEOUT_SECONDS = 4
_MAX_PAUSE_SECONDS = 5.0
_MAX_EVENT_LENGTH = 1024
_IF_TRANSIENT = tenacity.retry_if_exception(lambda e: isinstance(e, ApiError) and e.is_transient)


class PodChangedError(CaeiError):
    """The pod was changed, replaced or deleted after the decision about it."""


class NotLeaderError(CaeiError):
    """The write was not sent, because this process may no longer write."""


def _pause(attempt: tenacity.RetryCallState) -> float:
    error = attempt.outcome.exception() if attempt.outcome else None
    asked = error.retry_after if isinstance(error, ApiError) else 0.0
    return min(_MAX_PAUSE_SECONDS, max(asked, 0.05 * 3.0 ** (attempt.attempt_number - 1)))


class Writer:
    def __init__(
        self, api: Api, writes_per_second: float, may_write: Callable[[], bool] = lambda: True
    ) -> None:
        self.last_version = 0  # of the pods written
        self._api, self._may_write = api, may_write
        self._gap = 1 / writes_per_second
        self._next_turn = 0.0
        self._lock = threading.Lock()

    def nominate(self, pod: Pod, node: str | None) -> Pod:
        """Ask kube-scheduler to try `node` first and keep its room; None withdraws the request."""
        patch = {
            "metadata": {"uid": pod.uid, "resourceVersion": pod.version},
            "status": {"nominatedNodeName": node},
        }
        try:
            answer = self._send("PATCH", f"{_path(pod)}/status", patch, MERGE_PATCH)
        except ApiError as error:
            _raise_if_changed(pod, self._read(pod), error)
            raise
        return msgspec.structs.replace(
            pod, version=self._version_of(answer), nominated_to=node or ""
        )

    def ungate(self, pod: Pod, annotations: dict[str, str], dry_run: bool = False) -> None:
        """Remove our gate and record the decision, in one atomic write."""
        gate = f"/spec/schedulingGates/{pod.gates.index(names.GATE)}"
        patch: list[dict[str, object]] = [
            {"op": "test", "path": "/metadata/uid", "value": pod.uid},
            {"op": "test", "path": "/metadata/resourceVersion", "value": pod.version},
            {"op": "test", "path": f"{gate}/name", "value": names.GATE},
            {"op": "remove", "path": gate},
        ]
        if pod.note:
            patch.append({"op": "remove", "path": _annotation(names.WAITING)})
        if not pod.has_annotations:
            patch.append({"op": "add", "path": "/metadata/annotations", "value": {}})
        for key, value in annotations.items():
            patch.append({"op": "add", "path": _annotation(key), "value": value})
        try:
            self._version_of(self._send("PATCH", _path(pod), patch, JSON_PATCH, dry_run))
        except ApiError as error:
            # An attempt whose answer was lost may have been applied, so the pod has the last word.
            current = self._read(pod)
            if current and names.GATE not in (gate.name for gate in current.spec.scheduling_gates):
                return
            _raise_if_changed(pod, current, error)
            raise

    def annotate(self, pod: Pod, annotations: Mapping[str, str | None]) -> None:
        """None removes one."""
        metadata = {"uid": pod.uid, "resourceVersion": pod.version, "annotations": annotations}
        try:
            self._version_of(self._send("PATCH", _path(pod), {"metadata": metadata}, MERGE_PATCH))
        except ApiError as error:
            if error.status in (404, 409):
                raise PodChangedError(str(pod)) from error
            raise

    def event(self, about: Pod | Namespace, reason: str, message: str, is_warning: bool) -> None:
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        namespace = about.namespace if isinstance(about, Pod) else about.name
        event = {
            "metadata": {"name": f"{about.uid}.{time.time_ns():x}"},
            "involvedObject": {
                "apiVersion": "v1",
                "kind": "Pod" if isinstance(about, Pod) else "Namespace",
                "namespace": namespace,
                "name": about.name,
                "uid": about.uid,
            },
            "type": "Warning" if is_warning else "Normal",
            "reason": reason,
            "message": message[:_MAX_EVENT_LENGTH],
            "source": {"component": "caei"},
            "firstTimestamp": now,
            "lastTimestamp": now,
            "count": 1,
        }
        self._send("POST", f"/api/v1/namespaces/{namespace}/events", event)

    def status(self, place: str, status: Status) -> None:
        collection, name = status_path(place)
        body = {"metadata": {"name": name}, "data": status.data}
        try:
            self._send("PATCH", f"{collection}/{name}", body, MERGE_PATCH)
        except ApiError as error:
            if error.status != 404:
                raise
            self._send("POST", collection, body)

    def _version_of(self, answer: bytes) -> str:
        version = msgspec.json.decode(answer, type=wire.Object).metadata.resource_version
        with self._lock:
            self.last_version = max(self.last_version, int(version) if version.isdecimal() else 0)
        return version

    # Until the answer comes the pod's room stays held: it may have been admitted.
    @tenacity.retry(
        retry=_IF_TRANSIENT, stop=tenacity.stop_after_delay(60), wait=_pause, reraise=True
    )
    def _read(self, pod: Pod) -> wire.Pod | None:
        """The pod as it is now; None if it is gone or another has its name."""
        try:
            current = msgspec.json.decode(self._send("GET", _path(pod)), type=wire.Pod)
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
        # The server gives up when we do, so that no write lands long after its decision.
        query = {"timeout": f"{_TIMEOUT_SECONDS}s"} | ({"dryRun": "All"} if dry_run else {})
        return self._api.request(
            method, path, body, query=query, content_type=content_type, timeout=_TIMEOUT_SECONDS + 1
        )

    def _wait_for_turn(self) -> None:
        with self._lock:
            now = time.monotonic()
            self._next_turn = turn = max(self._next_turn, now - 1) + self._gap  # a second's burst
        if turn > now:
            time.sleep(turn - now)


def _path(pod: Pod) -> str:
    return f"/api/v1/namespaces/{pod.namespace}/pods/{pod.name}"


def _annotation(key: str) -> str:
    return f"/metadata/annotations/{key.replace('/', '~1')}"


def _raise_if_changed(pod: Pod, current: wire.Pod | None, error: ApiError) -> None:
    """A failed precondition and a webhook's denial can both be a bare 422; only the pod tells."""
    if current is None or current.metadata.resource_version != pod.version:
        raise PodChangedError(str(pod)) from error
