"""Gating, and recording who created what, for clusters that serve no MutatingAdmissionPolicy.

The chart's policies have the same rules.
"""

import base64
import json
import mmap
import queue
import ssl
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct, field

from caei.controller.servers.http import answer, listening
from caei.errors import CaeiError
from caei.kube.names import (
    ADMIN_BUMP,
    ADMIN_HOLD,
    GATE,
    POD_ANNOTATIONS,
    QUEUED_SERVICE_OWNERS,
    SERVICE_OWNERS,
    USER,
)

_MAX_BYTES = 8 * 2**20
# Bodies are read into a fixed set of buffers, so no number of requests takes more memory.
# Ordinary pods have their own, and never wait behind a large one.
_BUFFERS = {2**17: 32, _MAX_BYTES: 2}  # how many of each size
_MAX_LIST_BYTES = 2**17
_WAIT_SECONDS, _READ_SECONDS, _IDLE_SECONDS = 5, 10, 120
_NULL = msgspec.Raw(b"null")
_KEYS = (*POD_ANNOTATIONS, ADMIN_HOLD, ADMIN_BUMP, USER)


# Raw fields are views of the buffer. Decoded, a list of tiny items would take many times its size.
_Annotations = msgspec.defstruct(
    "_Annotations",
    [(f"_{n}", msgspec.Raw, field(default=_NULL, name=key)) for n, key in enumerate(_KEYS)],
)


class _Metadata(Struct, rename="camel"):
    owner_references: msgspec.Raw = _NULL
    annotations: msgspec.Raw = _NULL


class _Spec(Struct, rename="camel"):
    node_name: msgspec.Raw = _NULL
    scheduling_gates: msgspec.Raw = _NULL


class _Object(Struct):
    spec: _Spec = field(default_factory=_Spec)
    metadata: _Metadata = field(default_factory=_Metadata)


class _UserInfo(Struct):
    username: msgspec.Raw = _NULL


class _Request(Struct, rename="camel"):
    uid: msgspec.Raw
    operation: msgspec.Raw
    user_info: _UserInfo = field(default_factory=_UserInfo)
    object: _Object | None = None
    old_object: _Object | None = None


class _Review(Struct):
    request: _Request


class _Item(Struct):
    kind: str = ""
    name: str = ""


def review(body: bytes | memoryview, path: str = "/gate") -> dict[str, Any]:
    """The answer to an AdmissionReview. The API server has already chosen the namespaces.

    Those that queue their services come to a path that ends in `/services`. What is not to be
    gated comes to one that ends in `/user`.
    """
    request, patch = msgspec.json.decode(body, type=_Review).request, []
    response = {"uid": _small(request.uid, str), "allowed": True}
    is_new = _small(request.operation, str) == "CREATE"
    role = path.partition("?")[0].rpartition("/")[2]
    if request.object and is_new and role != "user":
        patch = _gate_patch(request.object, role == "services")
    if patch := patch + _user_patch(request, is_new):
        encoded = base64.b64encode(json.dumps(patch).encode()).decode()
        response |= {"patchType": "JSONPatch", "patch": encoded}
    return {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response}


def _gate_patch(pod: _Object, queues_services: bool) -> list[dict[str, Any]]:
    gates = [each.name for each in _small(pod.spec.scheduling_gates, list[_Item] | None) or []]
    owners = _small(pod.metadata.owner_references, list[_Item] | None) or []
    exempt = set(SERVICE_OWNERS).difference(QUEUED_SERVICE_OWNERS if queues_services else ())
    if any(owner.kind in exempt for owner in owners) or _small(pod.spec.node_name, str | None):
        return []
    # A copy of another pod, such as `kubectl debug` makes, brings that pod's annotations.
    patch = _removing(POD_ANNOTATIONS, pod)
    if not gates:
        patch.append({"op": "add", "path": "/spec/schedulingGates", "value": [{"name": GATE}]})
    elif GATE not in gates:
        patch.append({"op": "add", "path": "/spec/schedulingGates/-", "value": {"name": GATE}})
    return patch


def _user_patch(request: _Request, is_new: bool) -> list[dict[str, Any]]:
    """Record the creator of a new object, and put the record back if an update leaves it out."""
    new, old, patch = request.object, request.old_object, []
    if new is None or not (is_new or (old and USER not in _annotations(new))):
        return []
    user = _annotations(old).get(USER, _NULL) if old else request.user_info.username
    if is_new and new.metadata.owner_references != _NULL:  # these were copied from its owner
        patch = _removing((ADMIN_HOLD, ADMIN_BUMP), new)
    if user != _NULL:
        if new.metadata.annotations == _NULL:
            patch.append({"op": "add", "path": "/metadata/annotations", "value": {}})
        patch.append({"op": "add", "path": _pointer(USER), "value": _small(user, str)})
    return patch


