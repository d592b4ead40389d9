"""Instant queries of a Prometheus server."""

import http.client
import urllib.error
import urllib.parse
import urllib.request

import msgspec

from caei.errors import CaeiError, InputError

_TIMEOUT_SECONDS, _MAX_BYTES = 300, 2**28


class Series(msgspec.Struct):
    """One series of an answer."""

    metric: dict[str, str]
    value: tuple[float, float]  # its time, and its value


class _Data(msgspec.Struct):
    result: list[Series]


class _Answer(msgspec.Struct):
    status: str
    data: _Data | None = None
    error: str = ""
    warnings: list[str] = []


class Prometheus:
    """A server, or anything else that answers its HTTP API."""

    def __init__(self, url: str, token: str = "") -> None:
        try:
            parts = urllib.parse.urlsplit(url if "://" in url else f"http://{url}")
        except ValueError as error:
            raise InputError(f"--prometheus is no URL: {error}") from error
        if parts.username:
            raise InputError("--prometheus may not hold a password; give --token-file instead")
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise InputError(f"{url!r} is not a URL such as http://127.0.0.1:9090")
        self._url = parts._replace(query="", fragment="").geturl().rstrip("/")
        self._token, self.warnings = token, list[str]()

    def query(self, expression: str, at: float) -> list[Series]:
        query = urllib.parse.urlencode({"query": expression, "time": at})
        request = urllib.request.Request(f"{self._url}/api/v1/query?{query}")
        try:
            if self._token:
                request.add_unredirected_header("Authorization", f"Bearer {self._token}")
            with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
                status, body = response.status, response.read(_MAX_BYTES)
        except urllib.error.HTTPError as error:
            status, body = error.code, error.read(_MAX_BYTES)
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            raise CaeiError(f"cannot reach Prometheus at {self._url}: {cause}") from error
        try:
            answer = msgspec.json.decode(body, type=_Answer, strict=False)
        except msgspec.DecodeError as error:
            raise CaeiError(
                f"{self._url} answered with HTTP {status}, and not as Prometheus does"
            ) from error
        if answer.data is None:
            raise CaeiError(f"Prometheus refused the query: {answer.error}")
        self.warnings += answer.warnings
        return answer.data.result
