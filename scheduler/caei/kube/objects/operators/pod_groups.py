"""The PodGroups of the coscheduling plug-in, of Volcano, and of Kubernetes itself."""

from caei.kube.client.resources import Fields, Object, Resource
from caei.kube.objects import schema
from caei.kube.objects.operators.adapter import Adapter, Declaration, Membership, OwnerKind, Stage


class _Gang(Fields, frozen=True):
    min_count: int = 0


class _Policy(Fields, frozen=True):
    gang: _Gang = _Gang()


class _Spec(Fields, frozen=True):
    min_member: int = 0
    min_task_member: dict[str, int] | None = None
    scheduling_policy: _Policy = _Policy()


class _PodGroup(Object, frozen=True):
    spec: _Spec = _Spec()


def _of_coscheduling(pod: schema.Pod) -> Membership | None:
    name = pod.metadata.labels.get("scheduling.x-k8s.io/pod-group")
    return Membership(name) if name else None


def _of_volcano(pod: schema.Pod) -> Membership | None:
    read = pod.metadata.annotations.get
    name = read("scheduling.k8s.io/group-name")
    return Membership(name, read("volcano.sh/task-spec", "")) if name else None


def _of_kubernetes(pod: schema.Pod) -> Membership | None:
    name = pod.spec.scheduling_group.pod_group_name
    return Membership(name) if name else None


def _declare(group: _PodGroup) -> Declaration:
    size = group.spec.min_member or group.spec.scheduling_policy.gang.min_count
    tasks = Stage.of(group.spec.min_task_member or {})
    roles = tasks.roles if tasks.size <= size else ()  # Volcano ignores them otherwise
    return Declaration((Stage(size, roles, takes_any_role=True),), hides_order=bool(roles))


def _kinds(group: str, version: str) -> tuple[OwnerKind, ...]:
    return (OwnerKind("PodGroup", Resource("podgroups", group, version), _PodGroup, _declare),)


COSCHEDULING = Adapter("PodGroup", _of_coscheduling, _kinds("scheduling.x-k8s.io", "v1alpha1"))
VOLCANO = Adapter("PodGroup", _of_volcano, _kinds("scheduling.volcano.sh", "v1beta1"))
NATIVE = Adapter("PodGroup", _of_kubernetes, _kinds("scheduling.k8s.io", "v1beta1"))
