"""Gating for clusters that serve no MutatingAdmissionPolicy. The chart has the same rules."""

import base64
import json
import mmap
import queue
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct, field

from caei.controller.servers.http import answer, listening
from caei.errors import CaeiError
from caei.kube.names import GATE, POD_ANNOTATIONS, SERVICE_OWNERS

_MAX_BYTES = 8 * 2**20
# Bodies are read into a fixed set of buffers, so no number of requests takes more memory.
# Ordinary pods have their own, and never wait behind a large one.
_BUFFERS = {2**17: 32, _MAX_BYTES: 2}  # how many of each size
_MAX_LIST_BYTES = 2**17
_WAIT_SECONDS, _READ_SECONDS, _IDLE_SECONDS = 5, 10, 120
_NULL = msgspec.Raw(b"null")


# Raw fields are views of the buffer. Decoded, a list of tiny items would take many times its size.
_Annotations = msgspec.defstruct(
    "_Annotations",
    [
        (f"_{n}", msgspec.Raw, field(default=_NULL, name=key))
        for n, key in enumerate(POD_ANNOTATIONS)
    ],
)


class _Metadata(Struct, rename="camel"):
    owner_references: msgspec.Raw = _NULL
    annotations: msgspec.Raw = _NULL


class _Spec(Struct, rename="camel"):
    node_name: msgspec.Raw = _NULL
    scheduling_gates: msgspec.Raw = _NULL


class _Pod(Struct):
    spec: _Spec
    metadata: _Metadata = field(default_factory=_Metadata)


class _Request(Struct):
    uid: msgspec.Raw
    operation: msgspec.Raw
    object: _Pod | None = None


class _Review(Struct):
    request: _Request


class _Item(Struct):
    kind: str = ""
    name: str = ""


def review(body: bytes | memoryview) -> dict[str, Any]:
    """The answer to an AdmissionReview. The API server has already chosen the namespaces."""
    request = msgspec.json.decode(body, type=_Review).request
    response = {"uid": _small(request.uid, str), "allowed": True}
    is_new = _small(request.operation, str) == "CREATE"
    if is_new and request.object and (patch := _gate_patch(request.object)):
        encoded = base64.b64encode(json.dumps(patch).encode()).decode()
        response |= {"patchType": "JSONPatch", "patch": encoded}
    return {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response}


def _gate_patch(pod: _Pod) -> list[dict[str, Any]]:
    gates = [each.name for each in _small(pod.spec.scheduling_gates, list[_Item] | None) or []]
    owners = _small(pod.metadata.owner_references, list[_Item] | None) or []
    is_service = any(owner.kind in SERVICE_OWNERS for owner in owners)
    if is_service or _small(pod.spec.node_name, str | None):
        return []
    # A copy of another pod, such as `kubectl debug` makes, brings that pod's annotations.
    copied = (
        msgspec.json.decode(pod.metadata.annotations, type=_Annotations | None) or _Annotations()
    )
    patch: list[dict[str, Any]] = [
        {"op": "remove", "path": f"/metadata/annotations/{key.replace('/', '~1')}"}
        for key, value in zip(POD_ANNOTATIONS, msgspec.structs.astuple(copied), strict=True)
        if value != _NULL
    ]
    if not gates:
        patch.append({"op": "add", "path": "/spec/schedulingGates", "value": [{"name": GATE}]})
    elif GATE not in gates:
        patch.append({"op": "add", "path": "/spec/schedulingGates/-", "value": {"name": GATE}})
    return patch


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
                    verdict = json.dumps(review(body))
            except queue.Empty:
                self.close_connection = True
                answer(self, 503, "too many requests at once")
            except (ValueError, TypeError, RecursionError, msgspec.DecodeError):
                self.close_connection = True
                answer(self, 400, "expected an AdmissionReview of a pod, of at most 8 MiB")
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
