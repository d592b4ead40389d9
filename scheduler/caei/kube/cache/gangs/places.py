"""The domains that a gang's members have settled, and that its waiting pods are to join."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import chain

from msgspec.structs import replace

from caei.admission.model.gang_topology import MAX_SLICES, Bond
from caei.admission.model.levels import Place
from caei.admission.model.waits import Reason, Wait
from caei.kube.cache.gangs.grouping import Owners, PodGroup
from caei.kube.cache.gangs.members import Member
from caei.kube.cache.gangs.slices import SliceNames
from caei.kube.cache.nodes import Nodes
from caei.kube.objects.gangs import role_of
from caei.kube.objects.pods import Pod

# By owner, bond and role. A member that runs binds every role, which is None here. One that has
# succeeded binds the later waves of its own role, and not a later stage, which may be larger.
_Whose = tuple[str, Bond, str | None]
Domains = Mapping[_Whose, set[Place]]
# How soon a gang notices that the domain of its finished members has lost its last node.
REVIEW_SECONDS = 30.0


def in_domains(
    groups: list[PodGroup], members: Sequence[Member], nodes: Nodes
) -> tuple[list[PodGroup], Domains]:
    """The jobs of one gang name with each pod's slice named, and the domains that are settled."""
    if not any(pod.topology for group in groups for pod in group.whole.pods):
        return groups, {}
    starts: defaultdict[Owners, list[PodGroup]] = defaultdict(list)
    by_owner: defaultdict[str, list[Member]] = defaultdict(list)
    for group in (group for group in groups if not group.wait):
        starts[group.owners].append(group)
    for member in members:
        by_owner[member.gang.owner].append(member)
    found, domains = [group for group in groups if group.wait], dict[_Whose, set[Place]]()
    for owners, its in starts.items():
        fellows = [member for owner in owners for member in by_owner[owner]]
        pods = (pod for group in its for pod in group.whole.pods)
        everyone = chain((pod.topology for pod in pods), (each.topology for each in fellows))
        names = SliceNames(filter(None, everyone))
        domains.update(_settled(fellows, names, nodes))
        found += _one_settles([_sliced(group, names) for group in its], domains)
    return found, domains


def places_of(bond: Bond, owners: Owners, role: str, domains: Domains) -> list[Place]:
    """Where the members are that share a bond with a waiting pod, in order."""
    for whose in (None, role):
        if places := {p for owner in owners for p in domains.get((owner, bond, whose), ())}:
            return sorted(places)
    return []


def has_finished_members(domains: Domains) -> bool:
    return any(role is not None for _, _, role in domains)


def _settled(members: Sequence[Member], names: SliceNames, nodes: Nodes) -> Domains:
    found, exists = defaultdict[_Whose, set[Place]](set), cache(nodes.has)
    for each in members:
        if not (topology := each.topology) or each.has_failed:
            continue
        places = {key: nodes.place_of(each.node, key, each.selector) for key in topology.labels}
        of_slice = places[topology.slices.key] if topology.slices and not each.outcome else None
        role = role_of(each.gang) if each.outcome else None
        for bond in names.of_member(topology, of_slice).bonds:
            is_there = not each.outcome or each.node in nodes.table.records
            if (place := places[bond.key]) and (is_there or exists(place)):
                found[each.gang.owner, bond, role].add(place)
    return found


def _sliced(group: PodGroup, names: SliceNames) -> PodGroup:
    def named(pod: Pod) -> Pod:
        if not (pod.topology and pod.topology.slices):
            return pod
        return replace(pod, topology=names.of_waiting(pod.topology))

    sliced = group._replace(pods=[*map(named, group.pods)], later=[*map(named, group.later)])
    count = len({pod.topology.slice_name for pod in sliced.whole.pods if pod.topology} - {""})
    if count > MAX_SLICES:
        cause = f"its gang has {count} slices, and the limit is {MAX_SLICES}"
        return group._replace(wait=Wait(Reason.GANG_INVALID, cause))
    return sliced


def _one_settles(groups: list[PodGroup], domains: Domains) -> list[PodGroup]:
    """Of the jobs that need the same domain, where no member has settled it, only one may start.

    A round would place each of them by itself.
    """
    if len(groups) < 2:
        return groups
    found, claimed = [], set[Bond]()
    for group in sorted(groups, key=lambda each: (not each.resumes, -len(each.pods))):
        unsettled = {
            bond
            for pod in group.pods
            for bond in (pod.topology.bonds if pod.topology and not group.wait else ())
            if bond.is_required and not places_of(bond, group.owners, role_of(pod.gang), domains)
        }
        if shared := unsettled & claimed:
            cause = f"another pod of its gang has to start first, and settle its {min(shared).key}"
            found.append(group._replace(wait=Wait(Reason.GANG_INCOMPLETE, cause)))
        else:
            found.append(group)
            claimed |= unsettled
    return found
