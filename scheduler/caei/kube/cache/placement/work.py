"""How much work a waiting pod makes for each round. A unit is about 20 microseconds."""

from typing import NamedTuple

from msgspec.structs import replace

from caei.admission.model.constraints import Constraints
from caei.admission.model.pod_rules import NO_RULES, PodRules, Spread
from caei.kube.cache.devices.index import DeviceIndex
from caei.kube.cache.devices.wishes import Wish, subrequests
from caei.kube.cache.placement.selections import SelectionIndex
from caei.kube.cache.placement.storage import StorageIndex, claims_of
from caei.kube.objects.placement.sizes import size_of_constraints, size_of_terms
from caei.kube.objects.placement.terms import Selection
from caei.kube.objects.pods import Labels, Pod
from caei.kube.objects.sharing import shared

_CONSTRAINTS, _SHAPE, _SHAPE_IN_A_GANG, _RULE = 8, 2, 32, 2
_SUBREQUEST, _DEVICE_CONSTRAINT = 16, 64
_TOPOLOGY_KEY = 32
_GANG_DISCOUNT = 16  # a gang's equal pods are searched for together
_FEW_RESOURCES = 4
_MAX_REACH = 128  # so that a tenant can have some terms that select any number of pods
_FEW_RULES = 16  # with more, even equal pods take long to place


class Outline(NamedTuple):
    """All that makes a pod's shape differ from another's, before that has been worked out."""

    is_in_gang: bool
    constraints: Constraints
    demand: tuple[tuple[str, int], ...]
    pod_rules: PodRules
    shared_claims: tuple[str, ...]
    crowded: tuple[str, Labels] | None  # its namespace and labels, if many running pods select it

    @property
    def is_plain(self) -> bool:
        has_rules = self.pod_rules is not NO_RULES or self.constraints.is_driver
        return not (has_rules or self.shared_claims or self.crowded)


class Placing(NamedTuple):
    """Placing one pod that has many rules, even if an equal one has been placed before."""

    outline: Outline
    uid: str


class Names(NamedTuple):
    """A topology key or a list of resources. Each different one takes a pass over the nodes."""

    topology_key: str = ""
    resources: tuple[str, ...] = ()


# Something that a round reads. A tenant pays once for each, however many of its pods have it.
Item = Constraints | Outline | Placing | Names | Selection | Wish


class Work:
    """Tells the items of a pod, and the weight of an item."""

    def __init__(
        self, selections: SelectionIndex, storage: StorageIndex, devices: DeviceIndex
    ) -> None:
        self._selections, self._storage, self._devices = selections, storage, devices

    def items_of(self, pod: Pod) -> tuple[Item, ...]:
        constraints, declared = pod.shape.constraints, pod.declared
        if constraints.volumes or constraints.features:  # the cache has added those
            constraints = shared(replace(constraints, volumes=(), features=()))
        items: list[Item] = [constraints, *declared.selections]
        if wish := self._devices.wish_of_claims(pod):
            items.append(wish)
        if pod.topology:
            items += [Names(topology_key=label) for label in pod.topology.labels]
        if len(pod.requested) > _FEW_RESOURCES:
            items.append(Names(resources=tuple(pod.requested)))
        is_crowded = self._selections.crowd(pod.namespace, pod.labels) > _FEW_RULES
        pod_rules, claims = declared.pod_rules, self._shared_claims(pod)
        if pod.gang or is_crowded or claims or pod_rules is not NO_RULES or constraints.is_driver:
            crowded = (pod.namespace, pod.labels) if is_crowded else None
            demand = tuple(pod.requested.items())
            outline = Outline(bool(pod.gang), constraints, demand, pod_rules, claims, crowded)
            has_many_rules = is_crowded or _size_of_rules(pod_rules) > _FEW_RULES
            if pod.gang or not has_many_rules:
                items.append(outline)
            if has_many_rules:
                items.append(Placing(outline, pod.uid))
        return tuple(items)

    def weight(self, item: Item) -> int:
        match item:
            case Constraints():
                return _CONSTRAINTS + size_of_constraints(item)
            case Selection():
                return 1 + min(self._selections.reach(item) // 2, _MAX_REACH)
            case Outline():
                return (_SHAPE_IN_A_GANG if item.is_in_gang else _SHAPE) + self._of_rules(item)
            case Placing(outline):
                rules = self._of_rules(outline)
                return rules // _GANG_DISCOUNT if outline.is_in_gang else _SHAPE + rules
            case Names(topology_key, resources):
                return _TOPOLOGY_KEY * bool(topology_key) + len(resources)
        return sum(_SUBREQUEST + _DEVICE_CONSTRAINT * bool(s.matches) for s in subrequests(item))

    def _of_rules(self, outline: Outline) -> int:
        rules = _size_of_rules(outline.pod_rules) + len(outline.shared_claims)
        return _RULE * rules + (self._selections.crowd(*outline.crowded) if outline.crowded else 0)

    def _shared_claims(self, pod: Pod) -> tuple[str, ...]:
        """A claim with one user needs no rule of its own."""
        if not (pod.declared.claims or pod.devices.claims):
            return ()
        volumes = [key for key in claims_of(pod) if len(self._storage.users[key]) > 1]
        devices = (f"{pod.namespace}/{name}" for name in pod.devices.claims if name)
        return *volumes, *(key for key in devices if len(self._devices.users[key]) > 1)


def _size_of_rules(pod_rules: PodRules) -> int:
    if pod_rules is NO_RULES:
        return 0
    spreads = [
        r for r in (*pod_rules.filters, *pod_rules.preferred_spread) if isinstance(r, Spread)
    ]
    terms = size_of_terms(term for _, term in pod_rules.preferred_nodes)
    scopes = sum(size_of_constraints(each.scope) for each in spreads) // 4
    rules = pod_rules.filters, pod_rules.preferred_pods, pod_rules.preferred_spread
    return sum(map(len, rules)) + terms + scopes
