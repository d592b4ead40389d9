"""Other operators' real controllers on a control plane, and the owners that a user gives them.

In the builders, `pods` and `leader` are made by `manifests.pod`. By default an owner has four gated
pods of one GPU. `annotations` go on the owner, and further keywords into its spec.
"""

import base64
import copy
import json
import subprocess
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from string import ascii_lowercase
from typing import NamedTuple

import yaml

from caei.kube.client.api import ApiError
from tests.support.certificates import Certificate
from tests.support.cluster import Cluster, eventually, name_of
from tests.support.control_plane import ControlPlane, free_port
from tests.support.kubelet import exit_with
from tests.support.manifests import named, pod
from tests.support.toolchain import source_of, tool

_JOBSET, _LWS = "sigs.k8s.io/jobset", "sigs.k8s.io/lws"
_TRAINER, _TRAINING = "github.com/kubeflow/trainer/v2", "github.com/kubeflow/training-operator"
_CRDS = {
    _JOBSET: "config/components/crd/bases/*.yaml",
    _LWS: "config/crd/bases/leaderworkerset.*.yaml",
    _TRAINER: "manifests/base/crds/trainer.*.yaml",
    _TRAINING: "manifests/base/crds/kubeflow.org_[!m]*.yaml",  # MPIJob is the MPI operator's
    "github.com/kubeflow/mpi-operator": "manifests/base/*_mpijobs.yaml",
    "github.com/ray-project/kuberay/ray-operator": "config/crd/bases/*_ray[cj][lo]*.yaml",
}
# By the path that main.go serves them under: their manifests, and the label of the pods they see.
_WEBHOOKS = {
    "jobset": (_JOBSET, "config/components/webhook", "jobset.sigs.k8s.io/jobset-name"),
    "lws": (_LWS, "config/webhook", "leaderworkerset.sigs.k8s.io/name"),
    "trainer": (_TRAINER, "manifests/base/webhook", None),
    "training": (_TRAINING, "manifests/base/webhook", None),
}
_RUNTIMES = "/apis/trainer.kubeflow.org/v1alpha1/clustertrainingruntimes"
# On pod templates, for the harness alone: whose pod it is, and whether its success ends a stage.
_OWNER, _DECIDES = "test/owner", "test/decides"
# The field of the replicas, the container's name and the leading role, by kind.
KUBEFLOW_KINDS = {
    "PyTorchJob": ("pytorchReplicaSpecs", "pytorch", "Master"),
    "TFJob": ("tfReplicaSpecs", "tensorflow", "Chief"),
    "XGBoostJob": ("xgbReplicaSpecs", "xgboost", "Master"),
    "PaddleJob": ("paddleReplicaSpecs", "paddle", "Master"),
    "JAXJob": ("jaxReplicaSpecs", "jax", None),
}
_OWNER_KINDS = [
    ("trainer.kubeflow.org/v1alpha1", "trainjobs"),
    ("jobset.x-k8s.io/v1alpha2", "jobsets"),
    *(("kubeflow.org/v1", f"{kind.lower()}s") for kind in KUBEFLOW_KINDS),
    ("kubeflow.org/v2beta1", "mpijobs"),
    ("ray.io/v1", "rayjobs"),
    ("ray.io/v1", "rayclusters"),
    ("leaderworkerset.x-k8s.io/v1", "leaderworkersets"),
    ("apps/v1", "statefulsets"),
    ("batch/v1", "jobs"),
]


@contextmanager
def real_operators(directory, **options):
    """A `ControlPlane` with these options, on which the operators run. See operators.log there."""
    program, port, certificate = tool("operators", "operators"), free_port(), Certificate("hooks")
    with ControlPlane(directory, services=True, **options) as plane:
        admin = Cluster(plane.kubeconfig, directory)
        _install_definitions(admin)
        # A running garbage collector would take up to 30 s to learn of the new kinds.
        plane.kill("kube-controller-manager")
        plane.start_controller_manager()
        _install_webhooks(admin, port, certificate)
        certificate.write(directory)
        flags = f"--kubeconfig={plane.kubeconfig}", f"--port={port}", f"--certificates={directory}"
        log = directory / "operators.log"
        with log.open("w") as output:
            process = subprocess.Popen([program, *flags], stderr=output)

        def is_ready():
            assert process.poll() is None, f"the operators ended:\n{log.read_text()[-2000:]}"
            return _is_defaulted(admin)

        try:
            eventually(is_ready, 120)
            yield plane
        finally:
            process.kill()
            process.wait()


