"""Kubeconfigs mean what they mean to kubectl. The API server says who it takes us for."""

import base64
import json
import select
import socket
import socketserver
import ssl
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import pytest
import yaml
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from caei.errors import CaeiError
from caei.kube.client.api import Api, ApiError
from tests.support.certificates import Certificate
from tests.support.cluster import eventually
from tests.support.control_plane import ControlPlane, write_kubeconfig


def b64(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


@contextmanager
def serving(server):
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
    with server:
        yield server
        server.shutdown()


def over_tls(handler, certificate, directory):
    server, tls = (
        ThreadingHTTPServer(("127.0.0.1", 0), handler),
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
    )
    tls.load_cert_chain(*certificate.write(directory))
    server.socket = tls.wrap_socket(server.socket, server_side=True)
    server.url = f"https://127.0.0.1:{server.server_port}"
    return serving(server)


class IdentityProvider(BaseHTTPRequestHandler):
    """Each refresh token works once, and each ID token for 3 s more than the client's margin."""

    key = rsa.generate_private_key(65537, 2048)

    def do_GET(self):
        url, modulus = self.server.url, self.key.public_key().public_numbers().n.to_bytes(256)
        found = {"issuer": url, "jwks_uri": f"{url}/keys", "token_endpoint": f"{url}/token"}
        self.answer(found | {"keys": [{"kty": "RSA", "n": b64(modulus), "e": "AQAB"}]})

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        if form["refresh_token"] != [f"refresh-{self.server.issued}"]:
            return self.answer({"error": "invalid_grant"}, 400)
        self.server.issued += 1
        claims = {"iss": self.server.url, "aud": "caei", "sub": "u", "exp": int(time.time()) + 13}
        text = ".".join(b64(json.dumps(each).encode()) for each in ({"alg": "RS256"}, claims))
        token = f"{text}.{b64(self.key.sign(text.encode(), padding.PKCS1v15(), hashes.SHA256()))}"
        return self.answer({"id_token": token, "refresh_token": f"refresh-{self.server.issued}"})

    def answer(self, document, status=200):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(document).encode())

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def plane(tools, tmp_path_factory):
    """A control plane that also knows users by OIDC, and by the certificates of one CA."""
    tools("etcd")
    directory, ca = tmp_path_factory.mktemp("access"), Certificate("ca", is_ca=True)
    (directory / "ca.crt").write_text(ca.pem)
    with over_tls(IdentityProvider, Certificate("idp", ca), directory) as provider:
        flags = [f"--{kind}-ca-file={directory}/ca.crt" for kind in ("oidc", "client")]
        flags += [f"--oidc-issuer-url={provider.url}", "--oidc-client-id=caei"]
        with ControlPlane(directory, flags=flags) as plane:
            plane.provider, plane.user_ca, provider.issued = provider, ca, 0
            plane.server = {
                "server": f"https://127.0.0.1:{plane.port}",
                "certificate-authority": str(plane.ca),
            }
            yield plane


def whoami(api):
    answer = api.request("POST", "/apis/authentication.k8s.io/v1/selfsubjectreviews", {})
    return json.loads(answer)["status"]["userInfo"]


def test_the_first_file_wins_and_empty_ones_are_skipped(tmp_path, monkeypatch):
    (tmp_path / "empty").write_text("")
    (tmp_path / "unset").write_text("current-context: ''\ncontexts: null")
    write_kubeconfig(tmp_path / "a", {"server": "http://127.0.0.1:1"}, {}, "of-a")
    other = write_kubeconfig(tmp_path / "b", {"server": "http://127.0.0.1:2"}, {}, "of-b")
    other.write_text(other.read_text().replace('"test"', '"other"'))
    monkeypatch.chdir(tmp_path)
    for order, namespace in {"empty:gone::unset:a:b": "of-a", "b:a:empty": "of-b"}.items():
        monkeypatch.setenv("KUBECONFIG", order)
        assert Api().namespace == namespace
    assert Api(context="test").host.endswith(":1")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_kubeconfig_as_windows_saves_it(tmp_path, encoding):
    path = write_kubeconfig(tmp_path / "k", {"server": "http://127.0.0.1:1"}, {}, "mine")
    path.write_text(yaml.safe_dump(json.loads(path.read_text())), encoding, newline="\r\n")
    assert Api(path).namespace == "mine"


@pytest.mark.parametrize(
    ("server", "user", "cause"),
    [
        ({}, {"auth-provider": {"name": "azure"}}, "auth-provider azure is not supported"),
        ({}, {"as-groups": ["g"]}, "need a user to act as"),
        ({}, {"exec": {"apiVersion": "v", "command": "./absent"}}, "exec plug-in .*absent failed"),
        ({}, {"auth-provider": {"name": "oidc", "config": {}}}, "no refresh-token"),
        ({"proxy-url": "ftp://127.0.0.1:1"}, {}, "ftp proxy is not supported"),
    ],
)
def test_what_cannot_work_is_refused_by_name(tmp_path, server, user, cause):
    with pytest.raises(CaeiError, match=cause):
        Api(write_kubeconfig(tmp_path / "k", {"server": "https://127.0.0.1:1"} | server, user))


