"""etcd, kube-apiserver, kube-scheduler and kube-controller-manager, on loopback."""

import itertools
import json
import random
import secrets
import signal
import socket
import subprocess
import time
from contextlib import contextmanager, suppress

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from caei.kube.client.api import Api, ApiError
from tests.support.toolchain import tool

# No node lifecycle controller: it would taint the nodes, which have no kubelet.
_CONTROLLERS = (
    "job,cronjob,garbagecollector,namespace,serviceaccount,resourcequota,"
    "persistentvolume-binder,ephemeral-volume,pvc-protection,pv-protection,disruption,"
    "resourceclaim-controller"
)
_PORTS = itertools.cycle(random.SystemRandom().sample(range(10_000, 32_000), 22_000))

TOKENS = {name: secrets.token_hex(16) for name in ("ann", "bob")}  # of users with no rights yet


def free_port():
    """One below the ephemeral range, where no outgoing connection takes it before it is used."""
    while True:
        port = next(_PORTS)
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def write_kubeconfig(path, cluster, user, namespace="default"):
    context = {"cluster": "test", "user": "test", "namespace": namespace}
    document = {
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "test",
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "test", "user": user}],
        "contexts": [{"name": "test", "context": context}],
    }
    path.write_text(json.dumps(document))
    return path


class ControlPlane:
    def __init__(self, directory, emulated_version=None, programs=None, flags=(), services=False):
        """`programs` is a directory of another release's, and `flags` are the API server's.

        Only with `services` do Deployments get pods. The chart's own would otherwise linger.
        """
        self._programs, self._flags = programs, flags
        self._controllers = _CONTROLLERS + ",deployment,replicaset,statefulset" * services
        self.directory = directory
        self.port, self.scheduler_port = free_port(), free_port()
        self.token = secrets.token_hex(16)
        self.ca = directory / "certs/apiserver.crt"
        self.kubeconfig = write_kubeconfig(
            directory / "kubeconfig",
            {"server": f"https://127.0.0.1:{self.port}", "certificate-authority": str(self.ca)},
            {"token": self.token},
        )
        self._etcd = f"http://127.0.0.1:{free_port()}"
        self._age = [f"--emulated-version={emulated_version}"] if emulated_version else []
        self._processes = {}

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for name in list(self._processes):
            self.kill(name)

    def kill(self, name):
        process = self._processes.pop(name)
        process.kill()
        process.wait()

    @contextmanager
    def paused(self, name):
        self._processes[name].send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._processes[name].send_signal(signal.SIGCONT)

    def start_api_server(self):
        key = self.directory / "accounts.key"
        self._spawn(
            "kube-apiserver",
            f"--etcd-servers={self._etcd}",
            f"--secure-port={self.port}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            f"--cert-dir={self.ca.parent}",
            f"--token-auth-file={self.directory / 'tokens.csv'}",
            "--authorization-mode=RBAC",
            "--service-account-issuer=https://kubernetes.default.svc",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
            "--service-cluster-ip-range=10.96.0.0/16",
            "--disable-admission-plugins=ServiceAccount,TaintNodesByCondition",
            *self._flags,
            *self._age,
        )
        deadline = time.monotonic() + 120
        while not self._is_ready():
            if self._processes["kube-apiserver"].poll() is not None or time.monotonic() > deadline:
                log = (self.directory / "kube-apiserver.log").read_text()
                raise RuntimeError(f"kube-apiserver did not start:\n{log[-2000:]}")
            time.sleep(0.1)

    def start_scheduler(self):
        self._spawn(
            "kube-scheduler",
            *self._client_flags(),
            f"--secure-port={self.scheduler_port}",
            "--bind-address=127.0.0.1",
            "--authorization-always-allow-paths=/metrics/resources",
            *self._age,
        )

    def start_controller_manager(self):
        self._spawn(
            "kube-controller-manager",
            *self._client_flags(self.directory / "manager"),
            "--secure-port=0",
            "--pvclaimbinder-sync-period=2s",
            f"--controllers={self._controllers}",
        )

    def _start(self):
        token, manager = secrets.token_hex(16), "system:kube-controller-manager"
        users = [f"{self.token},admin,admin,system:masters", f"{token},{manager},2,system:masters"]
        users += [f"{its},{name},{name}" for name, its in TOKENS.items()]
        (self.directory / "tokens.csv").write_text("\n".join(users))
        server = json.loads(self.kubeconfig.read_text())["clusters"][0]["cluster"]
        write_kubeconfig(self.directory / "manager", server, {"token": token})
        (self.directory / "accounts.key").write_bytes(
            ec.generate_private_key(ec.SECP256R1()).private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.TraditionalOpenSSL,
                serialization.NoEncryption(),
            )
        )
        peer = f"http://127.0.0.1:{free_port()}"
        self._spawn(
            "etcd",
            f"--data-dir={self.directory / 'etcd'}",
            f"--listen-client-urls={self._etcd}",
            f"--advertise-client-urls={self._etcd}",
            f"--listen-peer-urls={peer}",
            f"--initial-advertise-peer-urls={peer}",
            f"--initial-cluster=default={peer}",
            "--unsafe-no-fsync",
        )
        self.start_api_server()
        self.start_scheduler()
        self.start_controller_manager()

    def _client_flags(self, kubeconfig=None):
        return [
            f"--kubeconfig={kubeconfig or self.kubeconfig}",
            "--leader-elect=false",
            "--kube-api-qps=2000",
            "--kube-api-burst=4000",
        ]

    def _is_ready(self):
        try:
            return self.ca.exists() and Api(self.kubeconfig).request("GET", "/readyz") == b"ok"
        except ApiError:
            return False

    def _spawn(self, name, *flags):
        program = self._programs / name if self._programs and name != "etcd" else tool(name)
        with (self.directory / f"{name}.log").open("a") as log:
            self._processes[name] = subprocess.Popen([program, *flags], stdout=log, stderr=log)
