"""Tokens that expire. Each is fetched when the last has run out, and not before."""

import base64
import json
import math
import os
import tempfile
import threading
import time
from collections.abc import Callable
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote_plus

import urllib3

from caei.errors import CaeiError
from caei.kube.client.access.kubeconfig import (
    Context,
    Entry,
    store_provider_config,
    stored_provider_config,
)
from caei.kube.client.access.transport import pool_for, tls_context

_OIDC_MARGIN_SECONDS = 10  # as in kubectl
_OIDC_TIMEOUT_SECONDS = 15


class Token(NamedTuple):
    """A bearer token, or nothing where a certificate identifies the user."""

    value: str
    expires: float = math.inf


class Renewing:
    """Gives the Authorization header, and renews its token for all threads at once."""

    def __init__(self, fetch: Callable[[], Token]) -> None:
        self._fetch, self._token, self._lock = fetch, fetch(), threading.Lock()

    def header(self) -> str | None:
        with self._lock:
            if time.time() >= self._token.expires:
                self._token = self._fetch()
            return f"Bearer {self._token.value}" if self._token.value else None

    def refused(self, header: str | None) -> None:
        """The server answered 401, so the token has ended early."""
        with self._lock:
            if (header or "Bearer ") == f"Bearer {self._token.value}":
                self._token = self._token._replace(expires=0.0)


def file_token(path: Path) -> Token:
    """It is read for each request: whoever rotates it may revoke the old one at once."""
    return Token(path.read_text().strip(), expires=0.0)


def exec_token(context: Context, use_certificate: Callable[[Path], None]) -> Token:
    """Run the user's exec plug-in."""
    from kubernetes.config.exec_provider import ExecProvider
    from kubernetes.config.kube_config import ConfigNode

    plug_in = dict(context.user.fields["exec"])
    if os.sep in plug_in.get("command", ""):
        plug_in["command"] = context.user.path(plug_in["command"])
    try:
        cluster = ConfigNode("cluster", dict(context.cluster.fields))
        status = ExecProvider(ConfigNode("exec", plug_in), None, cluster).run()
        expires = status.get("expirationTimestamp")
        token = Token(
            status.get("token", ""),
            datetime.fromisoformat(expires).timestamp() if expires else math.inf,
        )
        if "clientCertificateData" in status or not token.value:
            with tempfile.TemporaryDirectory() as directory:
                both = Path(directory, "client.pem")
                both.write_text(f"{status['clientCertificateData']}\n{status['clientKeyData']}")
                use_certificate(both)
    except Exception as error:  # whatever a foreign program's output provokes
        raise CaeiError(f"the exec plug-in {plug_in.get('command')} failed: {error}") from error
    return token


def oidc_token(user: Entry) -> Token:
    """The stored ID token, or a new one. A refresh token may work only once, so both are stored."""
    try:
        config = stored_provider_config(user)  # kubectl may have refreshed it meanwhile
        if (token := _id_token(config.get("id-token", ""))).expires > time.time():
            return token
        if not config.get("refresh-token"):
            raise CaeiError("it has expired, and there is no refresh-token")
        answer = _refresh(user, config)
        renewed = answer.get("refresh_token") or config["refresh-token"]
        store_provider_config(user, {"id-token": answer["id_token"], "refresh-token": renewed})
        return _id_token(answer["id_token"])
    except (CaeiError, OSError, LookupError, ValueError, urllib3.exceptions.HTTPError) as error:
        raise CaeiError(f"cannot refresh the OIDC token of {user.name}: {error}") from error


def _id_token(text: str) -> Token:
    if not text:
        return Token("", 0.0)
    claims = json.loads(base64.urlsafe_b64decode(text.split(".")[1] + "=="))
    return Token(text, claims.get("exp", math.inf) - _OIDC_MARGIN_SECONDS)


def _refresh(user: Entry, config: dict[str, str]) -> Any:
    file, data = (
        config.get("idp-certificate-authority"),
        config.get("idp-certificate-authority-data"),
    )
    tls = tls_context(file and user.path(file), data and base64.b64decode(data).decode())

    def call(method: str, url: str, **options: Any) -> Any:
        with pool_for(url, tls) as pool:
            answer = pool.request(method, url, timeout=_OIDC_TIMEOUT_SECONDS, **options)
        if answer.status != 200:
            raise CaeiError(f"{url} answered {answer.status}: {answer.data[:100]!r}")
        return answer.json()

    issuer, client = config["idp-issuer-url"].rstrip("/"), config["client-id"]
    endpoint = call("GET", f"{issuer}/.well-known/openid-configuration")["token_endpoint"]
    fields = {"grant_type": "refresh_token", "refresh_token": config["refresh-token"]}
    secret = config.get("client-secret", "")
    post = partial(call, "POST", endpoint, encode_multipart=False)
    try:
        login = urllib3.make_headers(basic_auth=f"{quote_plus(client)}:{quote_plus(secret)}")
        return post(fields=fields, headers=login)
    except CaeiError:  # some providers take the client's name only in the form
        return post(
            fields=fields | {"client_id": client} | ({"client_secret": secret} if secret else {})
        )