@contextmanager
def operators_cluster(plane, directory):
    """A test's `Cluster` on that plane. At the end all owners go, or their pods would come back."""
    with closing(Cluster(plane.kubeconfig, directory)) as cluster:
        try:
            yield cluster
        finally:
            eventually(lambda: not _delete_workloads(cluster), 120)


def _install_definitions(admin):
    for module, pattern in _CRDS.items():
        paths = source_of(module, "operators").glob(pattern)
        admin.create(*(yaml.load(path.read_text(), yaml.CSafeLoader) for path in paths))

    def is_served(version, plural):
        found = admin.api.get(f"/apis/{version}")
        return found and plural in [each["name"] for each in json.loads(found)["resources"]]

    eventually(lambda: all(is_served(*kind) for kind in _OWNER_KINDS), 120)


def _install_webhooks(admin, port, certificate):
    for prefix, (module, directory, pod_label) in _WEBHOOKS.items():
        manifests = source_of(module, "operators") / directory / "manifests.yaml"
        for each in yaml.safe_load_all(manifests.read_text()):
            each["metadata"] = {"name": prefix}
            for hook in each["webhooks"]:
                path = hook["clientConfig"]["service"]["path"]
                hook["clientConfig"] = {
                    "url": f"https://127.0.0.1:{port}/{prefix}{path}",
                    "caBundle": base64.b64encode(certificate.pem.encode()).decode(),
                }
                if path.endswith("-v1-pod"):  # as the operator's own installation narrows it
                    term = {"key": pod_label, "operator": "Exists"}
                    hook["objectSelector"] = {"matchExpressions": [term]}
            admin.create(each)


def _is_defaulted(admin):
    """Whether the API server calls JobSet's webhook, and gets an answer."""
    probe = jobset()
    try:
        made = admin.call("POST", probe.collection(admin), probe.manifest, dryRun="All")
    except ApiError:
        return False
    return "successPolicy" in made["spec"]


def _delete_workloads(cluster):
    """Ask all owners and pods of all namespaces to go. Gives those that were still there."""
    kinds = [(f"/apis/{version}", plural) for version, plural in _OWNER_KINDS] + [
        ("/api/v1", "pods")
    ]
    left, now = [], {"gracePeriodSeconds": 0, "propagationPolicy": "Background"}
    for root, plural in kinds:
        for each in cluster.call("GET", f"{root}/{plural}")["items"]:
            namespace, owners = (
                each["metadata"]["namespace"],
                each["metadata"].get("ownerReferences"),
            )
            if owners and owners[0]["kind"] == "ReplicaSet":  # the chart's, which would come back
                continue
            left.append(f"{root}/namespaces/{namespace}/{plural}/{name_of(each)}")
            with suppress(ApiError):
                cluster.call("DELETE", left[-1], now)
    return left


class Outcome(NamedTuple):
    state: str  # active, suspended, succeeded, failed or deleted, by the owner's status
    retries: int  # failures that the owner and its present Jobs have counted


