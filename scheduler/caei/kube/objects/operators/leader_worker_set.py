"""LeaderWorkerSet. Each of its groups is a gang, and the group's key tells them apart."""

import re

from msgspec.structs import replace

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
_EXCLUSIVE, _SIZE = f"{_PREFIX}exclusive-topology", f"{_PREFIX}size"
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
    topology, size = (pod.metadata.annotations.get(each, "") for each in (_EXCLUSIVE, _SIZE))
    count = int(size) if re.fullmatch("[0-9]{1,9}", size) else 0
    # A group keeps its key in a rollout, and its new leader may come before the old workers go.
    attempt = "-".join(filter(None, (key, labels.get(f"{_PREFIX}template-revision-hash"))))
    return Membership(name, role, attempt, topology=topology, size=count)


def _as_created(owner: Declaration, member: Membership) -> Declaration:
    """During a rollout to another size, a group of the old revision restarts with the old size."""
    if not member.size:
        return owner
    sizes = {_LEADER: 1, _WORKERS: member.size - 1}
    stages = (Stage.of({r: sizes[r] for r, _ in each.roles}, each.beside) for each in owner.stages)
    return replace(owner, stages=tuple(stages))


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
_KIND = OwnerKind("LeaderWorkerSet", _RESOURCE, _Set, _declare)
LEADER_WORKER_SET = Adapter(_KIND.kind, _membership, (_KIND,), as_created=_as_created)
