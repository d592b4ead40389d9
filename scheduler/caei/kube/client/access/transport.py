"""TLS and proxies, as Go's client has them."""

import ssl
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies

import urllib3
from kubernetes.client.rest import should_bypass_proxies
from kubernetes.utils.keepalive import tcp_keepalive_socket_options
from urllib3.contrib.socks import SOCKSProxyManager

from caei.errors import CaeiError

_NEVER_PROXIED = "localhost,127.0.0.0/8,::1"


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
    options |= {"retries": False, "socket_options": tcp_keepalive_socket_options()}
    if urlsplit(url).scheme == "https":
        options |= {"ssl_context": tls, "cert_reqs": tls.verify_mode}
    proxies = getproxies()
    if not proxy and not should_bypass_proxies(url, f"{_NEVER_PROXIED},{proxies.get('no', '')}"):
        proxy = proxies.get(urlsplit(url).scheme) or proxies.get("all")
    if not proxy:
        return urllib3.PoolManager(**options)
    parts = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
    if parts.scheme in ("socks5", "socks5h", "socks4", "socks4a"):
        scheme = "socks5h" if parts.scheme == "socks5" else parts.scheme  # the proxy resolves names
        return SOCKSProxyManager(parts._replace(scheme=scheme).geturl(), **options)
    if parts.scheme not in ("http", "https"):
        raise CaeiError(f"a {parts.scheme} proxy is not supported; use http, https or socks5")
    login = parts.username and f"{unquote(parts.username)}:{unquote(parts.password or '')}"
    headers = urllib3.make_headers(proxy_basic_auth=login or None)
    return urllib3.ProxyManager(parts.geturl(), proxy_headers=headers, **options)
