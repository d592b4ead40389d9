"""TLS and proxies, as Go's client has them."""

import os
import re
import socket
import ssl
from typing import Any
from urllib.parse import unquote, urlsplit

import urllib3

from caei.errors import CaeiError

_LOOPBACK = re.compile(r"localhost|127(\.[0-9]+){3}|::1")
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 15, "TCP_KEEPCNT": 9}
_SOCKET_OPTIONS = [
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    *((socket.IPPROTO_TCP, vars(socket)[k], n) for k, n in _KEEPALIVE.items() if k in vars(socket)),
]


def tls_context(
    ca_file: str | None, ca_data: str | None = None, verifies: bool = True
) -> ssl.SSLContext:
    """A client's context. Python's default, from 3.13, refuses CAs that many clusters have."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # an intermediate CA may be the anchor
    if not verifies:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        urllib3.disable_warnings(urllib3.exceptions.InsecureRequestWarning)
    elif ca_file or ca_data:
        context.load_verify_locations(ca_file or None, cadata=ca_data or None)
    else:
        context.load_default_certs()
    return context


def pool_for(
    url: str, tls: ssl.SSLContext, proxy: str | None = None, **options: Any
) -> urllib3.PoolManager:
    """Connections to a server: through the proxy if given, or else that of the environment."""
    options |= {"retries": False, "socket_options": _SOCKET_OPTIONS}
    if urlsplit(url).scheme == "https":
        options |= {"ssl_context": tls, "cert_reqs": tls.verify_mode}
    if not (proxy := proxy or _proxy_of_environment(url)):
        return urllib3.PoolManager(**options)
    parts = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
    if parts.scheme in ("socks5", "socks5h", "socks4", "socks4a"):
        from urllib3.contrib.socks import SOCKSProxyManager

        scheme = "socks5h" if parts.scheme == "socks5" else parts.scheme  # the proxy resolves names
        return SOCKSProxyManager(parts._replace(scheme=scheme).geturl(), **options)
    if parts.scheme not in ("http", "https"):
        raise CaeiError(f"a {parts.scheme} proxy is not supported; use http, https or socks5")
    login = parts.username and f"{unquote(parts.username)}:{unquote(parts.password or '')}"
    headers = urllib3.make_headers(proxy_basic_auth=login or None)
    return urllib3.ProxyManager(parts.geturl(), proxy_headers=headers, **options)


def _proxy_of_environment(url: str) -> str | None:
    def setting(name: str) -> str:
        return os.environ.get(f"{name}_proxy", os.environ.get(f"{name.upper()}_PROXY", ""))

    parts = urlsplit(url)
    proxy = setting(parts.scheme) or setting("all")
    if not proxy or _LOOPBACK.fullmatch(parts.hostname or ""):
        return None
    from kubernetes.client.rest import should_bypass_proxies

    return None if should_bypass_proxies(url, setting("no")) else proxy
