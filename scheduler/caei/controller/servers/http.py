"""/metrics, /healthz and /readyz."""

import socket
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import structlog
from prometheus_client import CollectorRegistry, MetricsHandler

from caei.errors import CaeiError

log = structlog.get_logger()

Probe = Callable[[], str | None]  # what is wrong, if anything


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, address: tuple[str, int], handler: Any) -> None:
        # No host means every address, in a cluster of either family.
        is_dual = not address[0] and socket.has_dualstack_ipv6()
        self.address_family = socket.AF_INET6 if is_dual or ":" in address[0] else socket.AF_INET
        super().__init__(address, handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a client that hangs up is no fault of ours
            log.exception("request failed")


@contextmanager
def serving(
    address: tuple[str, int], metrics: CollectorRegistry, probes: Mapping[str, Probe]
) -> Iterator[str]:
    """Serve in the background, and yield the URL."""

    class Handler(MetricsHandler):
        registry = metrics
        timeout = 10

        def do_GET(self) -> None:  # noqa: N802
            path = self.path.partition("?")[0]
            if path == "/metrics":
                super().do_GET()
            elif path in probes:
                problem = probes[path]()
                answer(self, 503 if problem else 200, problem or "ok")
            else:
                answer(self, 404, f"try /metrics, {', '.join(probes)}")

    with listening(address, Handler) as place:
        yield f"http://{place}"


def answer(
    handler: BaseHTTPRequestHandler, status: int, text: str, kind: str = "text/plain; charset=utf-8"
) -> None:
    """Send a whole response."""
    body = f"{text}\n".encode()
    handler.send_response(status)
    handler.send_header("Content-Type", kind)
    handler.send_header("Content-Length", str(len(body)))
    handler.end_headers()
    handler.wfile.write(body)


@contextmanager
def listening(address: tuple[str, int], handler: type[BaseHTTPRequestHandler]) -> Iterator[str]:
    """Serve in the background, and yield HOST:PORT."""
    host = f"[{address[0]}]" if ":" in address[0] else address[0]
    try:
        server = _Server(address, handler)
    except OSError as error:
        raise CaeiError(
            f"cannot listen on {host}:{address[1]}: {error.strerror}; choose another address"
        ) from error
    threading.Thread(target=server.serve_forever, args=[0.1], name="http", daemon=True).start()
    try:
        yield f"{host or '0.0.0.0'}:{server.server_address[1]}"
    finally:
        server.shutdown()
        server.server_close()
