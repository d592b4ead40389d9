"""An adapter for each operator that declares gangs."""

from collections.abc import Container
from typing import Literal

from caei.kube import names
from caei.kube.objects import schema
from caei.kube.objects.operators.adapter import Adapter, Membership
from caei.kube.objects.operators.jobset import JOBSET
from caei.kube.objects.operators.kubeflow import KUBEFLOW, MPI
from caei.kube.objects.operators.leader_worker_set import LEADER_WORKER_SET
from caei.kube.objects.operators.pod_groups import COSCHEDULING, NATIVE, VOLCANO
from caei.kube.objects.operators.ray import RAY
from caei.kube.objects.operators.yunikorn import YUNIKORN

Source = Literal[
    "jobset", "kubeflow", "mpi", "ray", "lws", "coscheduling", "volcano", "native", "yunikorn"
]
# The first that knows a pod has it. An operator knows more than the PodGroup that it creates.
ADAPTERS: dict[str, Adapter] = {
    "jobset": JOBSET,
    "kubeflow": KUBEFLOW,
    "mpi": MPI,
    "ray": RAY,
    "lws": LEADER_WORKER_SET,
    "coscheduling": COSCHEDULING,
    "volcano": VOLCANO,
    "native": NATIVE,
    "yunikorn": YUNIKORN,
}
OWNER_KINDS = {
    (each.api_version, each.kind): each
    for adapter in ADAPTERS.values()
    for each in adapter.all_kinds
}
_MAX_NAME_LENGTH = 253


def membership_of(pod: schema.Pod, ignored: Container[str]) -> Membership | None:
    """A pod's place in a gang that another operator declares."""
    for source, adapter in ADAPTERS.items():
        if (found := adapter.membership(pod)) and source not in ignored:
            name, role = found.name[:_MAX_NAME_LENGTH], found.role[:_MAX_NAME_LENGTH]
            replica = found.replica[:_MAX_NAME_LENGTH]
            topology = found.topology[: names.MAX_KEY_LENGTH]
            return Membership(name, role, found.attempt, source, replica, topology, found.size)
    return None
