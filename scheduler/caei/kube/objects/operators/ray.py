"""KubeRay's RayCluster, and so RayJob and RayService, which create one."""

from caei.kube.client.resources import Fields, Object, Resource
from caei.kube.objects import schema
from caei.kube.objects.operators.adapter import Adapter, Declaration, Membership, OwnerKind, Stage

_HEAD = "/head"  # no group has this name


class _Group(Fields, frozen=True):
    group_name: str = ""
    replicas: int = 0
    min_replicas: int = 0
    max_replicas: int = 2**31
    num_of_hosts: int = 1
    suspend: bool = False


class _Spec(Fields, frozen=True):
    worker_group_specs: tuple[_Group, ...] = ()
    enable_in_tree_autoscaling: bool = False
    suspend: bool = False


class _Cluster(Object, frozen=True):
    spec: _Spec = _Spec()


def _membership(pod: schema.Pod) -> Membership | None:
    labels = pod.metadata.labels
    if not (name := labels.get("ray.io/cluster")):
        return None
    group, node_type = labels.get("ray.io/group", ""), labels.get("ray.io/node-type")
    is_head = node_type == "head" if node_type else group == "headgroup"
    return Membership(name, _HEAD if is_head else group) if is_head or group else None


def _declare(cluster: _Cluster) -> Declaration:
    roles, is_elastic = {_HEAD: 1}, cluster.spec.enable_in_tree_autoscaling
    for each in cluster.spec.worker_group_specs:
        replicas = min(
            max(each.min_replicas, 0 if is_elastic else each.replicas), each.max_replicas
        )
        roles[each.group_name] = 0 if each.suspend else replicas * max(1, each.num_of_hosts)
    return Declaration((Stage.of(roles),), cluster.spec.suspend)


_KIND = OwnerKind("RayCluster", Resource("rayclusters", "ray.io"), _Cluster, _declare)
RAY = Adapter("RayCluster", _membership, (_KIND,))