@dataclass
class Owner:
    """A manifest, which a test may edit, and what a user does with it in `cluster.namespace`."""

    manifest: dict
    suspend_field: tuple | None = ("suspend",)  # below `spec`
    is_service: bool = False  # It runs until it is deleted.
    runtime: dict | None = None  # the spec of a TrainJob's ClusterTrainingRuntime

    @property
    def name(self):
        return name_of(self.manifest)

    def collection(self, cluster):
        return cluster.path(self.manifest["kind"], "", self.manifest["apiVersion"])

    def path(self, cluster):
        return f"{self.collection(cluster)}/{self.name}"

    def submit(self, cluster):
        manifest, collection = copy.deepcopy(self.manifest), self.collection(cluster)
        if self.runtime:
            name, version = f"{cluster.namespace}-{self.name}", manifest["apiVersion"]
            runtime = named(version, "ClusterTrainingRuntime", name, spec=self.runtime)
            cluster.call("POST", _RUNTIMES, runtime)
            manifest["spec"]["runtimeRef"] = {"name": name}

            def try_out():
                cluster.call("POST", collection, manifest, dryRun="All")

            # Trainer's webhook looks for the runtime in a cache.
            eventually(lambda: "not found" not in cluster.refusal(try_out))
        return cluster.call("POST", collection, manifest)

    def read(self, cluster):
        return cluster.call("GET", self.path(cluster))

    def pods(self, cluster):
        """Its unfinished pods, by name."""
        pods = cluster.pods().items()
        return {n: p for n, p in pods if p["metadata"].get("labels", {}).get(_OWNER) == self.name}

    def running(self, cluster):
        """Its pods that run and are not terminating, by name."""
        return {
            name: each
            for name, each in self.pods(cluster).items()
            if each["status"]["phase"] == "Running" and "deletionTimestamp" not in each["metadata"]
        }

    def is_told_to_suspend(self, cluster):
        value = self.read(cluster)["spec"]
        for key in self.suspend_field:
            value = value.get(key, {})
        return value is True

    def finish_stage(self, cluster):
        """End the running pods whose exit decides, such as a launcher."""
        pods = [p for p in self.running(cluster).values() if _DECIDES in p["metadata"]["labels"]]
        for each in pods:
            with suppress(ApiError):  # The operator may clean up as soon as the first has ended.
                exit_with(cluster, each)

    def succeed(self, cluster):
        """Finish each stage as it runs, until the owner has succeeded."""
        assert not self.is_service, "a service has no end: delete it"

        def has_succeeded():
            self.finish_stage(cluster)
            return self.outcome(cluster).state == "succeeded"

        eventually(has_succeeded, 60)

    def outcome(self, cluster):
        if not (found := cluster.api.get(self.path(cluster))):
            return Outcome("deleted", 0)
        status = json.loads(found).get("status", {})
        return Outcome(_state_of(status), self._retries(cluster, status))

    def _retries(self, cluster, status):
        kind = self.manifest["kind"]
        if kind in KUBEFLOW_KINDS:
            return sum(each.get("failed", 0) for each in status.get("replicaStatuses", {}).values())
        if kind == "TrainJob":  # Its JobSet keeps the count.
            found = cluster.api.get(cluster.path("JobSet", self.name, "jobset.x-k8s.io/v1alpha2"))
            status = json.loads(found or "{}").get("status", {})
        of_jobs = sum(
            job["status"].get("failed", 0)
            for job in cluster.call("GET", cluster.path("Job", "", "batch/v1"))["items"]
            if job["spec"]["template"]["metadata"]["labels"].get(_OWNER) == self.name
        )
        return status.get("restarts", 0) + status.get("failed", 0) + of_jobs


def _state_of(status):
    signs = {each["type"] for each in status.get("conditions", []) if each["status"] == "True"}
    signs.add(status.get("jobDeploymentStatus"))  # a RayJob's
    if signs & {"Failed", "ValidationFailed"}:
        return "failed"
    if signs & {"Complete", "Completed", "Succeeded"}:
        return "succeeded"
    return "suspended" if signs & {"Suspended", "RayClusterSuspended"} else "active"


def jobset(
    name="g", jobs=((1, 2), (2, 1)), pods=None, order=None, exclusive=None, annotations=None, **spec
):
    """`jobs` has the replicas and the size of the replicated Jobs `a`, `b` and so on.

    With `order` Ready or Complete, each depends on the one before it. It may also be InOrder.
    `exclusive` is the node label of whose values each Job gets one to itself.
    """
    replicated = []
    for role, (replicas, size) in zip(ascii_lowercase, jobs, strict=False):
        job = {"parallelism": size, "completions": size, "template": _template(name, pods, True)}
        each = {"name": role, "replicas": replicas, "template": {"spec": job}}
        if replicated and order in ("Ready", "Complete"):
            each["dependsOn"] = [{"name": replicated[-1]["name"], "status": order}]
        replicated.append(each)
    if order == "InOrder":
        spec["startupPolicy"] = {"startupPolicyOrder": order}
    if exclusive:
        key = "alpha.jobset.sigs.k8s.io/exclusive-topology"
        annotations = {key: exclusive} | (annotations or {})
    spec = {"replicatedJobs": replicated, **spec}
    return Owner(_manifest("jobset.x-k8s.io/v1alpha2", "JobSet", name, annotations, spec))


def trainjob(name="g", nodes=4, pods=None, launcher=False, annotations=None, **spec):
    """As Trainer's runtime for PyTorch. With `launcher`, as that for DeepSpeed: the launcher is one
    of the nodes, and is created once the others are Ready."""

    def replicated(role, decides):
        step = {"trainer.kubeflow.org/trainjob-ancestor-step": "trainer"} if decides else {}
        job = {"template": _template(name, pods, decides, "node")}
        return {"name": role, "template": {"metadata": {"labels": step}, "spec": job}}

    policy, jobs = {"torch": {}}, {"replicatedJobs": [replicated("node", True)]}
    if launcher:
        policy = {"mpi": {"numProcPerNode": 1, "runLauncherAsNode": True}}
        last = replicated("launcher", True) | {"dependsOn": [{"name": "node", "status": "Ready"}]}
        jobs = {
            "replicatedJobs": [replicated("node", False), last],
            "successPolicy": {"operator": "All", "targetReplicatedJobs": ["launcher"]},
        }
    spec = {"trainer": {"numNodes": nodes}, **spec}
    manifest = _manifest("trainer.kubeflow.org/v1alpha1", "TrainJob", name, annotations, spec)
    runtime = {"mlPolicy": {"numNodes": 1, **policy}, "template": {"spec": jobs}}
    return Owner(manifest, runtime=runtime)


