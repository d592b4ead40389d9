"""JobSet, and so TrainJob, which runs as one."""

from collections import defaultdict
from collections.abc import Hashable, Mapping

from caei.kube.client.resources import Fields, Named, Object, Resource
from caei.kube.objects import schema
from caei.kube.objects.operators.adapter import Adapter, Declaration, Membership, OwnerKind, Stage

_PREFIX = "jobset.sigs.k8s.io/"
_NAME = f"{_PREFIX}jobset-name"
_EXCLUSIVE, _BY_SELECTOR = f"alpha.{_PREFIX}exclusive-topology", f"alpha.{_PREFIX}node-selector"
_FOLLOWERS = "/followers"


class _Size(Fields, frozen=True):
    parallelism: int = 1
    completions: int | None = None


class _Template(Object, frozen=True):
    spec: _Size = _Size()


class _ReplicatedJob(Named, frozen=True):
    replicas: int = 1
    template: _Template = _Template()
    depends_on: tuple[Named, ...] = ()


class _Startup(Fields, frozen=True):
    startup_policy_order: str = ""


class _Spec(Fields, frozen=True):
    replicated_jobs: tuple[_ReplicatedJob, ...] = ()
    startup_policy: _Startup = _Startup()
    suspend: bool = False


class _Progress(Named, frozen=True):
    succeeded: int = 0


class _Status(Fields, frozen=True):
    replicated_jobs_status: tuple[_Progress, ...] = ()


class _JobSet(Object, frozen=True):
    spec: _Spec = _Spec()
    status: _Status = _Status()


def _membership(pod: schema.Pod) -> Membership | None:
    labels, annotations = pod.metadata.labels, pod.metadata.annotations
    if not (name := labels.get(_NAME)):
        return None
    is_first = annotations.get("batch.kubernetes.io/job-completion-index", "0") == "0"
    role = labels.get(f"{_PREFIX}replicatedjob-name", "")
    role += _FOLLOWERS * (_has_leaders(annotations) and not is_first)
    return Membership(name, role, labels.get(f"{_PREFIX}restart-attempt", ""))


def _declare(jobset: _JobSet) -> Declaration:
    """The Jobs that wait for the same others are one stage."""
    done = {each.name: each.succeeded for each in jobset.status.replicated_jobs_status}
    is_in_order = jobset.spec.startup_policy.startup_policy_order == "InOrder"
    stages: defaultdict[Hashable, dict[str, int]] = defaultdict(dict)
    for each in jobset.spec.replicated_jobs:
        spec, jobs = each.template.spec, each.replicas - done.get(each.name, 0)
        pods = (
            spec.parallelism
            if spec.completions is None
            else min(spec.parallelism, spec.completions)
        )
        after = each.name if is_in_order else frozenset(each.depends_on)
        if pods and _has_leaders(jobset.metadata.annotations | each.template.metadata.annotations):
            stages[after][each.name] = jobs
            stages[after, _FOLLOWERS][each.name + _FOLLOWERS] = jobs * (pods - 1)
        else:
            stages[after][each.name] = jobs * pods
    return Declaration(tuple(map(Stage.of, stages.values())), jobset.spec.suspend)


def _has_leaders(annotations: Mapping[str, str]) -> bool:
    """Whether a Job's other pods are refused until its first is bound."""
    return _EXCLUSIVE in annotations and _BY_SELECTOR not in annotations


_RESOURCE = Resource("jobsets", "jobset.x-k8s.io", "v1alpha2")
JOBSET = Adapter("JobSet", _membership, (OwnerKind("JobSet", _RESOURCE, _JobSet, _declare),))
