"""A test's view of a cluster. It plays the user and the kubelet, and cleans up after itself."""

import copy
import json
import re
import secrets
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

import yaml

from caei.kube.client.api import MERGE_PATCH, Api, ApiError
from caei.kube.names import GATE, NODE
from caei.quantity import parse_quantity
from tests.support.control_plane import TOKENS, write_kubeconfig
from tests.support.manifests import TEST_LABEL, named

RBAC = "rbac.authorization.k8s.io/v1"
_CLUSTER_WIDE = (
    "Node",
    "Namespace",
    "ClusterRole",
    "PriorityClass",
    "RuntimeClass",
    "Validating",
    "Custom",
    "Mutating",
    "StorageClass",
    "CSINode",
    "CSIDriver",
    "VolumeAttachment",
    "ResourceSlice",
    "Device",
)
_NOW = {"gracePeriodSeconds": 0, "propagationPolicy": "Background"}


def _is_cluster_wide(kind):
    return kind.startswith(_CLUSTER_WIDE) or kind == "PersistentVolume"


def eventually(check, seconds=30):
    """The first true value of `check()`."""
    deadline = time.monotonic() + seconds
    while not (value := check()):
        assert time.monotonic() < deadline, f"still {value!r} after {seconds} s"
        time.sleep(0.05)
    return value


def name_of(item):
    return item["metadata"]["name"]


def is_gated(pod):
    return {"name": GATE} in pod["spec"].get("schedulingGates", [])


