"""A pod as last seen, and what the controller has decided about it since."""

from msgspec import Struct

from caei.kube.records import Pod


class Entry(Struct, gc=False):
    pod: Pod
    promised_to: str = ""  # admitted here, though the watch may not show it yet
    failures: int = 0
    is_stuck: bool = False  # admitted, but unschedulable for too long to keep its room
    is_displaced: bool = False  # admitted, but its node has gone or filled up: it needs another

    @property
    def node(self) -> str:
        """Where the pod holds room."""
        pod = self.pod
        if pod.bound_to or pod.is_ending:
            return pod.bound_to
        if pod.gates or self.is_displaced:
            return self.promised_to
        return pod.nominated_to or ("" if self.is_stuck else pod.admitted_to)

    @property
    def is_waiting(self) -> bool:
        needs_room = self.pod.is_gated or self.is_displaced
        return needs_room and not self.pod.is_ending and not self.promised_to

    @property
    def outline(self) -> tuple[object, ...]:
        """All that a round can see of a pod. Most updates, such as a binding on plan, keep it."""
        pod = self.pod
        if self.is_waiting:
            return pod.shape, pod.gates, pod.nominated_to, pod.gang, pod.note
        return self.node, pod.shape.demand, bool(pod.obstacle)

    def stays_displaced(self, pod: Pod) -> bool:
        """Until a new plan shows, or kube-scheduler finds or frees a node by itself."""
        has_node = pod.bound_to or pod.nominated_to not in ("", pod.admitted_to, self.promised_to)
        return self.is_displaced and not has_node and pod.admitted_to != self.promised_to
