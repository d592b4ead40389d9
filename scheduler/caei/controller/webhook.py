"""Gating for clusters that serve no MutatingAdmissionPolicy. The chart has the same rules."""

import base64
import json
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any

from caei.controller.http import answer, listening
from caei.errors import CaeiError
from caei.kube.names import GATE, SERVICE_OWNERS

_MAX_BYTES = 8 * 2**20


def gate_patch(pod: dict[str, Any]) -> list[dict[str, Any]]:
    """The API server has already chosen the namespaces."""
    spec, gate = pod["spec"], {"name": GATE}
    gates = spec.get("schedulingGates") or []
    owners = pod.get("metadata", {}).get("ownerReferences") or []
    if gate in gates or spec.get("nodeName") or any(o["kind"] in SERVICE_OWNERS for o in owners):
        return []
    return [{"op": "add", "path": "/spec/schedulingGates", "value": [*gates, gate]}]


def review(body: bytes) -> dict[str, Any]:
    request = json.loads(body)["request"]
    response = {"uid": request["uid"], "allowed": True}
    if request["operation"] == "CREATE" and (patch := gate_patch(request["object"])):
        encoded = base64.b64encode(json.dumps(patch).encode()).decode()
        response |= {"patchType": "JSONPatch", "patch": encoded}
    return {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response}


@contextmanager
def serving_webhook(address: tuple[str, int], certificates: Path) -> Iterator[str]:
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        tls.load_cert_chain(certificates / "tls.crt", certificates / "tls.key")
    except OSError as error:
        raise CaeiError(f"cannot use tls.crt and tls.key in {certificates}: {error}") from error

    class Handler(BaseHTTPRequestHandler):
        protocol_version, timeout, disable_nagle_algorithm = "HTTP/1.1", 120, True

        def setup(self) -> None:  # in the connection's own thread: a handshake can stall
            self.request.settimeout(10)
            self.request = tls.wrap_socket(self.request, server_side=True)
            super().setup()

        def do_GET(self) -> None:
            answer(self, 200 if self.path == "/healthz" else 404, "ok")

        def do_POST(self) -> None:
            try:
                size = int(self.headers["Content-Length"])
                if not 0 <= size <= _MAX_BYTES:
                    raise ValueError(size)
                verdict = json.dumps(review(self.rfile.read(size)))
            except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
                self.close_connection = True
                answer(self, 400, "expected an AdmissionReview of a pod, of at most 8 MiB")
            else:
                answer(self, 200, verdict, "application/json")

        def log_message(self, format: str, *args: Any) -> None:
            """The API server's audit log has every request."""

    with listening(address, Handler) as place:
        yield f"https://{place}"
