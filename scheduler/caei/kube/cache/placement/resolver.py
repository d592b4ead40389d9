"""Giving each pod the shape that follows from its own spec, other pods' terms and its claims."""

from collections.abc import Callable, Iterable, Mapping

from msgspec.structs import replace

from caei.admission.model.pod_rules import NO_RULES, Join, Mark, PodRules, Role, Spread
from caei.admission.model.waits import Reason, Wait
from caei.kube.cache.devices.index import DeviceIndex
from caei.kube.cache.devices.needs import DeviceNeeds
from caei.kube.cache.nodes import Nodes
from caei.kube.cache.placement.selections import SelectionIndex
from caei.kube.cache.placement.storage import StorageIndex
from caei.kube.cache.placement.volumes import VolumeNeeds
from caei.kube.objects.placement.declared import MAX_NODE_REQUIREMENTS, MAX_RULES, NOTHING_DECLARED
from caei.kube.objects.pods import Pod, shared_shape
from caei.kube.objects.sharing import shared

_TOO_MANY_RULES = Wait(
    Reason.OVER_LIMIT,
    f"a pod has more than {MAX_RULES} host ports, volumes and placement terms, "
    f"or {MAX_NODE_REQUIREMENTS} requirements of a node's labels",
)
_COUNTED = (Role.ATTACHED, Role.UNBOUND)  # a pod may have such a mark several times


class RuleResolver:
    """Resolves a pod when it changes. Others that this bears on are stale until `refreshed`."""

    def __init__(
        self,
        labels_of: Callable[[str], Mapping[str, str]],
        on_change: Callable[[], None],
        nodes: Nodes,
        count_mark: Callable[[Mark, str, int], None],
    ) -> None:
        self._pods: dict[str, Pod] = {}
        self._by_namespace: dict[str, dict[str, None]] = {}  # a large set takes twice the memory
        self._stale: set[str] = set()
        self._on_change = on_change
        self._selections = SelectionIndex(self._pods, labels_of)
        self.storage = StorageIndex(self.mark_stale, nodes.changed, count_mark)
        self.devices = DeviceIndex(self._pods, nodes, self.mark_stale, on_change)

    def put(self, pod: Pod) -> Pod:
        """Take in a new version of a pod, and return it resolved."""
        self._replace(self._pods.get(pod.uid), pod)
        return self._resolved(pod)

    def drop(self, uid: str) -> None:
        self._replace(self._pods[uid], None)
        self.devices.drop(uid)
        self._stale.discard(uid)

    def in_namespace(self, namespace: str) -> list[str]:
        return list(self._by_namespace.get(namespace, ()))

    def mark_stale(self, uids: Iterable[str]) -> None:
        before = len(self._stale)
        self._stale.update(uids)
        if len(self._stale) > before:
            self._on_change()

    def refreshed(self) -> list[Pod]:
        """The stale pods, resolved again."""
        pods: dict[str, Pod] = {}
        self.devices.refresh()
        while self._stale:  # a pod may turn out to want devices that no other does
            pods |= {uid: self._resolved(self._pods[uid]) for uid in sorted(self._stale)}
            self.devices.refresh()
        return list(pods.values())

    def _replace(self, old: Pod | None, new: Pod | None) -> None:
        if old and new and _indexed(old) == _indexed(new):
            return
        if old:
            del self._pods[old.uid]
            del self._by_namespace[old.namespace][old.uid]
            if not self._by_namespace[old.namespace]:
                del self._by_namespace[old.namespace]
            self._selections.index(old, -1)
            self.devices.index(old, -1)
        if new:
            self._pods[new.uid] = new
            self._by_namespace.setdefault(new.namespace, {})[new.uid] = None
            self._selections.index(new, +1)
            self.devices.index(new, +1)
        for pod, sign in ((old, -1), (new, +1)):
            if pod and pod.declared is not NOTHING_DECLARED:
                self.storage.index(pod, sign)
        # The new terms first, so that one which stays is never out of use.
        for pod, sign in ((new, +1), (old, -1)):
            for selection in pod.declared.selections if pod else ():
                self.mark_stale(self._selections.use(selection, sign))

    def _resolved(self, pod: Pod) -> Pod:
        self._stale.discard(pod.uid)
        added, declared = self._selections.rules_for(pod), pod.declared
        devices = DeviceNeeds(self.devices, pod) if self.devices.concerns(pod) else None
        if devices or not (
            declared is NOTHING_DECLARED and added is pod.shape.pod_rules is NO_RULES
        ):
            volumes, demand = VolumeNeeds(self.storage, pod), pod.shape.demand
            pod_rules = declared.pod_rules + added + volumes.pod_rules
            features, affinities = volumes.features.union(declared.features), volumes.affinities
            blocker = _TOO_MANY_RULES if declared.is_cut_short else volumes.blocker
            if devices:
                features, affinities = (
                    features.union(devices.features),
                    affinities + devices.affinities,
                )
                demand, pod_rules = devices.demand, pod_rules + devices.pod_rules
                pod, blocker = replace(pod, devices=devices.devices), blocker or devices.blocker
            constraints = pod.shape.constraints
            if pod.gates or pod.admitted_to:
                reach = tuple(dict.fromkeys(affinities))
                constraints = replace(constraints, volumes=reach, features=tuple(sorted(features)))
            shape = shared_shape(tuple(demand.items()), constraints, _settled(pod, pod_rules))
            pod = replace(pod, shape=shape, blocker=blocker)
            pod = known if (known := self._pods[pod.uid]) == pod else pod  # one copy, not two
        self._pods[pod.uid] = pod
        return pod


def _indexed(pod: Pod) -> tuple[object, ...]:
    declared, devices = pod.declared, pod.devices
    claims = (
        devices.claims and (devices.claims, pod.bound_to, bool(pod.gates)),
        devices.extended_claim,
    )
    return pod.labels, declared, (declared.claims or declared.ephemeral) and pod.bound_to, claims


def _settled(pod: Pod, pod_rules: PodRules) -> PodRules:
    """A pod's rules with each mark once, and told whether they count the pod itself."""
    marks = [mark for mark in dict.fromkeys(pod_rules.marks) if mark.role not in _COUNTED]
    marks += [mark for mark in pod_rules.marks if mark.role in _COUNTED]
    if pod.is_terminating:  # kube-scheduler leaves it out of a spread
        marks = [mark for mark in marks if mark.role is not Role.SPREAD]
    if pod.gates or pod.admitted_to:
        filters = tuple(
            replace(rule, has_mark=rule.mark in marks) if isinstance(rule, Join | Spread) else rule
            for rule in pod_rules.filters
        )
        pod_rules = replace(pod_rules, marks=tuple(marks), filters=filters)
    else:
        pod_rules = PodRules(tuple(marks))
    return NO_RULES if pod_rules == NO_RULES else shared(pod_rules)
