"""What a pod's volumes ask of its node, by the rules of kube-scheduler's four volume filters."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from caei.admission.model.constraints import Requirement, Term
from caei.admission.model.pod_rules import (
    CLUSTER,
    Attach,
    Avoid,
    Bind,
    Join,
    Mark,
    PodRules,
    Role,
    Rule,
)
from caei.admission.model.waits import Reason, Wait
from caei.kube.cache.placement.storage import StorageIndex, claims_of
from caei.kube.objects.placement.storage import Claim, StorageClass, Terms, Volume
from caei.kube.objects.pods import Pod


class _Supply(NamedTuple):
    """Where an unbound claim can get a volume."""

    nodes: Terms | None  # None for anywhere
    keys: tuple[str, ...]  # the labels that will tie the volume down
    free: tuple[tuple[str, int], ...] | None  # by domain of the one key, where they can run out


def driver_feature(driver: str) -> str:
    """The feature of a node that has a CSI driver."""
    return f"the CSI driver {driver}"


class VolumeNeeds:
    """The node affinities, features and rules that follow from one pod's volumes."""

    def __init__(self, storage: StorageIndex, pod: Pod) -> None:
        self.affinities: list[Terms] = []
        self.features: set[str] = set()
        self.blocker: Wait | None = None
        self._storage, self._pod = storage, pod
        self._marks, self._filters = list[Mark](), list[Rule]()
        self._attached = [Mark(Role.ATTACHED, driver) for driver in pod.declared.disks]
        self._to_bind: list[tuple[Claim, _Supply]] = []
        storage.waiting_for_supply.discard(pod.uid)
        for key, is_ephemeral in claims_of(pod).items() if storage.is_known else ():
            if (fault := self._add(key, is_ephemeral)) and not self.blocker:
                message = f"the PersistentVolumeClaim {key.partition('/')[2]} {fault}"
                self.blocker = Wait(Reason.VOLUME_NOT_READY, message)
        self._add_attach_rules()
        self._add_bind_rules()
        self.pod_rules = PodRules(tuple(self._marks), tuple(self._filters))

    def _add(self, key: str, is_ephemeral: bool) -> str:
        """Take in one claim. Returns why it cannot be used, if so."""
        storage = self._storage
        if (claim := storage.claims.records.get(key)) is None:
            return "does not exist"
        if claim.fault or (is_ephemeral and claim.owner != self._pod.uid):
            return claim.fault or "was not created for this pod"
        # A claim with one user needs no name, so that pods with a claim each still share a shape.
        is_shared = len(storage.users[key]) > 1
        if is_shared and "ReadWriteOncePod" in claim.wants.access_modes:
            name = f"another pod's use of the ReadWriteOncePod claim {key.partition('/')[2]}"
            self._marks.append(Mark(Role.CONFLICT, key))
            self._filters.append(Avoid(name, self._marks[-1], CLUSTER))
        kind = storage.classes.records.get(claim.wants.class_name)
        if claim.is_bound:
            if (volume := storage.volumes.records.get(claim.volume)) is None:
                return "is bound to a volume that does not exist"
            self.affinities += (
                [volume.affinity, *volume.zones] if volume.affinity is not None else volume.zones
            )
            driver = volume.driver
        elif kind and kind.waits_for_pod and not claim.volume:
            if not self._pod.bound_to:  # or it went round kube-scheduler, and will get no volume
                self._add_unbound(key, claim, kind, is_shared)
            driver = kind.driver
        else:
            return "is not bound to a volume"
        if driver:
            self._attached.append(Mark(Role.ATTACHED, driver, key * is_shared))
        return ""

    def _add_unbound(self, key: str, claim: Claim, kind: StorageClass, is_shared: bool) -> None:
        storage = self._storage
        storage.waiting_for_supply.add(self._pod.uid)
        promised = (storage.volumes.records[name] for name in sorted(storage.promised.get(key, ())))
        if claim.selected_node:
            node = Requirement("metadata.name", "In", (claim.selected_node,))
            supply = _Supply((Term(match_fields=(node,)),), (), None)
        elif volume := next((each for each in promised if each.offers.covers(claim.wants)), None):
            supply = _Supply(volume.affinity, (), None)
        elif (wish := (claim.wants, claim.selector)) in storage.supply_memo:
            supply = storage.supply_memo[wish]
        else:
            supply = storage.supply_memo[wish] = _supply(storage, claim, kind)
        if supply.nodes is not None:
            self.affinities.append(supply.nodes)
        if is_shared:  # the first of its pods to be bound settles where it is
            self._marks.append(Mark(Role.AFFINITY, key))
            name = f"the claim {key.partition('/')[2]}, which it shares"
            keys = supply.keys or (CLUSTER,)
            self._filters.append(Join(name, self._marks[-1], keys, True, binds_claim=True))
        elif supply.free is not None:
            self._to_bind.append((claim, supply))

    def _add_attach_rules(self) -> None:
        storage = self._storage
        for driver in sorted({mark.name for mark in self._attached}):
            spec = storage.drivers.records.get(driver)
            if spec and spec.prevent_pod_scheduling_if_missing and storage.nodes.is_known:
                self.features.add(driver_feature(driver))
            if driver in storage.limited_drivers:
                marks = [mark for mark in self._attached if mark.name == driver]
                shared, all_of = tuple(m for m in marks if m.volume), Mark(Role.ATTACHED, driver)
                name = f"the attach limit of {driver}"
                self._marks += marks
                self._filters.append(Attach(name, all_of, driver, len(marks) - len(shared), shared))

    def _add_bind_rules(self) -> None:
        """The n-th largest claim of a class needs n volumes that are large enough for it."""
        claims: Counter[str] = Counter()
        for claim, supply in sorted(self._to_bind, key=lambda each: -each[0].wants.size):
            claims[kind := claim.wants.class_name] += 1
            self._marks.append(mark := Mark(Role.UNBOUND, kind))
            name, key = f"a lack of free volumes of the class {kind}", (*supply.keys, CLUSTER)[0]
            self._filters.append(Bind(name, mark, key, claims[kind], supply.free or ()))


