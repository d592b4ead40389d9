"""The fields of Kubernetes objects that caei reads, under the API's own names."""

from datetime import datetime
from typing import Annotated, Any

from msgspec import Meta, field

from caei.admission.model.constraints import Constraints, Requirement, Taint, Term, Toleration
from caei.kube.client.resources import Fields, Named, Object

# The API server writes quantities as strings; hand-written manifests also use numbers.
Quantities = dict[str, str | int | float]
Int32 = Annotated[int, Meta(ge=-(2**31), lt=2**31)]
_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
_PREFERRED = "preferredDuringSchedulingIgnoredDuringExecution"


class Resources(Fields, frozen=True):
    requests: Quantities | None = None


class Port(Fields, frozen=True):
    container_port: int = 0
    host_port: int = 0
    host_ip: str = field(default="", name="hostIP")
    protocol: str = "TCP"


class Action(Fields, frozen=True):
    action: str = ""


class Mount(Fields, frozen=True):
    bind_mount_options: tuple[str, ...] = ()


class Container(Fields, frozen=True):
    name: str = ""
    resources: Resources = Resources()
    restart_policy: str = ""
    restart_policy_rules: tuple[Action, ...] = ()
    ports: tuple[Port, ...] = ()
    volume_mounts: tuple[Mount, ...] = ()


class ContainerStatus(Fields, frozen=True):
    name: str = ""
    resources: Resources = Resources()
    allocated_resources: Quantities | None = None
    restart_count: int = 0


class Condition(Fields, frozen=True):
    type: str = ""
    status: str = ""
    reason: str = ""
    message: str = ""
    last_transition_time: datetime | None = None


class NodeSelector(Fields, frozen=True):
    node_selector_terms: tuple[Term, ...] = ()


class LabelSelector(Fields, frozen=True):
    match_labels: dict[str, str] = {}
    match_expressions: tuple[Requirement, ...] = ()

    @property
    def requirements(self) -> tuple[Requirement, ...]:
        equal = (Requirement(key, "In", (v,)) for key, v in sorted(self.match_labels.items()))
        return (*equal, *self.match_expressions)


class WeightedNodeTerm(Fields, frozen=True):
    weight: Annotated[int, Meta(ge=0, le=100)] = 0
    preference: Term = Term()


class NodeAffinity(Fields, frozen=True):
    required: NodeSelector | None = field(default=None, name=_REQUIRED)
    preferred: tuple[WeightedNodeTerm, ...] = field(default=(), name=_PREFERRED)


class PodTerm(Fields, frozen=True):
    topology_key: str = ""
    label_selector: LabelSelector | None = None
    namespaces: tuple[str, ...] = ()
    namespace_selector: LabelSelector | None = None


class WeightedPodTerm(Fields, frozen=True):
    weight: Annotated[int, Meta(ge=0, le=100)] = 0
    pod_affinity_term: PodTerm = PodTerm()


class PodAffinity(Fields, frozen=True):
    required: tuple[PodTerm, ...] = field(default=(), name=_REQUIRED)
    preferred: tuple[WeightedPodTerm, ...] = field(default=(), name=_PREFERRED)


class Affinity(Fields, frozen=True):
    node_affinity: NodeAffinity = NodeAffinity()
    pod_affinity: PodAffinity = PodAffinity()
    pod_anti_affinity: PodAffinity = PodAffinity()


class SpreadConstraint(Fields, frozen=True):
    topology_key: str = ""
    max_skew: Int32 = 1
    min_domains: Int32 = 1
    when_unsatisfiable: str = "DoNotSchedule"
    label_selector: LabelSelector | None = None
    match_label_keys: tuple[str, ...] = ()
    node_affinity_policy: str = "Honor"
    node_taints_policy: str = "Ignore"


class Source(Fields, frozen=True):
    """Any source of a volume."""

    claim_name: str = ""
    driver: str = ""
    pd_name: str = ""
    volume_id: str = field(default="", name="volumeID")
    iqn: str = ""
    monitors: tuple[str, ...] = ()
    pool: str = ""
    image: str = ""
    read_only: bool = False


class InTreeSources(Fields, frozen=True):
    aws_elastic_block_store: Source | None = None
    azure_disk: Source | None = None
    cinder: Source | None = None
    gce_persistent_disk: Source | None = None
    portworx_volume: Source | None = None
    iscsi: Source | None = None
    rbd: Source | None = None


