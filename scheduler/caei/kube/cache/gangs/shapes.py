"""The rules that a pod has as a part of its job, and not by itself."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

from msgspec.structs import replace

from caei.admission.model.constraints import Requirement, Term
from caei.admission.model.gang_topology import GangTopology
from caei.admission.model.jobs import Shape
from caei.admission.model.pod_rules import PodRules
from caei.kube.cache.devices.needs import few_at_a_time
from caei.kube.cache.gangs.grouping import PodGroup
from caei.kube.cache.gangs.members import Member
from caei.kube.objects.sharing import shared

DomainOf = Callable[[str, str], str | None]  # takes a node and a topology key
Domains = Mapping[tuple[str, GangTopology], set[str]]  # where a gang's members run, by owner


def domains_of(members: Sequence[Member], domain_of: DomainOf) -> Domains:
    found: dict[tuple[str, GangTopology], set[str]] = {}
    for each in members:
        if (
            each.topology
            and not each.outcome
            and (domain := each.domain or domain_of(each.node, each.topology.key))
        ):
            found.setdefault((each.gang.owner, each.topology), set()).add(domain)
    return found


def shapes_of(group: PodGroup, running: Domains) -> tuple[Shape, ...]:
    """The shape of each of a job's pods. Those that come to a running gang join its domain."""
    if not any(pod.topology or pod.devices.unjudged for pod in group.pods):
        return shared(tuple(pod.shape for pod in group.pods))
    namespace, unjudged = group.pods[0].namespace, sum(bool(p.devices.unjudged) for p in group.pods)

    @cache
    def extended(shape: Shape, topology: GangTopology | None, is_unjudged: bool) -> Shape:
        if is_unjudged:
            shape = _with(shape, few_at_a_time(namespace, unjudged))
        if topology is None:
            return shape
        key = topology.key
        domains = sorted({d for owner in group.owners for d in running.get((owner, topology), ())})
        if domains and topology.is_required:
            selector = tuple(sorted({*shape.constraints.selector, (key, domains[0])}))
            return shape.changed(replace(shape.constraints, selector=selector))
        if domains:
            near = Term((Requirement(key, "In", tuple(domains)),))
            return _with(shape, PodRules(preferred_nodes=((100, near),)))
        return topology.applied_to(shape, group.key)

    # An ungated pod has its domain in its node selector.
    return tuple(
        extended(pod.shape, pod.topology if pod.gates else None, bool(pod.devices.unjudged))
        for pod in group.pods
    )


def _with(shape: Shape, pod_rules: PodRules) -> Shape:
    return shape.changed(pod_rules=shape.pod_rules + pod_rules)
