"""Giving each pod the shape that follows from its own spec, other pods' terms and its claims."""

from collections.abc import Callable, Iterable, Iterator, Set

from msgspec.structs import replace

from caei.admission.model.pod_rules import NO_RULES, Join, Mark, PodRules, Role, Spread
from caei.admission.model.waits import Reason, Wait
from caei.kube.cache.devices.index import DeviceIndex
from caei.kube.cache.devices.needs import DeviceNeeds
from caei.kube.cache.namespaces import Namespaces
from caei.kube.cache.nodes import Nodes
from caei.kube.cache.placement.backlogs import Backlogs
from caei.kube.cache.placement.labels import LabelIndex
from caei.kube.cache.placement.selections import SelectionIndex, Use
from caei.kube.cache.placement.storage import StorageIndex
from caei.kube.cache.placement.volumes import VolumeNeeds
from caei.kube.cache.placement.window import Rank, Window
from caei.kube.cache.placement.work import Work
from caei.kube.objects.placement.declared import NOTHING_DECLARED
from caei.kube.objects.pods import Pod, shared_shape
from caei.kube.objects.sharing import shared

_COUNTED = (Role.ATTACHED, Role.UNBOUND)  # a pod may have such a mark several times
_MANY_MARKS = 256  # for terms to add to one pod: more than its tenant's window allows

BEING_MARKED = Wait(Reason.WORK_BUDGET, "caei is still looking for the pods that its terms select")


