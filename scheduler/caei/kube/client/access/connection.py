"""Where the API server is, and who we are to it."""

import base64
import os
import ssl
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from urllib.parse import quote

import urllib3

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
    from kubernetes.client import Configuration
    from kubernetes.config.incluster_config import InClusterConfigLoader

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
    host, tls = cluster["server"].rstrip("/"), _tls_of(context)
    name = {"server_hostname": cluster["tls-server-name"]} if "tls-server-name" in cluster else {}
    pool = pool_for(host, tls, cluster.get("proxy-url"), maxsize=connections, **name)

    def use_certificate(both: Path) -> None:
        tls.load_cert_chain(both)
        pool.clear()  # an open connection goes on with the old one

    connection = Connection(host, context.namespace, pool, _authorization(context.user))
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


def _tls_of(context: Context) -> ssl.SSLContext:
    def pem(entry: Entry, key: str) -> str:
        if data := entry.fields.get(f"{key}-data"):
            return base64.b64decode(data).decode(errors="ignore")
        return Path(entry.fields[key]).read_text(errors="ignore") if key in entry.fields else ""

    verifies = not context.cluster.fields.get("insecure-skip-tls-verify")
    authority = pem(context.cluster, "certificate-authority").encode("ascii", "ignore").decode()
    tls = tls_context(None, authority, verifies)
    if certificate := pem(context.user, "client-certificate"):
        with tempfile.TemporaryDirectory() as directory:  # `ssl` takes a key only from a file
            both = Path(directory, "client.pem")
            both.write_text(f"{certificate}\n{pem(context.user, 'client-key')}")
            tls.load_cert_chain(both)
    return tls


def _authorization(user: Entry) -> Callable[[], str | None]:
    """A fixed token or password, or the library's gcp provider. It renews others wrongly."""
    fields = user.fields
    if fields.get("auth-provider", {}).get("name") == "gcp":
        from kubernetes.client import Configuration
        from kubernetes.config.kube_config import KubeConfigLoader

        document = {
            "clusters": [{"name": "it", "cluster": {"server": ""}}],
            "users": [{"name": "it", "user": {"auth-provider": fields["auth-provider"]}}],
            "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it"}}],
        }
        KubeConfigLoader(document, "it").load_and_set(settings := Configuration())
        return partial(settings.get_api_key_with_prefix, "BearerToken")
    header = f"Bearer {fields['token']}" if "token" in fields else None
    if not header and "username" in fields:
        login = f"{fields['username']}:{fields.get('password', '')}"
        header = urllib3.make_headers(basic_auth=login)["authorization"]
    return lambda: header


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
