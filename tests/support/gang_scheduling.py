"""A control plane whose kube-scheduler binds a native PodGroup whole."""

from tests.support import placement
from tests.support.control_plane import ControlPlane
from tests.support.manifests import named, pod

_GATE = "--feature-gates=GenericWorkload=true"


class GangSchedulingPlane(ControlPlane):
    def __init__(self, directory):
        super().__init__(
            directory, flags=[_GATE, "--runtime-config=scheduling.k8s.io/v1beta1=true"]
        )

    def _spawn(self, name, *flags):
        super()._spawn(name, *flags, *[_GATE] * (name == "kube-scheduler"))


def pod_group(name, min_count=None):
    policy = {"gang": {"minCount": min_count}} if min_count else {"basic": {}}
    return named("scheduling.k8s.io/v1beta1", "PodGroup", name, spec={"schedulingPolicy": policy})


def spread_pods(group, count, **fields):
    """The pods of a PodGroup, which must be spread evenly over the zones."""
    rule = placement.spread(placement.term(placement.ZONE, app=group))
    fields |= {"labels": {"app": group}, "schedulingGroup": {"podGroupName": group}, **rule}
    return [pod(f"{group}-{n}", **fields) for n in range(count)]
