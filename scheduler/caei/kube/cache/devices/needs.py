"""What a pod's claims and extended resources ask of its node."""

from collections import Counter

from caei.admission.model.constraints import Term
from caei.admission.model.pod_rules import (
    CLUSTER,
    NODE,
    Alike,
    Bind,
    Join,
    Mark,
    PodRules,
    Role,
    Rule,
)
from caei.admission.model.waits import Reason, Wait
from caei.kube.cache.devices.index import DeviceIndex
from caei.kube.cache.devices.wishes import subrequests
from caei.kube.objects.devices.pods import PodDevices
from caei.kube.objects.devices.records import Claim, Requests, Subrequest
from caei.kube.objects.pods import Pod
from caei.kube.objects.sharing import shared

_FEW_PODS = 4
_ALLOCATING = Mark(Role.CONFLICT, "devices")
_NOT_MADE = "a ResourceClaim has not yet been made from its template, which may not exist"
_UNREADABLE = "caei cannot read ResourceClaims, ResourceSlices or DeviceClasses"
_NO_LIMIT = Wait(
    Reason.CLAIM_NOT_READY, f"{_UNREADABLE}, so it cannot keep to its namespace's limit"
)


def few_at_a_time(namespace: str, pods: int) -> PodRules:
    """The limit on a namespace's unbound pods with unjudged devices, for a job of so many."""
    name = "the limit on unbound pods whose devices only kube-scheduler can judge"
    limit = (("", max(pods, _FEW_PODS)),)
    return PodRules(filters=(Bind(name, _unjudged_mark(namespace), CLUSTER, 1, limit),))


