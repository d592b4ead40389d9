"""Requests to the API server, as bytes.

The Kubernetes client library is used only to read credentials. Its models are slow and lossy, and
its watches can end in silence.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlencode

import msgspec
import urllib3

from caei.errors import CaeiError
from caei.kube.client.access.connection import connect

JSON_PATCH = "application/json-patch+json"
MERGE_PATCH = "application/merge-patch+json"
STRATEGIC_PATCH = "application/strategic-merge-patch+json"
_CONNECT_SECONDS = 5.0

Query = Mapping[str, str | int]
T = TypeVar("T")


class ApiError(CaeiError):
    """A failed request. Status 0 means that no answer came, so a write may have been applied."""

    def __init__(self, status: int, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after

    @property
    def is_transient(self) -> bool:
        return self.status in (0, 429) or self.status >= 500


class Api:
    """A connection to one API server."""

    def __init__(
        self, kubeconfig: Path | None = None, context: str | None = None, connections: int = 16
    ) -> None:
        self._connection = connect(kubeconfig, context, connections)
        self.host, self.namespace = self._connection.host, self._connection.namespace

    def request(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        query: Query | None = None,
        content_type: str = "application/json",
        timeout: float = 15.0,
    ) -> bytes:
        """The body of the answer. Raises `ApiError` for anything but success."""
        with self._open(method, path, body, query, content_type, timeout) as response:
            return bytes(response.data)

    def get(self, path: str) -> bytes | None:
        """The body of the answer, or None if there is nothing at that path."""
        try:
            return self.request("GET", path)
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    def lines(self, path: str, query: Query, silence: float) -> Iterator[bytes]:
        """The lines of a stream, after an empty one that says it is open."""
        with self._open("GET", path, None, query, "application/json", silence) as response:
            yield b""
            rest = b""
            while chunk := response.read1(2**16):
                *lines, rest = (rest + chunk).split(b"\n")
                yield from lines
            if rest:
                raise ApiError(0, "the stream ended in the middle of a line")

    @contextmanager
    def _open(
        self,
        method: str,
        path: str,
        body: object,
        query: Query | None,
        content_type: str,
        timeout: float,
    ) -> Iterator[Any]:
        connection, url = (
            self._connection,
            self.host + path + (f"?{urlencode(query)}" if query else ""),
        )
        headers = connection.headers.copy()
        headers.update(
            {"Accept": "application/json", "Content-Type": content_type, "User-Agent": "caei"}
        )
        try:
            if authorization := connection.authorization():
                headers["Authorization"] = authorization
        except (CaeiError, OSError) as error:
            raise ApiError(0, str(error)) from error
        try:
            response = connection.pool.request(
                method,
                url,
                body=None if body is None else msgspec.json.encode(body),
                headers=headers,
                timeout=urllib3.Timeout(connect=min(timeout, _CONNECT_SECONDS), read=timeout),
                preload_content=False,
            )
            if response.status == 401:
                connection.on_unauthorized(authorization)
            try:
                if response.status >= 300:
                    raise _refusal(response)
                yield response
            finally:
                if response.connection:  # not read to its end, so it cannot be used again
                    response.close()
                    response.release_conn()
        except (urllib3.exceptions.HTTPError, OSError) as error:
            cause = error.__cause__ or getattr(error, "reason", None) or error
            detail = " ".join(str(cause).split())
            raise ApiError(0, f"cannot reach the API server at {self.host}: {detail}") from error


def decode(answer: bytes, schema: type[T]) -> T:
    """An answer as `schema`. A proxy may send a page of its own, and call that a success."""
    try:
        return msgspec.json.decode(answer, type=schema)
    except msgspec.DecodeError as error:
        raise ApiError(200, f"the answer is not the API server's: {answer[:60]!r}") from error


def _refusal(response: Any) -> ApiError:
    try:
        message = msgspec.json.decode(response.data)["message"]
    except (msgspec.DecodeError, KeyError, TypeError):
        message = response.reason
    wait = response.headers.get("Retry-After", "")
    return ApiError(
        response.status,
        f"the API server answered {response.status}: {message}",
        float(wait) if wait.isdecimal() else 0.0,
    )