def _supply(storage: StorageIndex, claim: Claim, kind: StorageClass) -> _Supply:
    names = sorted(storage.free_volumes.get(claim.wants.class_name, ()))
    volumes = [v for v in map(storage.volumes.records.__getitem__, names) if _suits(v, claim)]
    places = [volume.affinity for volume in volumes]
    if kind.driver:
        places.append(_provisioned_on(storage, claim, kind))
    terms = [term for place in places for term in place or ()]
    keys = {each.key for term in terms for each in term.match_expressions}
    keys.update(storage.topology_keys.get(kind.driver, ()))
    nodes = None if None in places else _merged(terms)
    if kind.driver:
        return _Supply(nodes, tuple(sorted(keys)), None)
    domains = [_only_label(place[0]) if place and len(place) == 1 else None for place in places]
    if not any(places):
        return _Supply(nodes, (), (("", len(volumes)),))
    free = Counter(label.values[0] for label in domains if label and len(label.values) == 1)
    is_countable = len(keys) == 1 and free.total() == len(volumes)
    return _Supply(
        nodes, tuple(sorted(keys)), tuple(sorted(free.items())) if is_countable else None
    )


def _suits(volume: Volume, claim: Claim) -> bool:
    labels = volume.labels or {}
    return volume.offers.covers(claim.wants) and all(r.matches(labels) for r in claim.selector)


def _provisioned_on(storage: StorageIndex, claim: Claim, kind: StorageClass) -> Terms | None:
    """The class's topologies, and of those the ones where its driver reports enough capacity."""
    driver = storage.drivers.records.get(kind.driver)
    if not (
        driver and driver.storage_capacity and storage.capacities.is_known and claim.wants.size
    ):
        return kind.topologies
    segments = [
        each.nodes
        for _, each in sorted(storage.capacities.records.items())
        if each.class_name == claim.wants.class_name
        and each.largest >= claim.wants.size
        and each.nodes is not None
    ]
    if () in segments:
        return kind.topologies
    allowed = [term.match_expressions for term in kind.topologies or (Term(),)]
    return tuple(Term(labels + segment) for labels in allowed for segment in segments)


def _only_label(term: Term) -> Requirement | None:
    """A term's requirement, if all that it asks is that one label has one of some values."""
    first, *others = term.match_expressions or (None,)
    return first if first and first.operator == "In" and not others else None


def _merged(terms: Iterable[Term]) -> Terms:
    """The same nodes in fewer terms: local volumes have one for each node."""
    values: defaultdict[str, set[str]] = defaultdict(set)
    others: dict[Term, None] = {}
    for term in terms:
        if label := _only_label(term):
            values[label.key].update(label.values)
        else:
            others[term] = None
    lists = (Requirement(key, "In", tuple(sorted(each))) for key, each in sorted(values.items()))
    return (*(Term((each,)) for each in lists), *others)
