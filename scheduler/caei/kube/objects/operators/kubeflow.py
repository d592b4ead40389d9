"""The Kubeflow training operator's v1 jobs, and the MPI operator's MPIJob."""

from caei.kube.client.resources import Fields, Object, Resource
from caei.kube.objects import schema
from caei.kube.objects.operators.adapter import (
    ENDING,
    Adapter,
    Declaration,
    Membership,
    OwnerKind,
    Stage,
    StopTerms,
    templates_of,
    terms_by_conditions,
)
from caei.kube.objects.operators.templates import PodTemplate

_PREFIX = "training.kubeflow.org/"
_NAME = f"{_PREFIX}job-name"
_LEADING_ROLES = ("master", "chief", "launcher", "ps")


class _Replicas(Fields, frozen=True):
    replicas: int = 1
    template: PodTemplate = PodTemplate()


class _Scheduling(Fields, frozen=True):
    min_available: int | None = None


class _RunPolicy(Fields, frozen=True):
    scheduling_policy: _Scheduling = _Scheduling()
    suspend: bool = False
    managed_by: str = ""
    active_deadline_seconds: int | None = None


class _Elastic(Fields, frozen=True):
    min_replicas: int | None = None


_Roles = dict[str, _Replicas] | None


class _Spec(Fields, frozen=True):
    pytorch_replica_specs: _Roles = None
    tf_replica_specs: _Roles = None
    xgb_replica_specs: _Roles = None
    paddle_replica_specs: _Roles = None
    jax_replica_specs: _Roles = None
    mpi_replica_specs: _Roles = None
    run_policy: _RunPolicy = _RunPolicy()
    elastic_policy: _Elastic = _Elastic()
    launcher_creation_policy: str = ""

    @property
    def roles(self) -> dict[str, _Replicas]:
        """By role, in lower case as on the pods, and the leading ones first."""
        specs = self.pytorch_replica_specs or self.tf_replica_specs or self.xgb_replica_specs
        specs = specs or self.paddle_replica_specs or self.jax_replica_specs
        roles = {r.lower(): each for r, each in (specs or self.mpi_replica_specs or {}).items()}
        return dict(sorted(roles.items(), key=lambda each: each[0] not in _LEADING_ROLES))


class _Progress(Fields, frozen=True):
    succeeded: int = 0


class _Status(Fields, frozen=True):
    conditions: tuple[schema.Condition, ...] | None = None
    replica_statuses: dict[str, _Progress | None] | None = None


class _Job(Object, frozen=True):
    spec: _Spec = _Spec()
    status: _Status = _Status()


def _of_mpi_operator(pod: schema.Pod) -> Membership | None:
    labels = pod.metadata.labels
    if (name := labels.get(_NAME)) and (
        labels.get(f"{_PREFIX}operator-name") == "mpi-operator"
        or f"{_PREFIX}replica-type" not in labels
    ):
        return Membership(name, labels.get(f"{_PREFIX}job-role", ""))
    return None


def _of_training_operator(pod: schema.Pod) -> Membership | None:
    labels = pod.metadata.labels
    if (name := labels.get(_NAME)) and not _of_mpi_operator(pod):
        return Membership(name, labels[f"{_PREFIX}replica-type"].lower())
    return None


def _declare(job: _Job) -> Declaration:
    spec, later = job.spec, list[Stage]()
    roles = {role: each.replicas for role, each in spec.roles.items()}
    most, least = sum(roles.values()), spec.run_policy.scheduling_policy.min_available
    if spec.launcher_creation_policy == "WaitForWorkersReady":
        launchers, is_over = roles.pop("launcher", 1), _stop_terms(job).obstacle == ENDING
        later.append(Stage.of({"launcher": 0 if is_over else launchers}, beside=0))
        least = None  # no launcher comes until every worker is ready
    if spec.elastic_policy.min_replicas is not None and "worker" in roles:
        roles["worker"] = min(roles["worker"], spec.elastic_policy.min_replicas)
    first = Stage.of(roles)
    if least is not None:
        leaders = Stage.of({r: min(n, r in _LEADING_ROLES) for r, n in roles.items()})
        first = Stage(max(leaders.size, min(least, most)), leaders.roles)
    templates = templates_of({r: each.template for r, each in spec.roles.items()} if later else {})
    return Declaration((first, *later), spec.run_policy.suspend, templates=templates)


def _stop_terms(job: _Job) -> StopTerms:
    policy, conditions = job.spec.run_policy, job.status.conditions or ()
    is_others = bool(policy.managed_by) and not policy.managed_by.startswith("kubeflow.org/")
    is_partly_done = any(
        each and each.succeeded for each in (job.status.replica_statuses or {}).values()
    )
    terms = terms_by_conditions(
        conditions, policy.suspend, is_others, policy.active_deadline_seconds, is_partly_done
    )
    return terms._replace(has_gate=all(each.template.has_gate for each in job.spec.roles.values()))


def _kind(kind: str, version: str = "v1") -> OwnerKind:
    resource = Resource(f"{kind.lower()}s", "kubeflow.org", version)
    return OwnerKind(kind, resource, _Job, _declare, _stop_terms, ("spec", "runPolicy", "suspend"))


_V1_KINDS = ("PyTorchJob", "TFJob", "XGBoostJob", "PaddleJob", "JAXJob", "MPIJob")
KUBEFLOW = Adapter("Kubeflow job", _of_training_operator, tuple(map(_kind, _V1_KINDS)))
MPI = Adapter("MPIJob", _of_mpi_operator, (_kind("MPIJob", "v2beta1"),))