class Cluster:
    def __init__(self, kubeconfig, directory):
        self.kubeconfig, self.directory = kubeconfig, directory
        self.api = Api(kubeconfig)
        self._namespaces, self._cluster_wide = [], []
        self._closed = threading.Event()
        self.namespace = self.add_namespace()

    def call(self, method, path, body=None, **query):
        kind = MERGE_PATCH if method == "PATCH" else "application/json"
        answer = self.api.request(method, path, body, query=query, content_type=kind, timeout=120)
        return json.loads(answer)

    def path(self, kind, name="", api_version="v1", namespace=None):
        root = "/api/v1" if api_version == "v1" else f"/apis/{api_version}"
        if not _is_cluster_wide(kind):
            root += f"/namespaces/{namespace or self.namespace}"
        plural = re.sub("y$", "ie", kind.lower()).replace("class", "classe") + "s"
        return f"{root}/{plural}/{name}".rstrip("/")

    def create(self, *items, namespace=None, threads=1):
        """One thread keeps the order, and so the ages."""

        def post(item):
            path = self.path(
                item["kind"], "", item["apiVersion"], item["metadata"].get("namespace", namespace)
            )
            created = self.call("POST", path, item)
            if _is_cluster_wide(item["kind"]):
                self._cluster_wide.append(f"{path}/{name_of(created)}")
            return created

        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(post, items))

    def try_pod(self, manifest, namespace=None):
        """The pod as it would be created."""
        return self.call("POST", self.path("Pod", namespace=namespace), manifest, dryRun="All")

    def refusal(self, action, *arguments):
        """Why the API server refuses something; empty if it does not."""
        try:
            action(*arguments)
        except ApiError as error:
            return str(error)
        return ""

    def person(self, name, namespace):
        """The cluster as a user who may edit one namespace, and is no admin."""
        rule = {"apiGroups": ["", "batch", "apps"], "verbs": ["*"]}
        rule["resources"] = ["pods", "jobs", "cronjobs", "deployments", "statefulsets"]
        role = {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": name}
        self.create(
            named(RBAC, "Role", name, rules=[rule]),
            named(
                RBAC, "RoleBinding", name, subjects=[{"kind": "User", "name": name}], roleRef=role
            ),
            namespace=namespace,
        )
        view = self.seen_by(TOKENS[name], namespace)
        eventually(lambda: not view.refusal(view.pods))
        return view

    def seen_by(self, token, namespace):
        view = copy.copy(self)
        view.kubeconfig = self.kubeconfig_for(token, namespace)
        view.api, view.namespace = Api(view.kubeconfig), namespace
        return view

    def add_namespace(self, prefix="test", labels=None, annotations=None):
        name = f"{prefix}-{secrets.token_hex(4)}"
        metadata = {"name": name, "labels": labels or {}, "annotations": annotations or {}}
        self.create(named("v1", "Namespace", name) | {"metadata": metadata})
        self._namespaces.append(name)
        path = self.path("ServiceAccount", namespace=name)
        eventually(lambda: self.call("GET", path)["items"], 90)
        return name

    def delete(self, name, kind="Pod", namespace=None):
        self.call("DELETE", self.path(kind, name, namespace=namespace), _NOW)

    def patch(self, name, patch, kind="Pod", namespace=None):
        return self.call("PATCH", self.path(kind, name, namespace=namespace), patch)

    def finish(self, *names, phase="Succeeded", namespace=None):
        """End pods. Wait until an admitted one is bound, or kube-scheduler may keep its room."""

        def is_at_rest(name):
            pod = self.pod(name, namespace)
            is_admitted = NODE in pod["metadata"].get("annotations", {}) and not is_gated(pod)
            return "nodeName" in pod["spec"] or not is_admitted

        for name in names:
            eventually(partial(is_at_rest, name))
            self.patch(f"{name}/status", {"status": {"phase": phase}}, namespace=namespace)

    def pod(self, name, namespace=None):
        return self.call("GET", self.path("Pod", name, namespace=namespace))

    def pods(self, namespace=None):
        """The unfinished ones, by name."""
        unfinished = "status.phase!=Succeeded,status.phase!=Failed"
        found = self.call("GET", self.path("Pod", namespace=namespace), fieldSelector=unfinished)
        return {name_of(pod): pod for pod in found["items"]}

    def gated(self, namespace=None):
        return {name for name, pod in self.pods(namespace).items() if is_gated(pod)}

    def bound(self, namespace=None):
        return {name for name, pod in self.pods(namespace).items() if "nodeName" in pod["spec"]}

    def nodes_of(self, namespace=None):
        """The node of each bound pod."""
        pods = self.pods(namespace).items()
        return {name: pod["spec"]["nodeName"] for name, pod in pods if "nodeName" in pod["spec"]}

    def await_claims(self, namespace=None):
        """Wait until the claims that name a volume are bound."""

        def phases():
            claims = self.call("GET", self.path("PersistentVolumeClaim", namespace=namespace))
            return {c["status"]["phase"] for c in claims["items"] if "volumeName" in c["spec"]}

        eventually(lambda: phases() <= {"Bound"})

    def events(self, name, namespace=None):
        """What caei told a pod: (reason, message), in order."""
        selector = f"involvedObject.name={name},source=caei"
        found = self.call("GET", self.path("Event", namespace=namespace), fieldSelector=selector)
        return [(each["reason"], each["message"]) for each in found["items"]]

    def told(self, name, reason, namespace=None, seconds=30):
        """Wait for an Event, and give its message."""
        return eventually(lambda: dict(self.events(name, namespace)).get(reason), seconds)

    def overcommitted(self):
        """The nodes that were promised more than they have, judged from one consistent list."""
        planned = defaultdict(Counter)
        for pod in self.call("GET", "/api/v1/pods")["items"]:
            node = pod["spec"].get("nodeName") or pod["metadata"].get("annotations", {}).get(NODE)
            if node and not is_gated(pod) and pod["status"]["phase"] in ("Pending", "Running"):
                for container in pod["spec"]["containers"]:
                    requests = container["resources"].get("requests", {})
                    planned[node].update({g: parse_quantity(n) for g, n in requests.items()})
        return [
            (name_of(node), good)
            for node in self.call("GET", "/api/v1/nodes")["items"]
            for good, amount in planned[name_of(node)].items()
            if amount > parse_quantity(node["status"]["allocatable"].get(good, "0"))
        ]

    def account(self, rules, namespace=None):
        """A token with these rights, in one namespace or else everywhere."""
        name, scope = f"test-{secrets.token_hex(4)}", "" if namespace else "Cluster"
        subject = {"kind": "ServiceAccount", "name": name, "namespace": self.namespace}
        role = {"apiGroup": "rbac.authorization.k8s.io", "kind": f"{scope}Role", "name": name}
        self.create(named("v1", "ServiceAccount", name))
        self.create(
            named(RBAC, f"{scope}Role", name, rules=rules),
            named(RBAC, f"{scope}RoleBinding", name, subjects=[subject], roleRef=role),
            namespace=namespace,
        )
        return self.token(name)

    def token(self, account, namespace=None):
        path = self.path("ServiceAccount", f"{account}/token", namespace=namespace)
        return self.call("POST", path, {"spec": {}})["status"]["token"]

    def kubeconfig_for(self, token, namespace=None):
        document = yaml.safe_load(self.kubeconfig.read_text())
        context = next(c for c in document["contexts"] if c["name"] == document["current-context"])
        server = next(c for c in document["clusters"] if c["name"] == context["context"]["cluster"])
        path = self.directory / f"kubeconfig-{secrets.token_hex(4)}"
        user = {"token": token}
        return write_kubeconfig(path, server["cluster"], user, namespace or self.namespace)

    def keep_nodes_alive(self):
        """A full cluster marks a node NotReady unless something renews its Lease."""

        def renew():
            leases = self.path("Lease", "", "coordination.k8s.io/v1", "kube-node-lease")
            while not self._closed.wait(5):
                spec = {"renewTime": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")}
                nodes = self.call("GET", "/api/v1/nodes", labelSelector=",".join(TEST_LABEL))
                for node in nodes["items"]:
                    lease = {"metadata": {"name": name_of(node)}, "spec": spec}
                    try:
                        self.call("PATCH", f"{leases}/{name_of(node)}", lease)
                    except ApiError:
                        self.call("POST", leases, lease)

        threading.Thread(target=renew, daemon=True).start()

    def close(self):
        self._closed.set()
        for namespace in self._namespaces:
            self.call("DELETE", self.path("Job", "", "batch/v1", namespace), _NOW)
            for name, pod in self.pods(namespace).items():
                if pod["metadata"].get("finalizers"):  # the Job controller's, which would linger
                    with suppress(ApiError):
                        self.patch(name, {"metadata": {"finalizers": None}}, namespace=namespace)
            self.call("DELETE", self.path("Pod", namespace=namespace), _NOW)
            with suppress(ApiError):  # it lingers for seconds, and the next test would see its keys
                bare = {"metadata": {"labels": None, "annotations": None}}
                self.patch(namespace, bare, "Namespace")
        for path in reversed(self._cluster_wide):
            with suppress(ApiError):
                self.call("DELETE", path)