def _annotations(item: _Object) -> dict[str, msgspec.Raw]:
    """Those of ours that an object has."""
    found = msgspec.json.decode(item.metadata.annotations, type=_Annotations | None)
    values = msgspec.structs.astuple(found or _Annotations())
    return {key: value for key, value in zip(_KEYS, values, strict=True) if value != _NULL}


def _removing(keys: Sequence[str], item: _Object) -> list[dict[str, Any]]:
    return [{"op": "remove", "path": _pointer(key)} for key in _annotations(item) if key in keys]


def _pointer(key: str) -> str:
    return f"/metadata/annotations/{key.replace('/', '~1')}"


def _small(value: msgspec.Raw, schema: Any) -> Any:
    if len(value) > _MAX_LIST_BYTES:
        raise ValueError("a field is too large")
    return msgspec.json.decode(value, type=schema)


class _Buffers:
    def __init__(self) -> None:
        self._free = {size: queue.LifoQueue[mmap.mmap]() for size in _BUFFERS}
        for size, count in _BUFFERS.items():
            for _ in range(count):
                self._free[size].put(mmap.mmap(-1, size))  # takes no memory until it is used

    @contextmanager
    def borrow(self, size: int) -> Iterator[memoryview]:
        """Room for one body. Raises `queue.Empty` if none comes free in time."""
        free = self._free[min(each for each in self._free if each >= size)]
        buffer = free.get(timeout=_WAIT_SECONDS)
        try:
            yield memoryview(buffer)[:size]
        finally:
            free.put(buffer)


class _Certificate:
    """The one in a directory, read again when it changes: cert-manager renews it in place."""

    def __init__(self, directory: Path) -> None:
        self._files = directory / "tls.crt", directory / "tls.key"
        try:
            self._read = self._load()
        except OSError as error:
            raise CaeiError(f"cannot use tls.crt and tls.key in {directory}: {error}") from error

    def context(self) -> ssl.SSLContext:
        with suppress(OSError):  # half written, and the old one still serves
            if self._files[0].read_bytes() != self._read[0]:
                self._read = self._load()
        return self._read[1]

    def _load(self) -> tuple[bytes, ssl.SSLContext]:
        text, tls = self._files[0].read_bytes(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        tls.load_cert_chain(*self._files)
        return text, tls


@contextmanager
def serving_webhook(address: tuple[str, int], certificates: Path) -> Iterator[str]:
    """Serve over TLS in the background, and yield the URL."""
    certificate, buffers = _Certificate(certificates), _Buffers()

    class Handler(BaseHTTPRequestHandler):
        protocol_version, timeout, disable_nagle_algorithm = "HTTP/1.1", _IDLE_SECONDS, True

        def setup(self) -> None:  # in the connection's own thread: a handshake can stall
            self.request.settimeout(10)
            self.request = certificate.context().wrap_socket(self.request, server_side=True)
            super().setup()

        def do_GET(self) -> None:
            answer(self, 200 if self.path == "/healthz" else 404, "ok")

        def do_POST(self) -> None:
            try:
                size = int(self.headers["Content-Length"])
                if not 0 <= size <= _MAX_BYTES:
                    raise ValueError(size)
                with buffers.borrow(size) as body:
                    self._read_into(body)
                    verdict = json.dumps(review(body, self.path))
            except queue.Empty:
                self.close_connection = True
                answer(self, 503, "too many requests at once")
            except (ValueError, TypeError, RecursionError, msgspec.DecodeError):
                self.close_connection = True
                answer(self, 400, "expected an AdmissionReview of at most 8 MiB")
            else:
                answer(self, 200, verdict, "application/json")

        def _read_into(self, body: memoryview) -> None:
            """A slow sender must not keep a buffer for long."""
            deadline = time.monotonic() + _READ_SECONDS
            while len(body):
                self.request.settimeout(max(0.001, deadline - time.monotonic()))
                if not (count := self.rfile.readinto1(body)):
                    raise ValueError("the body is cut short")
                body = body[count:]
            self.request.settimeout(_IDLE_SECONDS)

        def log_message(self, format: str, *args: Any) -> None:
            """The API server's audit log has every request."""

    with listening(address, Handler) as place:
        yield f"https://{place}"
