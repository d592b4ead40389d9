"""What the scheduler that is to bind a gang does with it, whoever declares that gang."""

from msgspec import Struct
from msgspec.structs import replace

from caei.kube.objects import schema
from caei.kube.objects.operators.pod_groups import COSCHEDULING, NATIVE, VOLCANO
from caei.kube.objects.operators.yunikorn import YUNIKORN, placeholder_trouble
from caei.kube.objects.sharing import shared

# Volcano removes this gate only once it is the last, so caei does not wait for it.
LAST_GATE = "scheduling.volcano.sh/queue-allocation-gate"


class Binding(Struct, frozen=True, gc=False):
    """How a pod's scheduler treats it."""

    is_whole: bool = False  # no pod of its group is bound before all can be
    native_group: str = ""  # one gated pod of that holds back all the others
    unsupported: str = ""  # what its owner is to be told


POD_BY_POD = Binding()


def binding_of(pod: schema.Pod) -> Binding:
    if pod.spec.node_name:
        return POD_BY_POD
    is_whole = any(each.membership(pod) for each in (NATIVE, COSCHEDULING, VOLCANO, YUNIKORN))
    trouble = placeholder_trouble(pod)
    if not (is_whole or trouble):
        return POD_BY_POD
    return shared(Binding(is_whole, pod.spec.scheduling_group.pod_group_name, trouble))


def without_last_gate(pod: schema.Pod) -> schema.Pod:
    """A pod that has only that gate left is in its scheduler's hands, as an ungated one is."""
    gates = pod.spec.scheduling_gates
    if len(gates) == 1 and gates[0].name == LAST_GATE:
        return replace(pod, spec=replace(pod.spec, scheduling_gates=()))
    return pod
