"""JobSet, and so TrainJob, which runs as one."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping

from msgspec.structs import replace

from caei.kube import names
from caei.kube.client.resources import Fields, Named, Object, Resource
from caei.kube.objects import schema
from caei.kube.objects.keys import inherited, user_keys_of
from caei.kube.objects.operators.adapter import (
    Adapter,
    Declaration,
    Membership,
    OwnerKind,
    Stage,
    StopTerms,
    earliest,
    templates_of,
    terms_by_conditions,
)
from caei.kube.objects.operators.templates import PodTemplate

_PREFIX = "jobset.sigs.k8s.io/"
_NAME = f"{_PREFIX}jobset-name"
_EXCLUSIVE, _BY_SELECTOR = f"alpha.{_PREFIX}exclusive-topology", f"alpha.{_PREFIX}node-selector"
_FOLLOWERS = "/followers"
_MAX_JOBS = 256  # replicated ones. The pods of later ones queue alone.


class _Size(Fields, frozen=True):
    parallelism: int = 1
    completions: int | None = None
    active_deadline_seconds: int | None = None
    template: PodTemplate = PodTemplate()

    @property
    def pods(self) -> int:
        return min(
            self.parallelism, self.parallelism if self.completions is None else self.completions
        )


class _Template(Object, frozen=True):
    spec: _Size = _Size()

    @property
    def of_pods(self) -> PodTemplate:
        pods = self.spec.template
        return replace(pods, metadata=inherited(pods.metadata, user_keys_of(self.metadata)))


class _Dependency(Named, frozen=True):
    status: str = ""


class _ReplicatedJob(Named, frozen=True):
    replicas: int = 1
    template: _Template = _Template()
    depends_on: tuple[_Dependency, ...] = ()


class _Startup(Fields, frozen=True):
    startup_policy_order: str = ""


class _Spec(Fields, frozen=True):
    replicated_jobs: tuple[_ReplicatedJob, ...] = ()
    startup_policy: _Startup = _Startup()
    suspend: bool = False
    managed_by: str = ""


class _Progress(Named, frozen=True):
    succeeded: int = 0


class _Status(Fields, frozen=True):
    replicated_jobs_status: tuple[_Progress, ...] = ()
    conditions: tuple[schema.Condition, ...] = ()


class _JobSet(Object, frozen=True):
    spec: _Spec = _Spec()
    status: _Status = _Status()


class _TrainSpec(Fields, frozen=True):
    suspend: bool = False
    managed_by: str = ""
    active_deadline_seconds: int | None = None


class _TrainJob(Object, frozen=True):
    spec: _TrainSpec = _TrainSpec()
    status: _Status = _Status()


def _membership(pod: schema.Pod) -> Membership | None:
    labels, annotations = pod.metadata.labels, pod.metadata.annotations
    if not (name := labels.get(_NAME)):
        return None
    is_first = annotations.get(names.COMPLETION_INDEX, "0") == "0"
    role = labels.get(f"{_PREFIX}replicatedjob-name", "")
    attempt = labels.get(f"{_PREFIX}restart-attempt", "")
    if not _has_leaders(annotations):
        return Membership(name, role, attempt)
    role, job = role if is_first else role + _FOLLOWERS, pod.metadata.owner.name
    return Membership(name, role, attempt, replica=job, topology=annotations[_EXCLUSIVE])


def _declare(jobset: _JobSet) -> Declaration:
    """The Jobs that wait for the same others are one stage."""
    done = {each.name: each.succeeded for each in jobset.status.replicated_jobs_status}
    stages: defaultdict[Hashable, dict[str, int]] = defaultdict(dict)
    buyers: dict[Hashable, Hashable] = {}  # by stage
    finished = Counter[Hashable]()
    for each, stage, first in _staged(jobset.spec):
        pods, jobs = each.template.spec.pods, max(0, each.replicas - done.get(each.name, 0))
        if first != stage:
            buyers[stage] = first
        if pods and _has_leaders(jobset.metadata.annotations | each.template.metadata.annotations):
            parts = [(stage, each.name, 1), ((stage, _FOLLOWERS), each.name + _FOLLOWERS, pods - 1)]
            buyers[stage, _FOLLOWERS] = stage
        else:
            parts = [(stage, each.name, pods)]
        for its, role, count in parts:
            stages[its][role] = jobs * count
            finished[its] += (each.replicas - jobs) * count
    _pass_on(buyers, {stage for stage, its in stages.items() if not any(its.values())})
    numbers = {stage: number for number, stage in enumerate(stages)}
    roles = {each.name: each.template.of_pods for each in jobset.spec.replicated_jobs}
    owner = jobset.metadata.owner
    return Declaration(
        tuple(Stage.of(its, numbers.get(buyers.get(s)), finished[s]) for s, its in stages.items()),
        jobset.spec.suspend,
        templates=templates_of(roles) if buyers else (),
        parent=owner.name if owner.kind == "TrainJob" else "",
    )


def _pass_on(buyers: dict[Hashable, Hashable], empty: set[Hashable]) -> None:
    """A stage with no pods, or none left, can buy nothing. The next that has some buys the rest."""
    heirs: dict[Hashable, Hashable] = {}
    for stage, buyer in list(buyers.items()):
        if buyer in empty and stage not in empty:
            buyers[stage] = heirs.setdefault(buyer, stage)
    for heir in heirs.values():
        del buyers[heir]


def _staged(spec: _Spec) -> Iterator[tuple[_ReplicatedJob, Hashable, Hashable]]:
    """Each Job with its stage, and the first of the stages that it runs beside, or else its own.

    A Job runs beside one that it needs `Ready`, unless it waits for an end that the other does not.
    """
    is_in_order = spec.startup_policy.startup_policy_order == "InOrder"
    ends: dict[str, frozenset[str]] = {}  # by Job: those that complete before it starts
    firsts: dict[str, Hashable] = {}
    before: tuple[_Dependency, ...] = ()
    for each in spec.replicated_jobs[:_MAX_JOBS]:
        stage = frozenset(needs := before if is_in_order else each.depends_on)
        complete = frozenset(need.name for need in needs if need.status == "Complete")
        its = complete.union(*(ends.get(need.name, ()) for need in needs))
        beside = sorted(need.name for need in needs if ends.get(need.name) == its)
        ends[each.name], firsts[each.name] = its, firsts[beside[0]] if beside else stage
        before = (_Dependency(each.name, "Ready"),)
        yield each, stage, firsts[each.name]


def _has_leaders(annotations: Mapping[str, str]) -> bool:
    """Whether a Job's other pods are refused until its first is bound."""
    return _EXCLUSIVE in annotations and _BY_SELECTOR not in annotations


