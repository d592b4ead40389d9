"""The device claims of a pod."""

from msgspec import Struct

from caei.kube.objects import schema
from caei.kube.objects.placement.sizes import MAX_CLAIMS


class PodDevices(Struct, frozen=True, gc=False):
    """A pod's claims by name, and what the cache has made of them."""

    claims: tuple[str, ...] = ()  # "" for one that is yet to be made from its template
    extended_claim: str = ""  # that which kube-scheduler made for its extended resources
    requested: tuple[tuple[str, int], ...] | None = None  # its demand before devices were added
    unjudged: str = ""  # why only kube-scheduler can tell whether it will get them
    is_shared: bool = False
    allocated: tuple[tuple[str, int], ...] = ()  # the part of its demand that its claims count too


NO_CLAIMS = PodDevices()


def devices_of(pod: schema.Pod) -> PodDevices:
    extended = pod.status.extended_resource_claim_status.resource_claim_name
    if not (pod.spec.resource_claims or extended):
        return NO_CLAIMS
    made = {each.name: each.resource_claim_name for each in pod.status.resource_claim_statuses}
    claims = (
        each.resource_claim_name or made.get(each.name, "")
        for each in pod.spec.resource_claims[:MAX_CLAIMS]
        if made.get(each.name) != ""  # a status with no name says that none is needed
    )
    return PodDevices(tuple(dict.fromkeys(claims)), extended)
