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
from caei.kube.cache.devices.goods import subrequests
from caei.kube.cache.devices.index import DeviceIndex
from caei.kube.objects.devices.pods import PodDevices
from caei.kube.objects.devices.records import Requests, Subrequest
from caei.kube.objects.pods import Pod
from caei.kube.objects.sharing import shared

_FEW_PODS = 4
_ALLOCATING = Mark(Role.CONFLICT, "devices")


def few_at_a_time(namespace: str, pods: int) -> PodRules:
    """The limit on a namespace's unbound pods with unjudged devices, for a job of so many."""
    name = "the limit on unbound pods whose devices only kube-scheduler can judge"
    limit = (("", max(pods, _FEW_PODS)),)
    return PodRules(filters=(Bind(name, _unjudged_mark(namespace), CLUSTER, 1, limit),))


class DeviceNeeds:
    """The demand, node affinities, features and rules that follow from one pod's devices."""

    def __init__(self, index: DeviceIndex, pod: Pod) -> None:
        self.demand = Counter(pod.requested)
        self.affinities: list[tuple[Term, ...]] = []
        self.features: tuple[str, ...] = ()
        self.blocker: Wait | None = None
        self._index, self._pod = index, pod
        self._marks, self._filters = list[Mark](), list[Rule]()
        self._waiting, self._served = list[Requests](), list[Requests]()
        self._shown, self._unjudged, self._is_shared = Counter[str](), "", False
        self._followed, self._extended = list[Requests](), Counter[str]()
        if index.is_known:
            self._add_extended_resources()
            for name in pod.devices.claims:
                if (fault := self._add_claim(name)) and not self.blocker:
                    self.blocker = Wait(Reason.CLAIM_NOT_READY, fault)
        elif pod.devices.claims:
            self._unjudged = "caei cannot read ResourceClaims, ResourceSlices or DeviceClasses"
        self._add_terms()
        index.set_shown(pod.uid, pod.bound_to, self._shown)
        if unjudged := self._unjudged * (not pod.bound_to):
            self._marks.append(_unjudged_mark(pod.namespace))
        self.pod_rules = PodRules(tuple(self._marks), tuple(self._filters))
        own, requested = pod.devices, shared(tuple(pod.requested.items()))
        self.devices = PodDevices(
            own.claims, own.extended_claim, requested, unjudged, self._is_shared
        )

    def _add_extended_resources(self) -> None:
        goods, pod = self._index.goods, self._pod
        asked = {name: n for name, n in pod.requested.items() if name in goods.class_of}
        name = pod.devices.extended_claim
        if not asked or (pod.bound_to and not name):  # a device plug-in serves it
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
            self._add_allocated(requests, by_good)

    def _add_claim(self, name: str) -> str:
        """Take in one claim. Returns why it cannot be used, if so."""
        index, pod, key = self._index, self._pod, f"{self._pod.namespace}/{name}"
        if (claim := index.claims.records.get(key)) is None:
            return (
                f"the ResourceClaim {name} does not exist"
                if name
                else (
                    "a ResourceClaim has not yet been made from its template, which may not exist"
                )
            )
        pays, is_shared = index.payers[key] == pod.uid, len(index.users[key]) > 1
        self._is_shared |= is_shared
        good_of = index.goods.good_of
        if claim.devices is not None:
            self.affinities += [claim.nodes] if claim.nodes and not pod.bound_to else []
            if pays:
                held = Counter({good_of[c]: n for c, n in claim.by_class if c in good_of})
                self._add_allocated(claim.requests, held)
        elif (
            missing := {each.class_name for each in subrequests((claim.requests,))} - good_of.keys()
        ):
            return f"the DeviceClass {min(missing)} does not exist"
        elif claim.unjudged:
            self._unjudged = claim.unjudged
        elif claim.requests:
            mark = Mark(Role.AFFINITY, f"devices {key}")
            if pays:
                self._waiting.append(claim.requests)
                self._marks += [mark] * is_shared
            else:  # it follows the payer, or waits until that has the devices
                self._followed.append(claim.requests)
                self._filters.append(
                    Join(f"the ResourceClaim {name}, which it shares", mark, (NODE,), False)
                )
        return f"the ResourceClaim {name} is being deleted" * claim.is_deleted

    def _add_allocated(self, requests: Requests, held: Counter[str]) -> None:
        """The claim counts on its node. So does the pod once it is bound, to be charged."""
        if self._pod.bound_to and requests:
            self._served.append(requests)
            self._shown += held
            self.demand += held

    def _add_terms(self) -> None:
        index, is_waiting = self._index, bool(self._waiting)
        wish = shared(tuple(self._waiting or self._served or self._followed))
        terms = index.terms(self._pod.uid, wish)
        if terms.unjudged and (is_waiting or self._followed):
            self._unjudged, self._filters = terms.unjudged, []
        if terms.bundle and (is_waiting or self._served):
            self.demand[terms.bundle] = 1
            self._shown[terms.bundle] = int(not is_waiting)
        if is_waiting:
            self.demand += self._extended | Counter(dict(terms.demand))
            self.features = terms.features
            # kube-scheduler picks the devices, so what one sort leaves shows only afterwards.
            if index.goods.bundles and not terms.unjudged:
                own = Mark(Role.CONFLICT, f"devices {terms.bundle}")
                self._marks += _ALLOCATING, own
                name = "unlike device claims that are being allocated"
                self._filters.append(Alike(name, _ALLOCATING, own))


def _unjudged_mark(namespace: str) -> Mark:
    return Mark(Role.UNBOUND, f"devices of {namespace}")
