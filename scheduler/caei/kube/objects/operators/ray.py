"""KubeRay's RayCluster, and so RayService. A RayJob adds a submitter to its cluster's gang."""

from caei.kube.client.resources import Fields, Object, Resource
from caei.kube.objects import schema
from caei.kube.objects.operators.adapter import (
    ENDING,
    OTHERS_RUN_IT,
    Adapter,
    Declaration,
    Membership,
    OwnerKind,
    Stage,
    StopTerms,
    earliest,
    templates_of,
)
from caei.kube.objects.operators.templates import Container, PodTemplate, Resources, Spec

_HEAD, _SUBMITTER = "/head", "/submitter"  # no group has these names
_DEFAULT_SUBMITTER = PodTemplate(
    spec=Spec((Container(resources=Resources({"cpu": "500m", "memory": "200Mi"})),))
)


class _Group(Fields, frozen=True):
    group_name: str = ""
    replicas: int = 0
    min_replicas: int = 0
    max_replicas: int = 2**31
    num_of_hosts: int = 1
    suspend: bool = False
    template: PodTemplate = PodTemplate()


class _Spec(Fields, frozen=True):
    head_group_spec: _Group = _Group()
    worker_group_specs: tuple[_Group, ...] = ()
    enable_in_tree_autoscaling: bool = False
    suspend: bool = False


class _Cluster(Object, frozen=True):
    spec: _Spec = _Spec()


class _JobSpec(Fields, frozen=True):
    submission_mode: str = "K8sJobMode"
    submitter_pod_template: PodTemplate = _DEFAULT_SUBMITTER
    cluster_selector: dict[str, str] | None = None
    shutdown_after_job_finishes: bool = False
    suspend: bool = False
    managed_by: str = ""
    active_deadline_seconds: int | None = None
    pre_running_deadline_seconds: int | None = None


class _JobStatus(Fields, frozen=True):
    ray_cluster_name: str = ""
    job_deployment_status: str = ""


class RayJob(Object, frozen=True):
    spec: _JobSpec = _JobSpec()
    status: _JobStatus = _JobStatus()

    @property
    def submitter(self) -> Membership | None:
        """Its submitter's place in the gang of its own cluster. The pod itself does not say."""
        cluster = "" if self.spec.cluster_selector else self.status.ray_cluster_name
        return Membership(cluster, _SUBMITTER, source="ray") if cluster else None


def _membership(pod: schema.Pod) -> Membership | None:
    labels = pod.metadata.labels
    if not (name := labels.get("ray.io/cluster")):
        return None
    group, node_type = labels.get("ray.io/group", ""), labels.get("ray.io/node-type")
    is_head = node_type == "head" if node_type else group == "headgroup"
    role, replica = _HEAD if is_head else group, labels.get("ray.io/worker-group-replica-name", "")
    return Membership(name, role, replica=replica) if role else None


def _declare(cluster: _Cluster) -> Declaration:
    roles, is_elastic = {_HEAD: 1}, cluster.spec.enable_in_tree_autoscaling
    for each in cluster.spec.worker_group_specs:
        replicas = min(
            max(each.min_replicas, 0 if is_elastic else each.replicas), each.max_replicas
        )
        roles[each.group_name] = 0 if each.suspend else replicas * max(1, each.num_of_hosts)
    groups, owner = cluster.spec.worker_group_specs, cluster.metadata.owner
    return Declaration(
        (Stage.of(roles),),
        cluster.spec.suspend,
        replica_sizes=tuple((g.group_name, g.num_of_hosts) for g in groups if g.num_of_hosts > 1),
        parent=owner.name if owner.kind == "RayJob" else "",
    )


def _declare_submitter(job: RayJob) -> Declaration:
    is_over = job.status.job_deployment_status in ("Complete", "Failed")
    pods = int(job.spec.submission_mode == "K8sJobMode" and not is_over)
    templates = templates_of({_SUBMITTER: job.spec.submitter_pod_template})
    stage, cluster = Stage.of({_SUBMITTER: pods}, beside=0), job.status.ray_cluster_name
    return Declaration((stage,), templates=templates, child=cluster)


def _stop_terms(job: RayJob) -> StopTerms:
    spec, state = job.spec, job.status.job_deployment_status
    has_ended = state in ("Complete", "Failed", "ValidationFailed")
    causes = {
        ENDING: has_ended,
        OTHERS_RUN_IT: spec.managed_by not in ("", "ray.io/kuberay-operator"),
        "KubeRay would fail it": bool(spec.cluster_selector)
        or not spec.shutdown_after_job_finishes,
        "nobody would submit it again": spec.submission_mode == "InteractiveMode",
    }
    obstacle = next((cause for cause, holds in causes.items() if holds), "")
    has_stopped = has_ended or state == "Suspended"
    deadline = earliest((spec.active_deadline_seconds, spec.pre_running_deadline_seconds))
    return StopTerms(spec.suspend, has_stopped, obstacle, deadline)


def _cluster_terms(cluster: _Cluster) -> StopTerms:
    """A cluster is read only as the link from its pods to a RayJob."""
    groups = cluster.spec.head_group_spec, *cluster.spec.worker_group_specs
    has_gate = all(each.template.has_gate for each in groups)
    return StopTerms(obstacle="it is a RayCluster with no RayJob", has_gate=has_gate)


_KIND = OwnerKind(
    "RayCluster", Resource("rayclusters", "ray.io"), _Cluster, _declare, _cluster_terms
)
_JOB = OwnerKind("RayJob", Resource("rayjobs", "ray.io"), RayJob, _declare_submitter, _stop_terms)
RAY = Adapter("RayCluster", _membership, (_KIND,), parent=_JOB)
