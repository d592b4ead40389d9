"""Pods and nodes boiled down to small records that share their repeated values."""

from functools import lru_cache
from sys import intern

from msgspec import Struct

from caei.admission.constraints import Constraints
from caei.admission.fleet import Node
from caei.admission.model import Shape
from caei.kube import names, wire
from caei.kube.demand import allocatable, effective_request

UNFINISHED = "status.phase!=Succeeded,status.phase!=Failed"


class Pod(Struct, frozen=True, gc=False):
    uid: str
    namespace: str
    name: str
    version: str
    shape: Shape
    created: float = 0.0
    priority: int = 0
    gates: tuple[str, ...] = ()
    bound_to: str = ""
    nominated_to: str = ""
    admitted_to: str = ""
    is_ending: bool = False
    has_annotations: bool = False
    obstacle: str = ""  # why an ungated pod may never be bound

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    @property
    def is_gated(self) -> bool:
        return names.GATE in self.gates


def pod_record(pod: wire.Pod) -> Pod | None:
    """None for a finished pod, which holds nothing."""
    meta, spec = pod.metadata, pod.spec
    if pod.status.phase in ("Succeeded", "Failed"):
        return None
    gates = tuple(intern(gate.name) for gate in spec.scheduling_gates)
    constraints = _constraints(spec) if gates else None
    return Pod(
        uid=meta.uid,
        namespace=intern(meta.namespace),
        name=meta.name,
        version=meta.resource_version,
        shape=_shared_shape(tuple(effective_request(pod).items()), constraints),
        created=meta.creation_timestamp.timestamp() if meta.creation_timestamp else 0.0,
        priority=spec.priority,
        gates=gates,
        bound_to=intern(spec.node_name),
        nominated_to=intern(pod.status.nominated_node_name),
        admitted_to="" if gates else intern(meta.annotations.get(names.NODE, "")),
        is_ending=meta.deletion_timestamp is not None,
        has_annotations=bool(meta.annotations),
        obstacle="" if gates or spec.node_name else _obstacle(pod),
    )


def node_record(node: wire.Node) -> Node | None:
    """None for a node that takes no pods."""
    meta = node.metadata
    ready = any(each.type == "Ready" and each.status == "True" for each in node.status.conditions)
    if not ready or node.spec.unschedulable or meta.deletion_timestamp:
        return None
    labels = {intern(key): intern(value) for key, value in meta.labels.items()}
    return Node(intern(meta.name), allocatable(node), labels, node.spec.taints)


def _constraints(spec: wire.PodSpec) -> Constraints:
    required = spec.affinity.node_affinity.required
    return Constraints(
        tuple(sorted(spec.node_selector.items())),
        required.node_selector_terms if required else None,
        spec.tolerations,
    )


@lru_cache(maxsize=16384)
def _shared_shape(demand: tuple[tuple[str, int], ...], constraints: Constraints | None) -> Shape:
    return Shape({intern(good): amount for good, amount in demand}, _shared(constraints))


@lru_cache(maxsize=4096)
def _shared(constraints: Constraints | None) -> Constraints:
    return constraints or Constraints()


def _obstacle(pod: wire.Pod) -> str:
    for each in pod.status.conditions:
        if each.type == "PodScheduled" and each.reason in ("Unschedulable", "SchedulerError"):
            return each.message or each.reason
    # kube-scheduler says when it gives up. Another scheduler may not even exist.
    if pod.spec.scheduler_name != "default-scheduler":
        return f"the scheduler {pod.spec.scheduler_name!r} has not bound it"
    return ""
