"""The few fields of Kubernetes objects that matter here. The decoder skips the rest unread."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Generic, TypeVar

from msgspec import Meta, Struct, field

from caei.admission.constraints import Taint, Term, Toleration

# The API server writes quantities as strings; hand-written manifests also use numbers.
Quantities = dict[str, str | int | float]


class Wire(Struct, frozen=True, rename="camel", gc=False):
    pass


class Owner(Wire, frozen=True):
    kind: str = ""
    name: str = ""
    uid: str = ""
    controller: bool = False


_NOBODY = Owner()


class Metadata(Wire, frozen=True):
    name: str = ""
    namespace: str = ""
    uid: str = ""
    resource_version: str = ""
    creation_timestamp: datetime | None = None
    deletion_timestamp: datetime | None = None
    labels: dict[str, str] = {}
    annotations: dict[str, str] = {}
    owner_references: tuple[Owner, ...] = ()

    @property
    def owner(self) -> Owner:
        return max(self.owner_references, key=lambda each: each.controller, default=_NOBODY)


class Object(Wire, frozen=True):
    metadata: Metadata = Metadata()


class Resources(Wire, frozen=True):
    requests: Quantities | None = None


class Container(Wire, frozen=True):
    name: str = ""
    resources: Resources = Resources()
    restart_policy: str = ""


class ContainerStatus(Wire, frozen=True):
    name: str = ""
    resources: Resources = Resources()
    allocated_resources: Quantities | None = None


class Condition(Wire, frozen=True):
    type: str = ""
    status: str = ""
    reason: str = ""
    message: str = ""


class Named(Wire, frozen=True):
    name: str


class NodeSelector(Wire, frozen=True):
    node_selector_terms: tuple[Term, ...] = ()


class NodeAffinity(Wire, frozen=True):
    required: NodeSelector | None = field(
        default=None, name="requiredDuringSchedulingIgnoredDuringExecution"
    )


class Affinity(Wire, frozen=True):
    node_affinity: NodeAffinity = NodeAffinity()


class PodSpec(Wire, frozen=True):
    containers: tuple[Container, ...] = ()
    init_containers: tuple[Container, ...] = ()
    resources: Resources = Resources()
    overhead: Quantities | None = None
    node_name: str = ""
    scheduler_name: str = "default-scheduler"
    priority: Annotated[int, Meta(ge=-(2**31), lt=2**31)] = 0
    scheduling_gates: tuple[Named, ...] = ()
    node_selector: dict[str, str] = {}
    affinity: Affinity = Affinity()
    tolerations: tuple[Toleration, ...] = ()


class PodStatus(Wire, frozen=True):
    phase: str = ""
    nominated_node_name: str = ""
    conditions: tuple[Condition, ...] = ()
    container_statuses: tuple[ContainerStatus, ...] = ()
    init_container_statuses: tuple[ContainerStatus, ...] = ()
    resources: Resources | None = None
    allocated_resources: Quantities | None = None


class Pod(Object, frozen=True):
    spec: PodSpec = PodSpec()
    status: PodStatus = PodStatus()


class NodeSpec(Wire, frozen=True):
    unschedulable: bool = False
    taints: tuple[Taint, ...] = ()


class NodeStatus(Wire, frozen=True):
    allocatable: Quantities = {}
    conditions: tuple[Condition, ...] = ()


class Node(Object, frozen=True):
    spec: NodeSpec = NodeSpec()
    status: NodeStatus = NodeStatus()


T = TypeVar("T", bound=Object)


@dataclass(frozen=True)
class Sink(Generic[T]):
    """Where the objects of one kind go."""

    key: str  # the field of the metadata that tells them apart
    put: Callable[[T], None]
    drop: Callable[[str], None]
    keep: Callable[[set[str]], None]  # after a list: the keys that still exist