class Volume(InTreeSources, frozen=True):
    name: str = ""
    persistent_volume_claim: Source | None = None
    ephemeral: Source | None = None


class SchedulingGroup(Fields, frozen=True):
    pod_group_name: str = ""


class PodClaim(Fields, frozen=True):
    """A pod's device claim, in its spec or in its status."""

    name: str = ""
    resource_claim_name: str = ""


class PodSpec(Fields, frozen=True):
    containers: tuple[Container, ...] = ()
    init_containers: tuple[Container, ...] = ()
    resources: Resources = Resources()
    overhead: Quantities | None = None
    node_name: str = ""
    scheduler_name: str = "default-scheduler"
    priority: Int32 = 0
    preemption_policy: str = ""
    termination_grace_period_seconds: int = 30
    active_deadline_seconds: int | None = None
    scheduling_gates: tuple[Named, ...] = ()
    node_selector: dict[str, str] = {}
    affinity: Affinity = Affinity()
    tolerations: tuple[Toleration, ...] = ()
    topology_spread_constraints: tuple[SpreadConstraint, ...] = ()
    volumes: tuple[Volume, ...] = ()
    host_network: bool = False
    host_users: bool = True
    scheduling_group: SchedulingGroup = SchedulingGroup()
    resource_claims: tuple[PodClaim, ...] = ()

    def constraints(self, driver_share: float = 1.0) -> Constraints:
        """What it requires of a node's labels and taints."""
        selector, required = (
            sorted(self.node_selector.items()),
            self.affinity.node_affinity.required,
        )
        terms = required.node_selector_terms if required else None
        return Constraints(tuple(selector), terms, self.tolerations, driver_share)


class PodStatus(Fields, frozen=True):
    phase: str = ""
    start_time: datetime | None = None
    nominated_node_name: str = ""
    conditions: tuple[Condition, ...] = ()
    container_statuses: tuple[ContainerStatus, ...] = ()
    init_container_statuses: tuple[ContainerStatus, ...] = ()
    resources: Resources | None = None
    allocated_resources: Quantities | None = None
    resource_claim_statuses: tuple[PodClaim, ...] = ()
    extended_resource_claim_status: PodClaim = PodClaim()


class Pod(Object, frozen=True):
    spec: PodSpec = PodSpec()
    status: PodStatus = PodStatus()


class NodeSpec(Fields, frozen=True):
    unschedulable: bool = False
    taints: tuple[Taint, ...] = ()


class NodeStatus(Fields, frozen=True):
    allocatable: Quantities = {}
    declared_features: tuple[str, ...] = ()
    conditions: tuple[Condition, ...] = ()


class Node(Object, frozen=True):
    spec: NodeSpec = NodeSpec()
    status: NodeStatus = NodeStatus()


class TemplateSpec(Fields, frozen=True):
    scheduling_gates: tuple[Named, ...] = ()
    scheduling_group: SchedulingGroup = SchedulingGroup()
    subdomain: str = ""


class PodTemplate(Object, frozen=True):
    spec: TemplateSpec = TemplateSpec()


class FailurePolicy(Fields, frozen=True):
    rules: tuple[Action, ...] = ()


class JobSpec(Fields, frozen=True):
    parallelism: int = 1
    completions: int | None = None
    suspend: bool = False
    managed_by: str = "kubernetes.io/job-controller"
    active_deadline_seconds: int | None = None
    pod_failure_policy: FailurePolicy = FailurePolicy()
    template: PodTemplate = PodTemplate()


class JobStatus(Fields, frozen=True):
    succeeded: int = 0
    failed: int = 0
    failed_indexes: str = ""
    conditions: tuple[Condition, ...] = ()


class Job(Object, frozen=True):
    spec: JobSpec = JobSpec()
    status: JobStatus = JobStatus()


class BudgetSpec(Fields, frozen=True):
    selector: LabelSelector | None = None


class BudgetStatus(Fields, frozen=True):
    observed_generation: int = 0
    disruptions_allowed: int = 0


class DisruptionBudget(Object, frozen=True):
    spec: BudgetSpec = BudgetSpec()
    status: BudgetStatus = BudgetStatus()


class Manager(Fields, frozen=True):
    manager: str = ""
    fields_v1: dict[str, dict[str, Any]] = {}


class ManagedMetadata(Fields, frozen=True):
    managed_fields: tuple[Manager, ...] = ()


class ManagedObject(Fields, frozen=True):
    metadata: ManagedMetadata = ManagedMetadata()
