"""Gangs of four that real operators create, through their lives. Builds those once, with Go."""

import base64
import subprocess
import time
from contextlib import closing, contextmanager

import yaml

from benchmarks.common import real_cluster, report
from tests.support import operators
from tests.support.certificates import Certificate
from tests.support.cluster import Cluster, eventually
from tests.support.control_plane import free_port
from tests.support.controller import Controller
from tests.support.manifests import named, node, pod
from tests.support.toolchain import source_of, tool

_CRDS = {
    "sigs.k8s.io/jobset": "config/components/crd/bases/*.yaml",
    "github.com/kubeflow/training-operator": "manifests/base/crds/*_[pt][yf]*.yaml",
    "github.com/kubeflow/mpi-operator": "manifests/base/*_mpijobs.yaml",
    "github.com/ray-project/kuberay/ray-operator": "config/crd/bases/*_rayclusters.yaml",
}


@contextmanager
def running_operators(plane, cluster):
    program, port, certificate = tool("operators", "operators"), free_port(), Certificate("hooks")
    for module, pattern in _CRDS.items():
        paths = source_of(module, "operators").glob(pattern)
        cluster.create(*(yaml.load(path.read_text(), yaml.CSafeLoader) for path in paths))
    hooks = (
        source_of("sigs.k8s.io/jobset", "operators") / "config/components/webhook/manifests.yaml"
    )
    for each in yaml.safe_load_all(hooks.read_text()):
        for hook in each["webhooks"]:
            hook["clientConfig"] = {
                "url": f"https://127.0.0.1:{port}{hook['clientConfig']['service']['path']}",
                "caBundle": base64.b64encode(certificate.pem.encode()).decode(),
            }
        cluster.create(each)
    certificate.write(plane.directory)
    time.sleep(5)  # until the new APIs are served
    flags = f"--kubeconfig={plane.kubeconfig}", f"--port={port}"
    with (plane.directory / "operators.log").open("w") as log:
        process = subprocess.Popen(
            [program, *flags, f"--certificates={plane.directory}"], stderr=log
        )
    try:
        eventually(lambda: not cluster.refusal(cluster.try_pod, pod("probe")))
        yield
    finally:
        process.kill()
        process.wait()


def template(container="main", gpu=1):
    spec = pod("", gpu=gpu)["spec"]
    spec["containers"][0]["name"] = container
    return {"spec": spec}


def kubeflow(kind, field, container, leader, version="v1", workers=3, **spec):
    roles = {
        leader: {"replicas": 1, "template": template(container, 4 - workers)},
        "Worker": {"replicas": workers, "template": template(container)},
    }
    return named(f"kubeflow.org/{version}", kind, "g", spec={f"{field}ReplicaSpecs": roles, **spec})


def jobset(*jobs, annotations=None):
    for each in jobs:
        each["template"]["spec"]["template"] = template()
    made = operators.jobset(*jobs)
    made["metadata"]["annotations"] = annotations or {}
    return made


def ray():
    pods = {"rayStartParams": {}, "template": template()}
    return operators.ray(pods | {"minReplicas": 0, "maxReplicas": 9}, headGroupSpec=pods)


def report_ready(cluster, names):
    for name in names:
        status = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
        cluster.patch(f"{name}/status", {"status": status})


# Each owner, and how the pods of its first stage make way for those of its second, if it has one.
CASES = {
    "PyTorchJob": (kubeflow("PyTorchJob", "pytorch", "pytorch", "Master"), None),
    "TFJob": (kubeflow("TFJob", "tf", "tensorflow", "Chief"), None),
    "MPIJob": (kubeflow("MPIJob", "mpi", "mpi", "Launcher", "v2beta1"), None),
    "MPIJob, launcher last": (
        kubeflow(
            *("MPIJob", "mpi", "mpi", "Launcher", "v2beta1", 4),
            launcherCreationPolicy="WaitForWorkersReady",
        ),
        report_ready,
    ),
    "RayCluster": (ray(), None),
    "JobSet": (jobset(operators.replicated("a", 1, 2), operators.replicated("b", 2, 1)), None),
    "JobSet in stages": (
        jobset(operators.replicated("a", 2, 2), operators.replicated("b", 1, 1, "a")),
        lambda cluster, names: cluster.finish(*names),
    ),
}


def suspend(cluster, owner, value):
    spec = {"suspend": value}
    patch = {"runPolicy": spec} if "kubeflow" in owner["apiVersion"] else spec
    cluster.call("PATCH", operators.path_of(cluster, owner), {"spec": patch})


def bound_after_a_while(cluster):
    eventually(lambda: len(cluster.pods()) == 4)
    time.sleep(3)
    return len(cluster.bound())


def life_of(cluster, owner, make_way):
    """How many of its pods are bound at each step."""
    cluster.create(node("a", cpu=16, gpu=3))
    operators.submit(cluster, owner)
    steps = [bound_after_a_while(cluster)]
    cluster.create(node("b", cpu=16, gpu=1))
    steps.append(bound_after_a_while(cluster))
    first = cluster.bound()
    if make_way:
        make_way(cluster, first)
        return *steps, "-", "-", len(eventually(lambda: cluster.bound() - first))
    report_ready(cluster, first)
    suspend(cluster, owner, True)
    eventually(lambda: all("deletionTimestamp" in p["metadata"] for p in cluster.pods().values()))
    for name in first:  # as a kubelet would
        cluster.delete(name)
    eventually(lambda: not cluster.pods())
    cluster.delete("b", "Node")
    time.sleep(2)
    suspend(cluster, owner, False)
    steps.append(bound_after_a_while(cluster))
    cluster.create(node("c", cpu=16, gpu=1))
    steps.append(bound_after_a_while(cluster))
    return *steps, "-"


if __name__ == "__main__":
    rows = []
    with (
        real_cluster() as (plane, admin),
        running_operators(plane, admin),
        closing(Controller(plane.directory, plane.kubeconfig)) as controller,
    ):
        controller.wait_until_ready()
        for name, case in CASES.items():
            with closing(Cluster(plane.kubeconfig, plane.directory)) as cluster:
                rows.append((name, *life_of(cluster, *case)))
                cluster.call("DELETE", operators.path_of(cluster, case[0]))
    steps = ["On 3 GPUs", "On 4", "Suspended, resumed on 3", "On 4 again", "Second stage"]
    report("Pods bound", ["Owner", *steps], rows)
