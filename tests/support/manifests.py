"""Kubernetes objects for tests, as plain dictionaries."""

from caei.kube.names import GATE
from caei.simulator.workload import GPU

# Keeps test pods on test nodes in a cluster that has real ones too.
TEST_LABEL = {"caei.dev/test": "true"}


def quantities(gpu=0, **amounts):
    return {good: str(n) for good, n in {**amounts, GPU: gpu}.items() if n}


def node(name, cpu=4, memory="64Gi", gpu=0, pods=110, labels=None, **spec):
    room = quantities(gpu, cpu=cpu, memory=memory, pods=pods)
    return {
        "apiVersion": "v1",
        "kind": "Node",
        "metadata": {"name": name, "labels": TEST_LABEL | (labels or {})},
        "spec": spec,
        "status": {
            "capacity": room,
            "allocatable": room,
            "conditions": [{"type": "Ready", "status": "True"}],
        },
    }


def container(name="main", cpu=0, memory=0, gpu=0, **fields):
    resources = {"requests": quantities(gpu, cpu=cpu, memory=memory), "limits": quantities(gpu)}
    return {"name": name, "image": "pause", "resources": resources, **fields}


def pod(name, cpu=1, memory=0, gpu=0, gates=(GATE,), labels=None, annotations=None, **spec):
    return {
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": name, "labels": labels or {}, "annotations": annotations or {}},
        "spec": {
            "containers": [container(cpu=cpu, memory=memory, gpu=gpu)],
            "restartPolicy": "Never",
            "schedulingGates": [{"name": gate} for gate in gates],
            **spec,
            "nodeSelector": TEST_LABEL | spec.get("nodeSelector", {}),
        },
    }


def job(name, template, **spec):
    metadata = {key: template["metadata"][key] for key in ("labels", "annotations")}
    return {
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": {"name": name},
        "spec": {"template": {"metadata": metadata, "spec": template["spec"]}, **spec},
    }


def service(kind, name, template, replicas=1, **spec):
    """A Deployment or a StatefulSet."""
    pods = {
        "metadata": {"labels": {"app": name}},
        "spec": template["spec"] | {"restartPolicy": "Always"},
    }
    spec = {
        "replicas": replicas,
        "selector": {"matchLabels": {"app": name}},
        "template": pods,
        **spec,
    }
    return named("apps/v1", kind, name, spec=spec)


def named(api_version, kind, name, **fields):
    return {"apiVersion": api_version, "kind": kind, "metadata": {"name": name}, **fields}


def from_workload(workload):
    """The nodes and the gated pods of a simulated workload."""

    def amounts(units):
        return {
            "cpu": f"{units.get('cpu', 0)}m",
            "memory": units.get("memory", 0),
            "gpu": units.get(GPU, 0),
        }

    nodes = [node(each.name, **amounts(each.allocatable)) for each in workload.nodes]
    return nodes, [pod(s.job.key, **amounts(s.job.demand)) for s in workload.submissions]


def member(name, gang="g", size=2, **fields):
    marks = {"labels": {"caei.dev/gang": gang}, "annotations": {"caei.dev/gang-size": str(size)}}
    return pod(name, **marks, **fields)


def driver(name, cpu=1, **fields):
    return pod(name, cpu, labels={"spark-role": "driver"}, **fields)
