"""The claims, their pods, and the difference that allocated devices make to each node's usage."""

from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from typing import Any

from caei.admission.model.usage import Totals, Usage, add_usage
from caei.kube.cache.devices.goods import BEING_JUDGED, NO_PLACE, DeviceGoods, Terms
from caei.kube.cache.devices.inventory import Inventory, NodeDevices
from caei.kube.cache.devices.wishes import Wish, Wisher, Wishes, subrequests
from caei.kube.cache.namespaces import Namespaces
from caei.kube.cache.nodes import Nodes
from caei.kube.cache.table import Table, count, discard
from caei.kube.objects.devices.records import Claim, PoolId, claim_record
from caei.kube.objects.pods import Pod

MAX_SUBREQUESTS = 16


class DeviceIndex:
    """A pod counts for its devices until its claims show them. From then on the claims count."""

    def __init__(
        self,
        pods: Mapping[str, Pod],
        parked: Container[str],
        nodes: Nodes,
        namespaces: Namespaces,
        mark_stale: Callable[[Iterable[str]], None],
        on_change: Callable[[], None],
    ) -> None:
        self._pods, self._parked, self._nodes, self.namespaces = pods, parked, nodes, namespaces
        self._mark_stale, self._on_change = mark_stale, on_change
        self._inventory = inventory = Inventory(self.supply_changed)
        self.goods = DeviceGoods(inventory, nodes.table.records, self._kinds_changed)
        self.claims = Table(claim_record, self._claim_changed, self._kinds_changed)
        self.tables: dict[str, Table[Any]] = {  # by kind
            "ResourceSlice": inventory.slices,
            "ResourceClaim": self.claims,
            "DeviceClass": self.goods.classes,
            "DeviceTaintRule": inventory.taint_rules,
        }
        self.users: dict[str, set[str]] = {}  # by claim
        self.admitted_users = Counter[str]()  # by claim
        self.payers: dict[str, str] = {}  # by claim: the one user that is charged for it
        self._holders: dict[tuple[PoolId, str], set[str]] = {}  # by device: claims
        self._wishes = Wishes()
        self._considered: Mapping[Wish, str] = {}  # at the last refresh
        self._corrections: Totals = {}
        self._changed_nodes: set[str] = set()
        self._is_stale = self._are_kinds_stale = self._was_known = False

    @property
    def is_known(self) -> bool:
        """Whether devices can be judged at all."""
        return (
            self.claims.is_known and self.goods.classes.is_known and self._inventory.slices.is_known
        )

    @property
    def has_new_wishes(self) -> bool:
        return self._wishes.has_changed

    def concerns(self, pod: Pod) -> bool:
        """Whether a pod has, or had, anything to do with devices."""
        its, served = pod.devices, self.goods.class_of
        has_claims = its.claims or its.extended_claim or its.requested is not None
        return bool(has_claims or (served and not served.keys().isdisjoint(pod.shape.demand)))

    def index(self, pod: Pod, sign: int) -> None:
        """Count a pod as a user of its claims, or with a sign of -1 undo that."""
        for key in filter(None, (*pod.devices.claims, pod.devices.extended_claim)):
            key = f"{pod.namespace}/{key}"
            payer = self.payers.pop(key, None)
            if sign > 0:
                self.users.setdefault(key, set()).add(pod.uid)
                rivals: Iterable[str] = {pod.uid, payer or pod.uid}
            else:
                discard(self.users, key, pod.uid)
                rivals = self.users.get(key, ()) if payer in (None, pod.uid) else [str(payer)]
            if rivals:
                self.payers[key] = min(rivals, key=self._turn_to_pay)
            is_few = len(self.users.get(key, ())) <= 2
            if not pod.gates:
                count(self.admitted_users, key, sign)
                is_few |= self.admitted_users[key] <= 2
            if self.payers.get(key) != payer or is_few:
                self._claim_changed(key, self.claims.records.get(key))

    def has_been_admitted(self, uid: str) -> bool:
        return not self._pods[uid].gates

    def wish_of_claims(self, pod: Pod) -> Wish:
        """What a pod's claims ask for, if they have no devices yet."""
        claims = (self.claims.records.get(f"{pod.namespace}/{name}") for name in pod.devices.claims)
        return tuple(claim.requests for claim in claims if claim and claim.devices is None)

    def terms(self, pod: Pod, wish: Wish, is_unplaced: bool, is_served: bool) -> Terms:
        """Record what a pod asks for, and give the terms."""
        is_too_long = sum(1 for _ in subrequests(wish)) > MAX_SUBREQUESTS
        if is_too_long or not wish:
            self.drop(pod.uid)
            cause = f"it has more than {MAX_SUBREQUESTS} device requests"
            return self.goods.by_classes(wish, cause) if wish else Terms()
        tenant = self.namespaces.tenant_of(pod.namespace)
        wisher = Wisher(wish, tenant, pod.uid in self._parked, pod.priority, is_unplaced, is_served)
        self._wishes.put(pod.uid, wisher, (pod.created, pod.arrival))
        if (terms := self.goods.terms.get(wish)) is None:
            wait = NO_PLACE if wish in self._considered else BEING_JUDGED
            terms = self.goods.by_classes(wish)._replace(wait=wait)
        # A gang might need more places than there are, and there may be more tenants than places.
        if terms.wait is NO_PLACE and (pod.gang or self._wishes.first_of.get(tenant) == wish):
            return terms._replace(wait=None, unjudged="pods make too many different device claims")
        return terms

    def drop(self, uid: str) -> None:
        """A pod no longer wishes for anything."""
        self._wishes.put(uid, None)

    def supply_changed(self) -> None:
        self._is_stale = True
        self._on_change()

    def refresh(self) -> None:
        """Bring the goods and terms up to date, and mark the pods that this bears on."""
        if not (self._is_stale or self._wishes.has_changed):
            return
        goods, nodes_before = self.goods, dict(self._inventory.nodes)
        terms_before, had_bundles = goods.terms, bool(goods.offers.bundles)
        considered, firsts = self._considered, set(self._wishes.first_of.values())
        if changed := self._inventory.refresh():
            goods.matcher.devices_changed()
            self._mark_stale(self._holding_devices_on(changed, nodes_before))
        self._considered = self._wishes.in_turn(self.namespaces.weights())
        have_offers_changed = goods.set_wishes(self._considered)
        are_all_stale = self._are_kinds_stale or self._was_known != self.is_known
        if are_all_stale:
            self._mark_stale(uid for uid, pod in self._pods.items() if self.concerns(pod))
        has_new_rules = had_bundles != bool(goods.offers.bundles)
        moved = firsts.symmetric_difference(self._wishes.first_of.values())
        for wish in self._considered:
            old, new = terms_before.get(wish), goods.terms.get(wish)
            if has_new_rules or old != new or wish not in considered or wish in moved:
                self._mark_stale(self._wishes.pods(wish, is_served=False))
            if (old.bundle if old else "") != (new.bundle if new else ""):
                self._mark_stale(self._wishes.pods(wish, is_served=True))
        if are_all_stale or have_offers_changed:
            changed |= self._inventory.nodes.keys() | self._corrections.keys()
            self._nodes.changed()
        elif changed:
            self._nodes.changed()
        self._changed_nodes |= changed
        self._is_stale = self._are_kinds_stale = False
        self._was_known = self.is_known

    def correct(self, usage: Usage) -> None:
        """Make `usage` count each allocated device once, whoever holds it."""
        while self._changed_nodes:
            name = self._changed_nodes.pop()
            add_usage(usage.used, name, self._corrections.pop(name, {}), -1)
            usage.releasing.pop(name, None)
            node, correction = self._inventory.nodes.get(name), Counter[str]()
            held = {
                n: self._holders[d]
                for n, d in enumerate(node.ids if node else ())
                if d in self._holders
            }
            if held:
                correction.update(self.goods.offers.taken(name, sum(1 << n for n in held)))
                staying = [n for n, claims in held.items() if any(c in self.users for c in claims)]
                if len(staying) < len(held):
                    kept = Counter(self.goods.offers.taken(name, sum(1 << n for n in staying)))
                    add_usage(usage.releasing, name, correction - kept)
            add_usage(self._corrections, name, correction)
            add_usage(usage.used, name, correction)

    def _turn_to_pay(self, uid: str) -> tuple[object, ...]:
        pod = self._pods[uid]
        return not pod.bound_to, bool(pod.gates), pod.created, pod.name

    def _holding_devices_on(
        self, names: Iterable[str], before: Mapping[str, NodeDevices]
    ) -> Iterator[str]:
        """The pods whose devices may have entered or left a class."""
        for nodes in (before, self._inventory.nodes):
            for device in (each for name in names if name in nodes for each in nodes[name].ids):
                for key in self._holders.get(device, ()):
                    yield from self.users.get(key, ())

    def _claim_changed(self, key: str, before: Claim | None, *after: Claim | None) -> None:
        """Without `after`, only its users have changed."""
        for claim, is_new in ((before, False), (after[0] if after else before, True)):
            for device in set(claim.devices or ()) if claim else ():
                if is_new:
                    self._holders.setdefault(device, set()).add(key)
                else:
                    discard(self._holders, device, key)
                self._changed_nodes |= self._inventory.nodes_of.get(device[0], set())
                self._on_change()
        self._mark_stale(self.users.get(key, ()))

    def _kinds_changed(self) -> None:
        self._are_kinds_stale = True
        self.supply_changed()
