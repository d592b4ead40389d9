"""Where the API server is, and who we are to it."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import urllib3
from kubernetes.client import Configuration
from kubernetes.config.incluster_config import InClusterConfigLoader
from kubernetes.config.kube_config import KubeConfigLoader

from caei.errors import CaeiError
from caei.kube.client.access.credentials import Renewing, exec_token, file_token, oidc_token
from caei.kube.client.access.kubeconfig import Context, Entry, read_context
from caei.kube.client.access.transport import pool_for, tls_context

_SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")


@dataclass
class Connection:
    """All that a request needs."""

    host: str
    namespace: str
    pool: urllib3.PoolManager
    authorization: Callable[[], str | None]
    on_unauthorized: Callable[[str | None], None] = lambda header: None
    headers: urllib3.HTTPHeaderDict = field(default_factory=urllib3.HTTPHeaderDict)


def connect(kubeconfig: Path | None, context: str | None, connections: int) -> Connection:
    """A connection from where kubectl looks for one."""
    named = str(kubeconfig) if kubeconfig else os.environ.get("KUBECONFIG")
    paths = [Path(p).expanduser() for p in (named or "~/.kube/config").split(os.pathsep) if p]
    exists, place = any(map(Path.exists, paths)), os.pathsep.join(map(str, paths))
    if not exists and (named or "KUBERNETES_SERVICE_HOST" not in os.environ):
        raise CaeiError(
            f"no cluster: there is no kubeconfig at {place}. "
            "Pass --kubeconfig, set KUBECONFIG, or try `caei demo`, which needs none"
        )
    try:
        if exists:
            return _from_context(read_context(paths, context), connections)
        return _from_service_account(connections)
    except Exception as error:  # the loader lets through whatever a malformed file provokes
        source = f"the kubeconfig {place}" if exists else "this pod's service account"
        raise CaeiError(f"cannot use {source}: {' '.join(str(error).split())}") from error


def _from_service_account(connections: int) -> Connection:
    settings, token = Configuration(), _SERVICE_ACCOUNT / "token"
    InClusterConfigLoader(str(token), str(_SERVICE_ACCOUNT / "ca.crt")).load_and_set(settings)
    return Connection(
        settings.host,
        (_SERVICE_ACCOUNT / "namespace").read_text().strip(),
        pool_for(settings.host, tls_context(settings.ssl_ca_cert), maxsize=connections),
        Renewing(partial(file_token, token)).header,
    )


def _from_context(context: Context, connections: int) -> Connection:
    user, cluster = context.user.fields, context.cluster.fields
    provider = user.get("auth-provider", {}).get("name")
    if provider not in (None, "oidc", "gcp"):
        raise CaeiError(f"the auth-provider {provider} is not supported; use an exec plug-in")
    if "server" not in cluster:
        raise CaeiError(f"the cluster {context.cluster.name!r} has no server")
    settings = _library_settings(context)
    tls = tls_context(settings.ssl_ca_cert, verifies=settings.verify_ssl)
    if settings.cert_file:
        tls.load_cert_chain(settings.cert_file, settings.key_file)
    name = {"server_hostname": cluster["tls-server-name"]} if "tls-server-name" in cluster else {}
    pool = pool_for(settings.host, tls, cluster.get("proxy-url"), maxsize=connections, **name)

    def use_certificate(both: Path) -> None:
        tls.load_cert_chain(both)
        pool.clear()  # an open connection goes on with the old one

    fixed = partial(settings.get_api_key_with_prefix, "BearerToken")
    connection = Connection(settings.host, context.namespace, pool, fixed)
    connection.headers = _impersonation(context.user)
    if provider == "oidc":
        renewing = Renewing(partial(oidc_token, context.user))
    elif "tokenFile" in user:
        renewing = Renewing(partial(file_token, Path(user["tokenFile"])))
    elif "exec" in user and "token" not in user:
        renewing = Renewing(partial(exec_token, context, use_certificate))
    else:
        return connection
    connection.authorization, connection.on_unauthorized = renewing.header, renewing.refused
    return connection


def _library_settings(context: Context) -> Any:
    """The certificates and fixed credentials. The library renews the other kinds wrongly."""
    user = {key: value for key, value in context.user.fields.items() if key != "exec"}
    if user.get("auth-provider", {}).get("name") == "oidc":
        del user["auth-provider"]
    document = {
        "clusters": [{"name": "it", "cluster": context.cluster.fields}],
        "users": [{"name": "it", "user": user}],
        "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it"}}],
    }
    KubeConfigLoader(document, "it").load_and_set(settings := Configuration())
    return settings


def _impersonation(user: Entry) -> urllib3.HTTPHeaderDict:
    fields = user.fields
    pairs = [("User", fields.get("as")), ("Uid", fields.get("as-uid"))]
    pairs += [("Group", group) for group in fields.get("as-groups", ())]
    for key, values in fields.get("as-user-extra", {}).items():
        pairs += [(f"Extra-{quote(key, safe='')}", value) for value in values]
    headers = urllib3.HTTPHeaderDict([(f"Impersonate-{name}", str(v)) for name, v in pairs if v])
    if headers and "as" not in fields:
        raise CaeiError("as-uid, as-groups and as-user-extra need a user to act as, in `as`")
    return headers