class DeviceNeeds:
    """The demand, charge, node affinities, features and rules that follow from a pod's devices."""

    def __init__(self, index: DeviceIndex, pod: Pod, is_unplaced: bool) -> None:
        self.demand = Counter(pod.requested)
        self.affinities: list[tuple[Term, ...]] = []
        self.features: tuple[str, ...] = ()
        self.blocker: Wait | None = None
        self._index, self._pod, self._is_unplaced = index, pod, is_unplaced
        self._marks, self._filters = list[Mark](), list[Rule]()
        self._waiting, self._served = list[Requests](), list[Requests]()
        self._followed: dict[str, Requests] = {}  # by name: the claims that another pod pays for
        self._allocated, self._extended, self._most = Counter[str](), Counter[str](), Counter[str]()
        self._unjudged, self._is_shared = "", False
        if index.is_known:
            self._add_extended_resources()
            for name in pod.devices.claims:
                if (fault := self._add_claim(name)) and not self.blocker:
                    self.blocker = Wait(Reason.CLAIM_NOT_READY, fault)
        elif pod.devices.claims:
            self._unjudged = _UNREADABLE
            self.blocker = _NO_LIMIT if index.namespaces.limits_devices(pod.namespace) else None
        self._add_terms()
        if self.blocker and pod.bought:  # its claim has gone since its admission, and may come back
            self._most |= Counter(dict(pod.bought))
        self.may_take = dict(sorted(self._most.items()))
        if unjudged := self._unjudged * (not pod.bound_to):
            self._marks.append(_unjudged_mark(pod.namespace))
        self.pod_rules = PodRules(tuple(self._marks), tuple(self._filters))
        own, requested = pod.devices, shared(tuple(pod.requested.items()))
        allocated = shared(tuple(self._allocated.items()))
        self.devices = PodDevices(
            own.claims, own.extended_claim, requested, unjudged, self._is_shared, allocated
        )

    def _add_extended_resources(self) -> None:
        goods, pod = self._index.goods, self._pod
        asked = {name: n for name, n in pod.requested.items() if name in goods.class_of}
        name = pod.devices.extended_claim
        if not asked or (pod.bound_to and not name):  # a device plug-in serves it
            self._most.update(asked)
            return
        requests = tuple(
            (Subrequest(goods.class_of[r], n, extended_resource=r),) for r, n in asked.items()
        )
        by_good = Counter[str]()
        for resource, count in asked.items():
            del self.demand[resource]
            by_good[goods.good_of[goods.class_of[resource]]] += count
        claim = self._index.claims.records.get(f"{pod.namespace}/{name}")
        if claim is None or claim.devices is None:
            self._waiting.append(requests)
            self._extended = by_good
        else:
            self._add_allocated(requests, by_good, claim)

    def _add_claim(self, name: str) -> str:
        """Take in one claim. Returns why it cannot be used, if so."""
        index, pod, key = self._index, self._pod, f"{self._pod.namespace}/{name}"
        if (claim := index.claims.records.get(key)) is None:
            return f"the ResourceClaim {name} does not exist" if name else _NOT_MADE
        payer, is_shared, good_of = (
            index.payers[key],
            len(index.users[key]) > 1,
            index.goods.good_of,
        )
        self._is_shared |= is_shared if pod.gates else index.admitted_users[key] > 1
        if claim.devices is not None:
            self.affinities += [claim.nodes] if claim.nodes and not pod.bound_to else []
            if payer == pod.uid:
                held = Counter({good_of[c]: n for c, n in claim.by_class if c in good_of})
                self._add_allocated(claim.requests, held, claim)
            elif not index.has_been_admitted(payer):  # or its devices would be charged to nobody
                self._follow(name, CLUSTER)
            is_shared &= bool(pod.gates)
        elif (
            missing := {each.class_name for each in subrequests((claim.requests,))} - good_of.keys()
        ):
            return f"the DeviceClass {min(missing)} does not exist"
        else:
            self._unjudged = self._unjudged or claim.unjudged
            if claim.requests and payer == pod.uid:
                self._waiting.append(claim.requests)
            elif claim.requests:
                self._followed[name] = claim.requests
        self._marks += [_payer_mark(key)] * (is_shared and payer == pod.uid)
        return f"the ResourceClaim {name} is being deleted" * claim.is_deleted

    def _add_allocated(self, requests: Requests, held: Counter[str], claim: Claim) -> None:
        """The claim counts on its node. The pod pays for it from its admission on."""
        self._most += held | self._index.goods.classes_of(claim.devices or ())
        if not self._pod.gates and requests:
            self._served.append(requests)
            self._allocated += held
            self.demand += held

    def _follow(self, name: str, key: str) -> None:
        """Start only after the pod that pays for a claim, and in its domain of a key."""
        mark = _payer_mark(f"{self._pod.namespace}/{name}")
        self._filters.append(
            Join(f"the ResourceClaim {name}, which it shares", mark, (key,), False)
        )

    def _add_terms(self) -> None:
        index, is_waiting = self._index, bool(self._waiting)
        wish = shared(tuple(self._waiting or self._served or self._followed.values()))
        if self._unjudged:
            index.drop(self._pod.uid)
            terms = index.goods.by_classes(wish, self._unjudged)
        else:
            is_served = bool(self._served) and not is_waiting
            terms = index.terms(self._pod, wish, self._is_unplaced and not is_served, is_served)
        if is_waiting or self._followed:
            self._unjudged = terms.unjudged
            self.blocker = self.blocker or (terms.wait if self._pod.gates else None)
        for name in self._followed:  # other nodes too may reach devices that cannot be judged
            self._follow(name, CLUSTER if self._unjudged else NODE)
        if terms.bundle and (is_waiting or self._served):
            self.demand[terms.bundle] = 1
            self._allocated += Counter({terms.bundle: int(not is_waiting)})
        if is_waiting:
            self.demand += self._extended | Counter(dict(terms.demand))
            self._most += Counter(dict(terms.may_take))
            self.features = terms.features
            # kube-scheduler picks the devices, so what one sort leaves shows only afterwards.
            if index.goods.offers.bundles and not terms.unjudged:
                own = Mark(Role.CONFLICT, f"devices {terms.bundle}")
                self._marks += _ALLOCATING, own
                name = "unlike device claims that are being allocated"
                self._filters.append(Alike(name, _ALLOCATING, own))


def _payer_mark(key: str) -> Mark:
    return Mark(Role.AFFINITY, f"devices {key}")


def _unjudged_mark(namespace: str) -> Mark:
    return Mark(Role.UNBOUND, f"devices of {namespace}")
