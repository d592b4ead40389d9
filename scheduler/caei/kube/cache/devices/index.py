"""The claims, their pods, and the difference that allocated devices make to each node's usage."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from caei.admission.model.usage import Bundle, Totals, Usage, add_usage
from caei.kube.cache.devices.goods import (
    MAX_SUBREQUESTS,
    MAX_WISHES,
    DeviceGoods,
    Terms,
    Wish,
    subrequests,
)
from caei.kube.cache.devices.inventory import Inventory
from caei.kube.cache.nodes import Nodes
from caei.kube.cache.table import Table, discard
from caei.kube.objects.devices.records import Claim, PoolId, claim_record
from caei.kube.objects.pods import Pod


class DeviceIndex:
    """A pod counts for its devices until its claims show them. From then on the claims count."""

    def __init__(
        self,
        pods: Mapping[str, Pod],
        nodes: Nodes,
        mark_stale: Callable[[Iterable[str]], None],
        on_change: Callable[[], None],
    ) -> None:
        self._pods, self._nodes = pods, nodes
        self._mark_stale, self._on_change = mark_stale, on_change
        self._inventory = inventory = Inventory(self._supply_changed)
        self.goods = DeviceGoods(inventory, nodes.table.records, self._kinds_changed)
        self.claims = Table(claim_record, self._claim_changed, self._kinds_changed)
        self.tables: dict[str, Table[Any]] = {  # by kind
            "ResourceSlice": inventory.slices,
            "ResourceClaim": self.claims,
            "DeviceClass": self.goods.classes,
            "DeviceTaintRule": inventory.taint_rules,
        }
        self.users: dict[str, set[str]] = {}  # by claim
        self.payers: dict[str, str] = {}  # by claim: the one user that is charged for it
        self._holders: dict[tuple[PoolId, str], set[str]] = {}  # by device: claims
        self._wishers: dict[Wish, set[str]] = {}  # in order of first sight
        self._wish_of: dict[str, Wish] = {}
        self._refused: set[str] = set()  # the pods whose wishes were too many
        self._shown: dict[str, tuple[str, Bundle]] = {}  # by pod: its node, and what claims show
        self._shown_on: Totals = {}
        self._corrections: Totals = {}
        self._changed_nodes: set[str] = set()
        self._is_stale = self._are_kinds_stale = self._was_known = False

    @property
    def is_known(self) -> bool:
        """Whether devices can be judged at all."""
        return (
            self.claims.is_known and self.goods.classes.is_known and self._inventory.slices.is_known
        )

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
            if self.payers.get(key) != payer or len(self.users.get(key, ())) <= 2:
                self._claim_changed(key, self.claims.records.get(key))

    def terms(self, uid: str, wish: Wish) -> Terms:
        """Record what a pod asks for, and give the terms."""
        if self._wish_of.get(uid) != wish:
            self._unwish(uid)
            if sum(1 for _ in subrequests(wish)) > MAX_SUBREQUESTS:
                return Terms(unjudged=f"it has more than {MAX_SUBREQUESTS} device requests")
            if wish and wish not in self._wishers and len(self._wishers) >= MAX_WISHES:
                self._refused.add(uid)
                return Terms(unjudged=f"pods make more than {MAX_WISHES} unlike device claims")
            if wish:
                self._wish_of[uid] = wish
                self._wishers.setdefault(wish, set()).add(uid)
        if wish and wish not in self.goods.terms:
            self._is_stale = True  # the pod is resolved again before a round sees it
        return self.goods.terms.get(wish, Terms())

    def set_shown(self, uid: str, node: str, demand: Bundle) -> None:
        """Record the part of a bound pod's demand that its claims count already."""
        for sign, (where, amounts) in ((-1, self._shown.pop(uid, ("", {}))), (+1, (node, demand))):
            if amounts:
                add_usage(self._shown_on, where, amounts, sign)
                self._changed_nodes.add(where)
        if demand:
            self._shown[uid] = node, demand

    def drop(self, uid: str) -> None:
        """A pod has gone."""
        self._unwish(uid)
        self.set_shown(uid, "", {})

    def refresh(self) -> None:
        """Bring the goods and terms up to date, and mark the pods that this bears on."""
        if not self._is_stale:
            return
        goods, changed = self.goods, self._inventory.refresh()
        before, offered, had_bundles = goods.terms, goods.on_offer, bool(goods.bundles)
        if changed:
            goods.devices_changed()
        self._wishers = {wish: pods for wish, pods in self._wishers.items() if pods}
        goods.set_wishes(list(self._wishers))
        are_all_stale = self._are_kinds_stale or self._was_known != self.is_known
        if are_all_stale or offered != goods.on_offer:
            changed |= self._inventory.nodes.keys() | self._corrections.keys()
            self._nodes.changed()
        elif changed:
            self._nodes.changed()
        self._changed_nodes |= changed
        if are_all_stale or had_bundles != bool(goods.bundles):
            self._mark_stale(uid for uid, pod in self._pods.items() if self.concerns(pod))
        for wish, pods in self._wishers.items():
            self._mark_stale(pods if before.get(wish) != goods.terms[wish] else ())
        self._mark_stale(self._refused if len(self._wishers) < MAX_WISHES else ())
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
                correction.update(self.goods.taken(name, sum(1 << n for n in held)))
                staying = [n for n, claims in held.items() if any(c in self.users for c in claims)]
                if len(staying) < len(held):
                    kept = Counter(self.goods.taken(name, sum(1 << n for n in staying)))
                    add_usage(usage.releasing, name, correction - kept)
            correction.subtract(self._shown_on.get(name, {}))
            add_usage(self._corrections, name, correction)
            add_usage(usage.used, name, correction)

    def _turn_to_pay(self, uid: str) -> tuple[object, ...]:
        pod = self._pods[uid]
        return not pod.bound_to, bool(pod.gates), pod.created, pod.name

    def _unwish(self, uid: str) -> None:
        self._refused.discard(uid)
        if wish := self._wish_of.pop(uid, None):
            self._wishers[wish].remove(uid)
            self._is_stale |= not self._wishers[wish]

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

    def _supply_changed(self) -> None:
        self._is_stale = True
        self._on_change()

    def _kinds_changed(self) -> None:
        self._are_kinds_stale = True
        self._supply_changed()
