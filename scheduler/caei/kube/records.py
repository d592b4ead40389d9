"""Pods and nodes boiled down to small records that share their repeated values."""

from collections.abc import Mapping
from functools import lru_cache
from sys import intern

from msgspec import Struct

from caei.admission.constraints import Constraints
from caei.admission.fleet import Node
from caei.admission.model import Shape
from caei.kube import names, wire
from caei.kube.demand import allocatable, effective_request
from caei.kube.notes import Note, read_note
from caei.kube.selectors import Selector

UNFINISHED = "status.phase!=Succeeded,status.phase!=Failed"
FINISHED = "status.phase!=Pending,status.phase!=Running,status.phase!=Unknown"


class Drivers(Struct, frozen=True):
    """Which pods start other pods, and the part of the cluster that they may hold."""

    selectors: tuple[Selector, ...]
    share: float

    def share_for(self, labels: Mapping[str, str]) -> float:
        for selector in self.selectors:
            if all(each.matches(labels) for each in selector):
                return self.share
        return 1.0


NO_DRIVERS = Drivers((), 1.0)


class Gang(Struct, frozen=True, gc=False):
    name: str
    size: int  # 0 if it is missing or no whole number
    owner: str
    started_with: tuple[str, ...] = ()  # once admitted: the owners of its fellow members


class Pod(Struct, frozen=True, gc=False):
    uid: str
    namespace: str
    name: str
    version: str
    shape: Shape
    created: float = 0.0
    arrival: int = 0  # timestamps have whole seconds; the version at first sight orders within one
    priority: int = 0
    gates: tuple[str, ...] = ()
    gang: Gang | None = None
    note: Note | None = None
    bound_to: str = ""
    nominated_to: str = ""
    admitted_to: str = ""
    is_ending: bool = False
    is_lasting: bool = False  # a service, or a driver that waits for other pods
    has_annotations: bool = False
    obstacle: str = ""  # why an ungated pod may never be bound

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    @property
    def is_gated(self) -> bool:
        return names.GATE in self.gates


def pod_record(
    pod: wire.Pod, drivers: Drivers = NO_DRIVERS, arrival: int | None = None
) -> Pod | None:
    """None for a finished pod, which holds nothing."""
    meta, spec = pod.metadata, pod.spec
    if pod.status.phase in ("Succeeded", "Failed"):
        return None
    gates = _shared_gates(spec.scheduling_gates)
    admitted_to = "" if gates else intern(meta.annotations.get(names.NODE, ""))
    is_ours, version = bool(gates or admitted_to), meta.resource_version
    share = drivers.share_for(meta.labels) if is_ours else 1.0
    constraints = _constraints(spec, share) if is_ours else None
    note = meta.annotations.get(names.WAITING)
    return Pod(
        uid=meta.uid,
        namespace=intern(meta.namespace),
        name=meta.name,
        version=version,
        shape=_shared_shape(tuple(effective_request(pod).items()), constraints),
        created=meta.creation_timestamp.timestamp() if meta.creation_timestamp else 0.0,
        arrival=arrival or (int(version) if version.isdecimal() else 0),
        priority=spec.priority,
        gates=gates,
        gang=gang_of(meta),
        note=None if note is None else read_note(note),
        bound_to=intern(spec.node_name),
        nominated_to=intern(pod.status.nominated_node_name),
        admitted_to=admitted_to,
        is_ending=meta.deletion_timestamp is not None,
        is_lasting=share < 1 or meta.owner.kind in names.SERVICE_OWNERS,
        has_annotations=bool(meta.annotations),
        obstacle="" if gates or spec.node_name else _obstacle(pod),
    )


def gang_of(meta: wire.Metadata) -> Gang | None:
    for label in names.GANG_KEYS:
        if name := meta.labels.get(label):
            sizes = (meta.annotations.get(key, "").strip() for key in names.GANG_KEYS.values())
            size = next((int(n) for n in sizes if n.isdecimal() and len(n) < 20), 0)
            return _shared_gang(name, size, meta.owner.uid, meta.annotations.get(names.GANG_OWNERS))
    return None


def node_record(node: wire.Node) -> Node | None:
    """None for a node that takes no pods."""
    meta = node.metadata
    ready = any(each.type == "Ready" and each.status == "True" for each in node.status.conditions)
    if not ready or node.spec.unschedulable or meta.deletion_timestamp:
        return None
    labels = {intern(key): intern(value) for key, value in meta.labels.items()}
    return Node(intern(meta.name), allocatable(node), labels, node.spec.taints)


def _constraints(spec: wire.PodSpec, driver_share: float) -> Constraints:
    required = spec.affinity.node_affinity.required
    return Constraints(
        tuple(sorted(spec.node_selector.items())),
        required.node_selector_terms if required else None,
        spec.tolerations,
        driver_share,
    )


@lru_cache(maxsize=64)
def _shared_gates(gates: tuple[wire.Named, ...]) -> tuple[str, ...]:
    return tuple(gate.name for gate in gates)


@lru_cache(maxsize=1024)
def _shared_gang(name: str, size: int, owner: str, owners: str | None) -> Gang:
    return Gang(name, size, owner, () if owners is None else tuple(owners.split(",")))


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
