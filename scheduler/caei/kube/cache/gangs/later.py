"""The pods that will run beside a gang's first ones, such as a launcher.

Stand-ins for them are priced and placed with the first pods, whose admission records their room.
That room is kept until the real pods come for it.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from msgspec.structs import replace

from caei.admission.model.jobs import Shape
from caei.kube.cache.gangs.grouping import PodGroup
from caei.kube.client.resources import Metadata
from caei.kube.objects.admitted import Kept
from caei.kube.objects.devices.pods import NO_CLAIMS
from caei.kube.objects.gangs import declared_gang, gang_name, topology_of
from caei.kube.objects.operators.adapter import Declaration
from caei.kube.objects.operators.templates import Template
from caei.kube.objects.pods import Pod

_COPIES = 3  # of a record, on as many pods. With fewer, a pod that fails early takes it along.


def roles_bought_by(owner: Declaration, number: int) -> list[tuple[str, int]]:
    """How many pods of each role a stage buys room for.

    The followers of a later leader count as that leader's role. It buys them anew when it comes.
    """
    roles = list[tuple[str, int]]()
    for stage in owner.stages:
        if stage.beside == number:
            roles += stage.roles
        elif stage.beside is not None and owner.stages[stage.beside].beside == number:
            roles += [(role.partition("/")[0], count) for role, count in stage.roles]
    return roles


def stand_ins(pods: Sequence[Pod], owner: Declaration, number: int) -> list[Pod]:
    """A record for each pod that will run beside a stage, as far as its template can be read."""
    templates, by_role = dict(owner.templates), defaultdict[str, list[Pod]](list)
    for pod in pods:
        by_role[pod.membership.role].append(pod)
    known = {_asks(templates[role]): its[0] for role, its in by_role.items() if role in templates}
    found = []
    for role, count in roles_bought_by(owner, number):
        leaders, template = by_role.get(role.partition("/")[0]), templates.get(role)
        if template is None:  # they are copies of their leader
            samples = [_as(role, leader, leader.shape) for leader in leaders or ()]
        else:
            first = leaders[0] if leaders else pods[0]
            twin, template = (
                known.get(_asks(template)),
                replace(template, keys=owner.keys + template.keys),
            )
            samples = list(_from(template, role, first, twin, bool(leaders)))
        for position in range(count if samples else 0):
            index, sample = divmod(position, len(samples))
            found.append(_ranked(samples[sample], 1 + index))
    return found


def kept_by_pod(group: PodGroup, nodes: Sequence[str]) -> dict[str, tuple[Kept, ...]]:
    """What each pod of an admitted job records, given the nodes of its stand-ins."""
    places = defaultdict[Kept, list[str]](list)
    for pod, node in zip(group.later, nodes, strict=True):
        places[Kept(pod.membership.role, pod.charge, (), pod.membership.replica)].append(node)
    leaders = {pod.membership.replica: [pod] for pod in group.pods if places}
    recorders = group.pods[:: max(1, len(group.pods) // _COPIES)][:_COPIES]  # on several nodes
    found = defaultdict[str, tuple[Kept, ...]](tuple)
    found.update((pod.uid, group.carries) for pod in recorders if group.carries)
    for kept, its in places.items():
        for pod in leaders[kept.replica] if kept.replica else recorders:
            found[pod.uid] += (replace(kept, nodes=tuple(its)),)
    return dict(found)


def assign_kept_nodes(pods: Sequence[Pod], kept: Iterable[Kept]) -> tuple[str, ...]:
    """The node that was bought for each pod of a later stage; none unless each has one."""
    places, nodes = defaultdict[tuple[str, str], list[str]](list), {}
    for each in kept:
        places[each.role, each.replica] += reversed(each.nodes)
    for pod in sorted(pods, key=_rank):  # the nodes are in the order of the slices
        member, leader = pod.membership, pod.membership.role.partition("/")[0]
        if not (its := places[member.role, member.replica] or places[leader, ""]):
            return ()
        nodes[pod.uid] = its.pop()
    return tuple(nodes[pod.uid] for pod in pods)


def _rank(pod: Pod) -> tuple[int, int]:
    rank = pod.topology.rank if pod.topology else None
    return (rank.replica, rank.index) if rank else (0, 0)


def _asks(template: Template) -> object:
    return template.shape, template.claims


def _from(
    template: Template, role: str, first: Pod, twin: Pod | None, follows: bool
) -> Iterator[Pod]:
    """The stand-in for a template, if there can be one.

    A `twin` is a real pod whose template asks for the same. It shows what admission plug-ins add,
    and which devices the claims come to.
    """
    meta = Metadata(annotations=dict(template.keys))
    if gang_name(meta) or (template.claims and not twin):
        return
    if twin:
        shape = Shape(twin.shape.demand, replace(twin.shape.constraints, volumes=()))
    else:
        shape = _tolerating(template.shape, first.shape)
    pod = _as(role, first, shape, follows)
    topology, leaders = topology_of(meta, pod.gang), first.topology if follows else None
    if topology and topology.slices and leaders and leaders.slices:  # they are numbered together
        slices = replace(topology.slices, template=leaders.slices.template)
        topology = replace(topology, slices=slices, rank=leaders.rank)
    yield replace(pod, topology=topology)


def _ranked(pod: Pod, after: int) -> Pod:
    """A stand-in that has its leader's rank gets its own, so many places after that."""
    if not (pod.topology and (rank := pod.topology.rank)):
        return pod
    return replace(
        pod, topology=replace(pod.topology, rank=replace(rank, index=rank.index + after))
    )


def _tolerating(shape: Shape, first: Shape) -> Shape:
    """Many clusters give a pod a toleration for each device that it asks for, as it is created."""
    added = tuple(each for each in first.constraints.tolerations if each.key in shape.demand)
    tolerations = shape.constraints.tolerations + added
    return shape.changed(replace(shape.constraints, tolerations=tolerations))


def _as(role: str, pod: Pod, shape: Shape, follows: bool = True) -> Pod:
    member = replace(pod.membership, role=role)
    member = member if follows else replace(member, replica="", topology="")
    return replace(pod, shape=shape, gang=declared_gang(member), devices=NO_CLAIMS)
