"""Bytes to and from the API server. The client library supplies credentials and transport only:
its models are slow and lossy, and its watches can end in silence."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import urllib3
from kubernetes import client, config
from kubernetes.config.incluster_config import InClusterConfigLoader
from kubernetes.config.kube_config import KubeConfigMerger

from caei.errors import CaeiError

JSON_PATCH = "application/json-patch+json"
MERGE_PATCH = "application/merge-patch+json"
_CONNECT_SECONDS = 5.0
_SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")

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
        settings = client.Configuration()
        self.namespace = _load_credentials(settings, kubeconfig, context)
        settings.keep_alive = True
        settings.retries = False
        settings.connection_pool_maxsize = connections
        if not settings.verify_ssl:  # the kubeconfig asked for it; a warning a request is noise
            urllib3.disable_warnings(urllib3.exceptions.InsecureRequestWarning)
        self.host: str = settings.host
        self._client = client.ApiClient(settings)
        self._client.user_agent = "caei"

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
        try:
            _, url, headers, _, _ = self._client.param_serialize(
                method,
                path,
                query_params=list((query or {}).items()),
                header_params={"Accept": "application/json", "Content-Type": content_type},
                auth_settings=["BearerToken"],
            )
            timeouts = (min(timeout, _CONNECT_SECONDS), timeout)
            response = self._client.call_api(method, url, headers, body, None, timeouts).response
            try:
                if response.status >= 300:
                    raise _refusal(response)
                yield response
            finally:
                if response.connection:  # not read to its end, so it cannot be used again
                    response.close()
                    response.release_conn()
        except (urllib3.exceptions.HTTPError, client.ApiException, OSError) as error:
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


def _follow_token(settings: Any, token: Path) -> None:
    """Read the token anew for each request: the library would go on sending a rotated one."""

    def reread(current: Any) -> None:
        current.api_key["BearerToken"] = f"Bearer {token.read_text().strip()}"

    settings.refresh_api_key_hook = reread


def _load_credentials(settings: Any, kubeconfig: Path | None, context: str | None) -> str:
    """Fill in `settings` from where kubectl looks, and return the default namespace."""
    named = str(kubeconfig) if kubeconfig else os.environ.get("KUBECONFIG")
    paths = named or str(Path("~/.kube/config").expanduser())
    exists = any(Path(path).expanduser().is_file() for path in paths.split(os.pathsep))
    if not exists and (named or "KUBERNETES_SERVICE_HOST" not in os.environ):
        raise CaeiError(
            f"no cluster: there is no kubeconfig at {paths}. "
            "Pass --kubeconfig, set KUBECONFIG, or try `caei demo`, which needs none"
        )
    try:
        if not exists:
            token, authority = _SERVICE_ACCOUNT / "token", _SERVICE_ACCOUNT / "ca.crt"
            InClusterConfigLoader(str(token), str(authority)).load_and_set(settings)
            _follow_token(settings, token)
            return (_SERVICE_ACCOUNT / "namespace").read_text().strip()
        config.load_kube_config(paths, context, settings, persist_config=False)
        merged = KubeConfigMerger(paths).config
        chosen = merged["contexts"].get_with_name(context or merged["current-context"])["context"]
        has_user = merged.safe_get("users") and chosen.safe_get("user")
        user = has_user and merged["users"].get_with_name(chosen["user"], safe=True)
        if user and (token_file := user["user"].safe_get("tokenFile")):
            _follow_token(settings, Path(user.path).parent / token_file)
    except Exception as error:  # the loader lets through whatever a malformed file provokes
        source = f"the kubeconfig {paths}" if exists else "this pod's service account"
        raise CaeiError(f"cannot use {source}: {' '.join(str(error).split())}") from error
    return str(chosen.safe_get("namespace") or "default")
