"""The fields of Kubernetes objects that caei reads, under the API's own names."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta, field

from caei.admission.model.constraints import Taint, Term, Toleration
from caei.kube.client.resources import Fields, Named, Object

# The API server writes quantities as strings; hand-written manifests also use numbers.
Quantities = dict[str, str | int | float]


class Resources(Fields, frozen=True):
    requests: Quantities | None = None


class Container(Fields, frozen=True):
    name: str = ""
    resources: Resources = Resources()
    restart_policy: str = ""


class ContainerStatus(Fields, frozen=True):
    name: str = ""
    resources: Resources = Resources()
    allocated_resources: Quantities | None = None


class Condition(Fields, frozen=True):
    type: str = ""
    status: str = ""
    reason: str = ""
    message: str = ""
    last_transition_time: datetime | None = None


class NodeSelector(Fields, frozen=True):
    node_selector_terms: tuple[Term, ...] = ()


class NodeAffinity(Fields, frozen=True):
    required: NodeSelector | None = field(
        default=None, name="requiredDuringSchedulingIgnoredDuringExecution"
    )


class Affinity(Fields, frozen=True):
    node_affinity: NodeAffinity = NodeAffinity()


class PodSpec(Fields, frozen=True):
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


class PodStatus(Fields, frozen=True):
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


class NodeSpec(Fields, frozen=True):
    unschedulable: bool = False
    taints: tuple[Taint, ...] = ()


class NodeStatus(Fields, frozen=True):
    allocatable: Quantities = {}
    conditions: tuple[Condition, ...] = ()


class Node(Object, frozen=True):
    spec: NodeSpec = NodeSpec()
    status: NodeStatus = NodeStatus()


class JobSpec(Fields, frozen=True):
    parallelism: int = 1
    completions: int | None = None
    template: Object = Object()


class JobStatus(Fields, frozen=True):
    succeeded: int = 0
    failed_indexes: str = ""
    conditions: tuple[Condition, ...] = ()


class Job(Object, frozen=True):
    spec: JobSpec = JobSpec()
    status: JobStatus = JobStatus()