def kubeflow(kind, name="g", workers=3, pods=None, leader=None, annotations=None, **spec):
    """One of KUBEFLOW_KINDS: a leader and its workers. A JAXJob has one more worker instead."""
    field, container, role = KUBEFLOW_KINDS[kind]
    if role:
        roles = {
            role: _replicas(1, _template(name, leader or pods, True, container)),
            "Worker": _replicas(workers, _template(name, pods, False, container)),
        }
    else:
        roles = {"Worker": _replicas(workers + 1, _template(name, pods, True, container))}
    manifest = _manifest("kubeflow.org/v1", kind, name, annotations, {field: roles, **spec})
    return Owner(manifest, ("runPolicy", "suspend"))


def mpijob(name="g", workers=3, pods=None, leader=None, annotations=None, **spec):
    """`leader` is the launcher. It comes last with launcherCreationPolicy="WaitForWorkersReady"."""
    roles = {
        "Launcher": _replicas(1, _template(name, leader or pods, True)),
        "Worker": _replicas(workers, _template(name, pods)),
    }
    spec = {"mpiReplicaSpecs": roles, **spec}
    manifest = _manifest("kubeflow.org/v2beta1", "MPIJob", name, annotations, spec)
    return Owner(manifest, ("runPolicy", "suspend"))


def raycluster(name="g", workers=3, pods=None, leader=None, annotations=None, **spec):
    """`leader` is the head."""
    group = {"groupName": "gpu", "replicas": workers, "minReplicas": 0, "maxReplicas": workers}
    spec = {
        "headGroupSpec": {"template": _template(name, leader or pods)},
        "workerGroupSpecs": [group | {"template": _template(name, pods)}],
        **spec,
    }
    return Owner(_manifest("ray.io/v1", "RayCluster", name, annotations, spec), is_service=True)


def rayjob(name="g", workers=3, pods=None, leader=None, submitter=None, annotations=None, **spec):
    """The `submitter` pod, by default gated and of one CPU, comes once the cluster is ready."""
    spec = {
        "entrypoint": "python train.py",
        "shutdownAfterJobFinishes": True,
        "rayClusterSpec": raycluster(name, workers, pods, leader).manifest["spec"],
        "submitterPodTemplate": _template(name, submitter or pod(""), True),
        **spec,
    }
    return Owner(_manifest("ray.io/v1", "RayJob", name, annotations, spec))


def leaderworkerset(
    name="g", size=4, pods=None, leader=None, exclusive=None, annotations=None, **spec
):
    """Groups of `size`, with the leader. Its workers wait for it with startupPolicy="LeaderReady".

    `exclusive` is the node label of whose values each group gets one to itself.
    """
    group = {"size": size}
    for field, its in (("leaderTemplate", leader or pods), ("workerTemplate", pods)):
        group[field] = _template(name, its)
        group[field]["spec"]["restartPolicy"] = "Always"
    if exclusive:
        key = "leaderworkerset.sigs.k8s.io/exclusive-topology"
        annotations = {key: exclusive} | (annotations or {})
    spec = {"replicas": 1, "leaderWorkerTemplate": group, **spec}
    manifest = _manifest("leaderworkerset.x-k8s.io/v1", "LeaderWorkerSet", name, annotations, spec)
    return Owner(manifest, suspend_field=None, is_service=True)


def _manifest(api_version, kind, name, annotations, spec):
    metadata = {"name": name, "annotations": annotations or {}}
    return {"apiVersion": api_version, "kind": kind, "metadata": metadata, "spec": spec}


def _replicas(count, template):
    """Kubeflow reads the restart policy here, and warns of one in the template."""
    policy = template["spec"].pop("restartPolicy")
    return {"replicas": count, "restartPolicy": policy, "template": template}


def _template(owner, model, decides=False, container="main"):
    model = copy.deepcopy(model or pod("", gpu=1))
    model["spec"]["containers"][0]["name"] = container
    labels = model["metadata"]["labels"] | {_OWNER: owner} | ({_DECIDES: "true"} if decides else {})
    metadata = {"labels": labels, "annotations": model["metadata"]["annotations"]}
    return {"metadata": metadata, "spec": model["spec"]}
