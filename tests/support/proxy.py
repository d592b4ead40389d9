"""A loopback proxy in front of the real API server, for the faults that it will not make."""

import itertools
import json
import threading
from contextlib import suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from caei.kube.client.api import Api, ApiError
from tests.support.control_plane import write_kubeconfig


@dataclass
class Request:
    method: str
    path: str
    query: str
    body: bytes

    @property
    def is_watch(self):
        return "watch=true" in self.query

    def ungates(self, name=""):
        is_real = self.method == "PATCH" and "dryRun" not in self.query
        return is_real and self.path.endswith(name) and b'"remove"' in self.body


class Proxy:
    """`rule(request)` gives a status to refuse with, "lose" to drop the answer, "html" for a
    page of its own with status 200, or None.

    `stream_rule(request, line)` gives "cut" to end a watch mid-line, "mute" to go silent for
    good, "gone" for a 410, or None.
    """

    def __init__(self, kubeconfig, directory):
        self.rule = lambda request: None
        self.stream_rule = lambda request, line: None
        self.requests = []
        self.api = Api(kubeconfig, connections=64)
        self.closed = threading.Event()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.proxy = self
        self._server.socket.listen(128)
        server = {"server": f"http://127.0.0.1:{self._server.server_port}"}
        self.kubeconfig = write_kubeconfig(directory / "proxied-kubeconfig", server, {})
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()

    def close(self):
        self.closed.set()
        self._server.shutdown()
        self._server.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(OSError):
            super().handle()

    def log_message(self, *_):
        pass

    def relay(self):
        proxy = self.server.proxy
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(self.command, *self.path.partition("?")[::2], body)
        proxy.requests.append(request)
        fault = proxy.rule(request)
        try:
            if isinstance(fault, int):
                raise ApiError(fault, "injected")
            if fault == "html":
                return self._answer(200, b"<html>Please log in</html>")
            if request.is_watch:
                return self._stream(proxy, request)
            kind = self.headers["Content-Type"]
            answer = proxy.api.request(
                self.command, self.path, json.loads(body or "null"), content_type=kind
            )
            status = 200
        except ApiError as error:
            status, answer = error.status, json.dumps({"message": str(error)}).encode()
        if fault == "lose" or not status:
            self.close_connection = True
            return None
        return self._answer(status, answer)

    def _answer(self, status, answer):
        self.send_response(status)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def _stream(self, proxy, request):
        self.close_connection = True
        lines = proxy.api.lines(self.path, {}, 60)
        next(lines)
        self.send_response(200)
        self.send_header("Transfer-Encoding", "chunked")
        self.send_header("Connection", "close")  # or the client's next request races the close
        self.end_headers()
        with suppress(ApiError):
            for line in lines:
                fault = proxy.stream_rule(request, line)
                if fault == "mute":
                    proxy.closed.wait(60)
                    return
                if fault == "gone":
                    line = b'{"type":"ERROR","object":{"code":410,"message":"too old"}}'
                self._chunk(line[: len(line) // 2] if fault == "cut" else line + b"\n")
                if fault:
                    break
            self._chunk(b"")

    def _chunk(self, data):
        self.wfile.write(b"%x\r\n%s\r\n" % (len(data), data))

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = relay  # noqa: N815


def once(proxy, matches, action):
    """Run `action` just before the first matching request reaches the server."""
    count = itertools.count()
    proxy.rule = lambda request: action() if matches(request) and not next(count) else None