def _stop_terms(jobset: _JobSet) -> StopTerms:
    is_others = jobset.spec.managed_by not in ("", f"{_PREFIX}jobset-controller")
    deadline = earliest(
        each.template.spec.active_deadline_seconds for each in jobset.spec.replicated_jobs
    )
    is_partly_done = any(stage.size and stage.finished for stage in _declare(jobset).stages)
    return terms_by_conditions(
        jobset.status.conditions, jobset.spec.suspend, is_others, deadline, is_partly_done
    )


def _train_terms(job: _TrainJob) -> StopTerms:
    spec = job.spec
    is_others = spec.managed_by not in ("", "trainer.kubeflow.org/trainjob-controller")
    return terms_by_conditions(
        job.status.conditions, spec.suspend, is_others, spec.active_deadline_seconds
    )


_SETS = Resource("jobsets", "jobset.x-k8s.io", "v1alpha2")
_TRAIN_JOBS = Resource("trainjobs", "trainer.kubeflow.org", "v1alpha1")
JOBSET = Adapter(
    "JobSet",
    _membership,
    (OwnerKind("JobSet", _SETS, _JobSet, _declare, _stop_terms),),
    parent=OwnerKind("TrainJob", _TRAIN_JOBS, _TrainJob, lambda _: Declaration(()), _train_terms),
)
