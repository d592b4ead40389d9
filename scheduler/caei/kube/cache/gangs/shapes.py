"""The rules that a pod has as a part of its job, and not by itself."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

from msgspec.structs import replace

from caei.admission.model.constraints import Requirement, Term
from caei.admission.model.gang_topology import Bond
from caei.admission.model.jobs import Shape
from caei.admission.model.levels import Place
from caei.admission.model.pod_rules import PodRules
from caei.kube.cache.devices.needs import few_at_a_time
from caei.kube.cache.gangs.grouping import PodGroup
from caei.kube.cache.gangs.places import Domains, places_of
from caei.kube.objects.gangs import role_of
from caei.kube.objects.pods import Pod
from caei.kube.objects.sharing import shared


def shapes_of(group: PodGroup, running: Domains) -> tuple[Shape, ...]:
    """The shape of each of a job's pods. Those that come to a started gang join its domains."""
    if not any(pod.topology or pod.devices.unjudged for pod in group.pods):
        return shared(tuple(pod.shape for pod in group.pods))
    namespace, unjudged = group.pods[0].namespace, sum(bool(p.devices.unjudged) for p in group.pods)

    @cache
    def extended(shape: Shape, bonds: tuple[Bond, ...], role: str, is_unjudged: bool) -> Shape:
        if is_unjudged:
            shape = _with(shape, few_at_a_time(namespace, unjudged))
        for bond in bonds:
            if not (places := places_of(bond, group.owners, role, running)):
                shape = bond.applied_to(shape, group.key)
            elif bond.is_required:
                selector = tuple(sorted({*shape.constraints.selector, *places[0]}))
                shape = shape.changed(replace(shape.constraints, selector=selector))
            else:
                shape = _with(shape, _near(places))
        return shape

    return tuple(
        extended(pod.shape, _bonds(pod), role_of(pod.gang), bool(pod.devices.unjudged))
        for pod in group.pods
    )


def _bonds(pod: Pod) -> tuple[Bond, ...]:
    """A pod's topology rules. An ungated pod has none: its domains are in its node selector."""
    return tuple(pod.topology.bonds) if pod.topology and pod.gates else ()


def _near(places: Sequence[Place]) -> PodRules:
    """A preference for these domains, and a weaker one for each wider domain that holds them."""
    values = defaultdict[tuple[Place, str], set[str]](set)
    for place in places:
        for depth, (label, value) in enumerate(place):
            values[place[:depth], label].add(value)
    terms = (
        [*(Requirement(k, "In", (v,)) for k, v in above), Requirement(label, "In", (*sorted(its),))]
        for (above, label), its in values.items()
    )
    return PodRules(preferred_nodes=tuple((100, Term(tuple(each))) for each in terms))


def _with(shape: Shape, pod_rules: PodRules) -> Shape:
    return shape.changed(pod_rules=shape.pod_rules + pod_rules)
