"""The pods that have no node yet, by what the controller has to do for them."""

from caei.admission.misplaced import PlannedPod
from caei.kube.cache.pod_state import PodState, State
from caei.kube.objects.annotations import WaitingAnnotation
from caei.kube.objects.pods import Pod


class UnboundPods:
    """Small indexes, each by UID."""

    def __init__(self) -> None:
        self.assumed: dict[str, str] = {}  # the key of its job
        self.annotations: dict[str, WaitingAnnotation] = {}
        self.asking_for_nodes: dict[str, Pod] = {}
        self.stray_nominations: dict[str, Pod] = {}
        self.planned: dict[str, PlannedPod] = {}
        self.unschedulable: dict[str, PodState] = {}

    def add(self, entry: PodState) -> None:
        pod = entry.pod
        if entry.state is State.ASSUMED:
            self.assumed[pod.uid] = entry.assumed_job
        if entry.is_pending and pod.waiting:
            self.annotations[pod.uid] = pod.waiting
        if entry.is_pending and pod.asking_since is not None:
            self.asking_for_nodes[pod.uid] = pod
        if entry.has_stray_nomination:
            self.stray_nominations[pod.uid] = pod
        if planned := entry.planned:
            self.planned[pod.uid] = planned
        if pod.admitted_to and pod.obstacle:
            self.unschedulable[pod.uid] = entry

    def remove(self, uid: str) -> None:
        for index in vars(self).values():
            index.pop(uid, None)

    def unschedulable_in(self, state: State) -> dict[str, PodState]:
        return {uid: entry for uid, entry in self.unschedulable.items() if entry.state is state}
