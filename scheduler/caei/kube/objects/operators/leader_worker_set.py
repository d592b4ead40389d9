"""LeaderWorkerSet. Each of its groups is a gang, and the group's key tells them apart."""

from caei.kube.client.resources import Fields, Object, Resource
from caei.kube.objects import schema
from caei.kube.objects.operators.adapter import (
    Adapter,
    Declaration,
    Membership,
    OwnerKind,
    Stage,
    templates_of,
)
from caei.kube.objects.operators.templates import PodTemplate

_PREFIX = "leaderworkerset.sigs.k8s.io/"
_EXCLUSIVE = f"{_PREFIX}exclusive-topology"
_LEADER, _WORKERS = "leader", "leader/workers"


class _Group(Fields, frozen=True):
    size: int = 1
    leader_template: PodTemplate | None = None
    worker_template: PodTemplate = PodTemplate()


class _Spec(Fields, frozen=True):
    leader_worker_template: _Group = _Group()
    startup_policy: str = ""


class _Set(Object, frozen=True):
    spec: _Spec = _Spec()


def _membership(pod: schema.Pod) -> Membership | None:
    labels = pod.metadata.labels
    if not ((name := labels.get(f"{_PREFIX}name")) and (key := labels.get(f"{_PREFIX}group-key"))):
        return None
    role = _LEADER if labels.get(f"{_PREFIX}worker-index") == "0" else _WORKERS
    return Membership(name, role, key, topology=pod.metadata.annotations.get(_EXCLUSIVE, ""))


def _declare(owner: _Set) -> Declaration:
    group = owner.spec.leader_worker_template
    leader, workers = {_LEADER: 1}, {_WORKERS: group.size - 1}
    if owner.spec.startup_policy != "LeaderReady" and _EXCLUSIVE not in owner.metadata.annotations:
        return Declaration((Stage.of(leader | workers),))
    roles = {
        _LEADER: group.leader_template or group.worker_template,
        _WORKERS: group.worker_template,
    }
    return Declaration((Stage.of(leader), Stage.of(workers, 0)), templates=templates_of(roles))


_RESOURCE = Resource("leaderworkersets", "leaderworkerset.x-k8s.io")
LEADER_WORKER_SET = Adapter(
    "LeaderWorkerSet", _membership, (OwnerKind("LeaderWorkerSet", _RESOURCE, _Set, _declare),)
)