def test_it_acts_as_the_user_that_the_kubeconfig_names(plane, tmp_path):
    user = {"token": plane.token, "as": "u", "as-uid": "7", "as-groups": ["g", "h"]}
    user["as-user-extra"] = {"example.com/scope": ["x", "y"]}
    api = Api(write_kubeconfig(tmp_path / "k", plane.server, user))
    groups, extra = ["g", "h", "system:authenticated"], user["as-user-extra"]
    assert whoami(api) == {"username": "u", "uid": "7", "groups": groups, "extra": extra}
    with pytest.raises(ApiError, match="403"):
        api.request("GET", "/api/v1/nodes")


def test_a_socks5_proxy_carries_the_requests_and_resolves_the_name(plane, tmp_path):
    class Socks(socketserver.BaseRequestHandler):
        def handle(self):
            client = self.request
            client.recv(16)
            client.sendall(b"\5\0")
            asked.append(client.recv(300)[5:-2])
            with socket.create_connection(("127.0.0.1", plane.port)) as server:
                client.sendall(b"\5\0\0\1" + bytes(6))
                while data := (end := select.select([client, server], [], [])[0][0]).recv(65536):
                    (server if end is client else client).sendall(data)

    asked = []
    with serving(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Socks)) as proxy:
        through = {"proxy-url": f"socks5://127.0.0.1:{proxy.server_address[1]}"}
        through |= {"server": f"https://localhost:{plane.port}", "tls-server-name": "127.0.0.1"}
        api = Api(write_kubeconfig(tmp_path / "k", plane.server | through, {"token": plane.token}))
        assert (whoami(api)["username"], asked) == ("admin", [b"localhost"])


def test_an_oidc_token_is_refreshed_when_it_runs_out_and_stored(plane, tmp_path):
    config = {
        "idp-issuer-url": plane.provider.url,
        "client-id": "caei",
        "refresh-token": "refresh-0",
    }
    config["idp-certificate-authority-data"] = base64.b64encode(plane.user_ca.pem.encode()).decode()
    path = write_kubeconfig(
        tmp_path / "k", plane.server, {"auth-provider": {"name": "oidc", "config": config}}
    )
    path.chmod(0o600)
    api, other = Api(path), Api(path)
    assert plane.provider.issued == 1

    def is_known(client):
        try:
            return whoami(client)["username"].endswith("#u")
        except (
            ApiError
        ) as error:  # the server reads the provider's keys some seconds after it starts
            return error.status != 401 and pytest.fail(str(error))

    eventually(lambda: is_known(api) and plane.provider.issued >= 3)
    assert is_known(other)
    stored = yaml.safe_load(path.read_text())["users"][0]["user"]["auth-provider"]["config"]
    assert stored["refresh-token"] == f"refresh-{plane.provider.issued}"
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.fixture
def plug_in(plane, tmp_path):
    """Sets what an exec plug-in answers, and gives the kubeconfig and a count of its runs."""
    version, program = "client.authentication.k8s.io/v1", tmp_path / "plug-in"
    program.write_text(f"#!/bin/sh\necho >> {tmp_path}/runs\ncat {tmp_path}/answer")
    program.chmod(0o700)
    user = {"exec": {"apiVersion": version, "command": "./plug-in"}}

    def answer(seconds, **status):
        status["expirationTimestamp"] = datetime.fromtimestamp(
            time.time() + seconds, UTC
        ).isoformat()
        document = {"apiVersion": version, "kind": "ExecCredential", "status": status}
        (tmp_path / "answer").write_text(json.dumps(document))

    answer.kubeconfig = write_kubeconfig(tmp_path / "k", plane.server, user)
    answer.runs = lambda: len((tmp_path / "runs").read_text())
    return answer


def test_an_exec_plug_in_runs_again_only_when_its_token_has_ended(plane, plug_in):
    plug_in(60, token="revoked")
    api = Api(plug_in.kubeconfig)
    plug_in(60, token=plane.token)
    with pytest.raises(ApiError, match="401"):
        whoami(api)
    assert [whoami(api)["username"] for _ in range(5)] == ["admin"] * 5
    assert plug_in.runs() == 2


def test_an_exec_plug_ins_certificate_is_renewed_too(plane, plug_in):
    def issue(name, seconds):
        made = Certificate(name, plane.user_ca)
        plug_in(seconds, clientCertificateData=made.pem, clientKeyData=made.key_pem)

    issue("first", 2)
    api = Api(plug_in.kubeconfig)
    assert whoami(api)["username"] == "first"
    issue("second", 60)
    eventually(lambda: whoami(api)["username"] == "second")
    assert plug_in.runs() == 2


def test_an_intermediate_ca_without_key_identifiers_is_trusted_and_no_other(tools, tmp_path):
    ca = Certificate("intermediate", Certificate("root", is_ca=True), is_ca=True)
    certificate, key = Certificate("server", ca).write(tmp_path)
    (tmp_path / "certs").mkdir()
    (tmp_path / "certs/apiserver.crt").write_text(ca.pem)
    tools("etcd")
    flags = [f"--tls-cert-file={certificate}", f"--tls-private-key-file={key}"]
    with ControlPlane(tmp_path, flags=flags) as plane:
        assert whoami(Api(plane.kubeconfig))["username"] == "admin"
        strict = ssl.create_default_context(cadata=ca.pem)  # as from Python 3.13
        strict.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        with (
            socket.create_connection(("127.0.0.1", plane.port)) as raw,
            pytest.raises(ssl.SSLError),
        ):
            strict.wrap_socket(raw, server_hostname="127.0.0.1")
        plane.ca.write_text(Certificate("intermediate", is_ca=True).pem)
        with pytest.raises(ApiError, match="certificate verify failed"):
            whoami(Api(plane.kubeconfig))
