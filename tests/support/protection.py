"""What an autoscaler would see on the nodes."""

from caei.kube.names import PROTECTED, PROTECTION_KEYS
from tests.support import operators
from tests.support.cluster import name_of
from tests.support.manifests import pod

KARPENTER = PROTECTION_KEYS[0]
MARKED = {**dict.fromkeys(PROTECTION_KEYS, "true"), PROTECTED: ",".join(PROTECTION_KEYS)}


def marks(cluster):
    """By node, for those that have any: the autoscalers' keys, and caei's list of them."""
    found = {}
    for each in cluster.call("GET", "/api/v1/nodes")["items"]:
        annotations = each["metadata"].get("annotations", {})
        if its := {key: annotations[key] for key in MARKED if key in annotations}:
            found[name_of(each)] = its
    return found


def protected(cluster):
    """The nodes that neither autoscaler would remove."""
    nodes = marks(cluster).items()
    return {name for name, its in nodes if all(its.get(key) == "true" for key in PROTECTION_KEYS)}


def launcher_last(workers):
    """An MPIJob whose launcher comes after its workers. Each of its pods fills a node of 8 GPUs."""
    owner = operators.mpi(workers, launcherCreationPolicy="WaitForWorkersReady")
    for role in owner["spec"]["mpiReplicaSpecs"].values():
        role["template"] = {"spec": pod("", gpu=8)["spec"]}
    return owner