class RuleResolver:
    """Resolves a pod when it changes, and marks the pods that this bears on as stale.

    `refreshed` resolves the stale pods that hold room. Waiting ones go into their tenant's
    backlog, and so do the placed pods that its terms select.
    """

    def __init__(
        self,
        namespaces: Namespaces,
        on_change: Callable[[], None],
        nodes: Nodes,
        count_mark: Callable[[Mark, str, int], None],
        is_assumed: Callable[[str], bool],
        is_replacement: Callable[[Pod], bool],
    ) -> None:
        self._pods: dict[str, Pod] = {}
        self._namespaces, self._on_change, self._is_assumed = namespaces, on_change, is_assumed
        self._nodes, self._is_replacement = nodes, is_replacement
        self._stale: set[str] = set()
        self._parked: set[str] = set()
        self._backlogs = Backlogs()
        self._unplaced: set[str] = set()  # ours, unless they are outside the window
        self._placed: set[str] = set()  # bound, or nominated by kube-scheduler
        self._labels = LabelIndex(self._pods)
        self._selections = SelectionIndex(self._labels, namespaces.labels_of)
        self.storage = StorageIndex(self.mark_stale, nodes.changed, count_mark)
        self.devices = DeviceIndex(
            self._pods, self._parked, nodes, namespaces, self.mark_stale, on_change
        )
        self._work = Work(self._selections, self.storage, self.devices)
        self._window = Window(self._rank, self._work.weight)

    def put(self, pod: Pod) -> Pod:
        """Take in a new version of a pod, and return it resolved."""
        self._replace(self._pods.get(pod.uid), pod)
        pod = self._resolved(pod)
        if self._window.to_review or self.devices.has_new_wishes:  # others may now be let in
            self._on_change()
        return pod

    def pod(self, uid: str) -> Pod:
        """A pod as it was last resolved."""
        return self._pods[uid]

    def drop(self, uid: str) -> None:
        self._set_place(pod := self._pods[uid], None)
        self._window.leave(uid)
        if pod.declared.selections:  # the pods that it selected are now less work
            self._window.revisit(self._tenant_of(pod))
        self._replace(pod, None)
        self.devices.drop(uid)
        self._stale.discard(uid)
        self._parked.discard(uid)

    def park(self, uids: Set[str]) -> None:
        """Put some waiting pods last in their tenants' lines, until a node is added or changed."""
        self._parked.update(new := [uid for uid in uids - self._parked if uid in self._pods])
        self._rerank(new)

    def in_namespace(self, namespace: str) -> list[str]:
        return list(self._labels.having(namespace))

    def mark_stale(self, uids: Iterable[str]) -> None:
        before = len(self._stale)
        self._stale.update(uids)
        if len(self._stale) > before:
            self._on_change()

    def refreshed(self) -> Iterator[Pod]:
        """The stale pods that hold room, resolved again. Those that wait go into the backlogs."""
        if self._nodes.take_news():
            unparked = list(self._parked)
            self._parked.clear()
            self._rerank(unparked)
        self.devices.refresh()
        while self._stale:  # a pod may turn out to want devices that no other does
            for pod in [self._pods[uid] for uid in sorted(self._stale)]:
                if pod.is_gated and not self._is_assumed(pod.uid):
                    self._stale.discard(pod.uid)
                    self._backlogs.add_waiting(self._tenant_of(pod), [pod.uid])
                else:
                    yield self._resolved(pod)
            self.devices.refresh()

    def behind(self) -> list[str]:
        """The tenants that have a backlog."""
        return sorted({*self._backlogs.tenants, *self._window.to_review})

    def backlog(self, tenant: str) -> Iterator[Pod]:
        """A tenant's backlog, resolved for as long as the caller goes on."""
        if tenant in self._window.to_review:
            self._backlogs.add_waiting(tenant, self._window.review(tenant))
        while uid := self._backlogs.take(tenant):
            if uid in self._pods:
                yield self._resolved(self._pods[uid])

    def caught_up(self, pods: Iterable[Pod]) -> list[Pod]:
        """Those of some pods that are in a backlog, resolved out of turn."""
        late = [pod for pod in pods if self._backlogs.is_waiting(self._tenant_of(pod), pod.uid)]
        return [self._resolved(self._pods[pod.uid]) for pod in late]

    def _rank(self, uid: str) -> Rank:
        pod = self._pods[uid]
        is_new = not self._is_replacement(pod)
        return Rank(uid in self._parked, is_new, -pod.priority, pod.created, pod.arrival)

    def _rerank(self, uids: list[str]) -> None:
        self._window.rerank(uids)
        self.mark_stale(uid for uid in uids if self.devices.concerns(self._pods[uid]))
        if uids and self._window.to_review:
            self._on_change()

    def _tenant_of(self, pod: Pod) -> str:
        return self._namespaces.tenant_of(pod.namespace)

    def _replace(self, old: Pod | None, new: Pod | None) -> None:
        if old and new and _indexed(old) == _indexed(new):
            return
        if old:
            del self._pods[old.uid]
            self._labels.file(old, -1)
            self.devices.index(old, -1)
        if new:
            self._pods[new.uid] = new
            self._labels.file(new, +1)
            self.devices.index(new, +1)
        for pod, sign in ((old, -1), (new, +1)):
            if pod and pod.declared is not NOTHING_DECLARED:
                self.storage.index(pod, sign)

    def _resolved(self, pod: Pod) -> Pod:
        self._stale.discard(pod.uid)
        if wait := self._outside_the_window(pod):
            self._set_place(pod, None)
            self.devices.drop(pod.uid)
            shape = shared_shape(tuple(pod.requested.items()), pod.shape.constraints)
            pod = replace(pod, shape=shape, blocker=wait)
        else:
            pod = self._with_rules(pod)
        known = self._pods[pod.uid]
        self._pods[pod.uid] = pod = known if known == pod else pod  # one copy, not two
        return pod

    def _outside_the_window(self, pod: Pod) -> Wait | None:
        if not pod.is_gated or pod.is_terminating or pod.declared.past_limit:
            self._window.leave(pod.uid)
            return pod.declared.past_limit if pod.gates else None
        wait = self._window.enter(pod, self._tenant_of(pod), self._work.items_of(pod))
        return wait if wait and not self._is_assumed(pod.uid) else None

    def _set_place(self, pod: Pod, among: set[str] | None) -> None:
        """Count a pod among the placed or the unplaced. With None it bears on no other pod."""
        for each in (self._placed, self._unplaced):
            (each.add if each is among else each.discard)(pod.uid)
        selections = () if among is None else pod.declared.selections
        use = Use(pod.namespace, selections, among is self._placed) if selections else None
        of_unplaced, of_placed = self._selections.use(pod.uid, use)
        for uids in of_unplaced:
            self.mark_stale((uids & self._unplaced) - {pod.uid})
        for uids in of_placed:
            self._backlogs.add_selected(self._tenant_of(pod), (uids & self._placed) - {pod.uid})

    def _with_rules(self, pod: Pod) -> Pod:
        is_ours, is_new = pod.is_gated or pod.admitted_to, pod.uid not in self._unplaced
        if is_unplaced := bool(is_ours and not (pod.bound_to or pod.is_terminating)):
            self._set_place(pod, self._unplaced)
        else:
            self._set_place(pod, self._placed if pod.bound_to or pod.nominated_to else None)
        added, declared = self._selections.rules_for(pod, not is_unplaced), pod.declared
        if is_unplaced and len(added.marks) > _MANY_MARKS:  # terms reach further than they did
            self._window.to_review.add(self._tenant_of(pod))
        has_devices = self.devices.concerns(pod)
        if (
            declared is NOTHING_DECLARED
            and added is pod.shape.pod_rules is NO_RULES
            and not has_devices
        ):
            return replace(pod, blocker=None) if pod.blocker else pod
        volumes = VolumeNeeds(self.storage, pod)
        demand, may_take = pod.shape.demand, dict[str, int]()
        pod_rules = declared.pod_rules + added + volumes.pod_rules
        features, affinities = volumes.features.union(declared.features), volumes.affinities
        blocker = volumes.blocker
        if has_devices:
            devices = DeviceNeeds(self.devices, pod, is_unplaced)
            demand, may_take = devices.demand, devices.may_take
            pod_rules += devices.pod_rules
            features, affinities = features.union(devices.features), affinities + devices.affinities
            pod, blocker = replace(pod, devices=devices.devices), blocker or devices.blocker
        has_terms = pod.is_gated and declared.selections
        if has_terms and self._backlogs.sits_out(self._tenant_of(pod), pod.uid, is_new):
            blocker = blocker or BEING_MARKED
        constraints = pod.shape.constraints
        if pod.gates or pod.admitted_to:
            reach = tuple(dict.fromkeys(affinities))
            constraints = replace(constraints, volumes=reach, features=tuple(sorted(features)))
        amounts, most = tuple(demand.items()), tuple(may_take.items())
        shape = shared_shape(amounts, constraints, _settled(pod, pod_rules), most)
        return replace(pod, shape=shape, blocker=blocker)


def _indexed(pod: Pod) -> tuple[object, ...]:
    declared, devices = pod.declared, pod.devices
    claims = (
        devices.claims and (devices.claims, pod.bound_to, bool(pod.gates)),
        devices.extended_claim and (devices.extended_claim, bool(pod.gates)),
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
