"""The pods that need room, as jobs."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from caei.admission.model.jobs import Job
from caei.admission.model.waits import Reason, Wait
from caei.admission.queue.table import JobTableBuilder
from caei.kube.cache.gangs.declared import PATIENCE_SECONDS, Declarations, jobs_of_gang
from caei.kube.cache.gangs.grouping import PodGroup, gang_key, other_gate
from caei.kube.cache.gangs.members import AdmittedGangIndex, GangKey
from caei.kube.cache.gangs.shapes import DomainOf, Domains, domains_of, shapes_of
from caei.kube.cache.pod_state import PodState, State
from caei.kube.objects.pods import Pod

_STARTING = Wait(Reason.GANG_INCOMPLETE, "its gang is starting")


class BlockedJob(NamedTuple):
    """A job that waits for something other than room, so that no round sees it."""

    job: Job
    wait: Wait


class PendingJobs:
    """Every pending pod, in exactly one job.

    A change to a gang takes its jobs out at once, and `regroup` forms them anew. So a burst of
    changes costs one grouping, and nothing piles up in a standby, which never regroups.
    """

    def __init__(
        self,
        tenant_of: Callable[[str], str],
        age_of: Callable[[Pod], float],
        domain_of: DomainOf,
        on_change: Callable[[], None],
        on_members_change: Callable[[GangKey], None],
    ) -> None:
        def members_changed(gang: GangKey) -> None:
            self._members_changed(gang)
            on_members_change(gang)

        self.admitted = AdmittedGangIndex(members_changed)
        self.declarations = Declarations(self.admitted.owners, self._members_changed)
        self.table = JobTableBuilder()
        self.blocked: dict[str, BlockedJob] = {}
        self.groups: dict[str, PodGroup] = {}  # by key: the jobs of gangs; a lone pod's is its UID
        self._tenant_of, self._age_of, self._on_change = tenant_of, age_of, on_change
        self._domain_of, self._now = domain_of, 0.0
        self._due: dict[GangKey, float] = {}  # when each stops waiting for what may never come
        self._pods: dict[str, PodState] = {}
        self._waiting: dict[GangKey, set[str]] = {}
        self._assumed: dict[GangKey, set[str]] = {}
        self._keys: dict[GangKey, list[str]] = {}
        self._changed: set[GangKey] = set()
        self._blocked_namespaces: Mapping[str, Wait] = {}

    def add(self, entry: PodState) -> None:
        """Take in a pod that is pending or assumed."""
        pod = entry.pod
        if entry.is_pending:
            self._pods[pod.uid] = entry
        if gang := _gang_to_wait_for(pod):
            index = self._waiting if entry.is_pending else self._assumed
            index.setdefault(gang, set()).add(pod.uid)
            self._ungroup(gang)
        elif entry.is_pending:
            self._enqueue(_alone(pod), {})

    def remove(self, entry: PodState) -> None:
        """Undo `add`, before the pod changes."""
        pod = entry.pod
        self._pods.pop(pod.uid, None)
        if gang := _gang_to_wait_for(pod):
            index = self._waiting if entry.is_pending else self._assumed
            index[gang].remove(pod.uid)
            if not index[gang]:
                del index[gang]
            self._ungroup(gang)
        else:
            self._dequeue(pod.uid)

    def block_namespaces(self, namespaces: Mapping[str, Wait]) -> None:
        """Block the new jobs of these namespaces, and of no others."""
        if changed := namespaces.keys() ^ self._blocked_namespaces.keys():
            self._blocked_namespaces = namespaces
            self.requeue(lambda pod: pod.namespace in changed)

    def requeue(self, is_stale: Callable[[Pod], bool]) -> None:
        """Form anew the jobs of some pods."""
        for entry in [each for each in self._pods.values() if is_stale(each.pod)]:
            self.remove(entry)
            self.add(entry)

    def set_time(self, now: float) -> None:
        """Tell the time, by the clock that pods are created by."""
        self._now = now
        for gang in [gang for gang, due in self._due.items() if due <= now]:
            self._members_changed(gang)

    def regroup(self) -> None:
        """Form the jobs of the gangs that have changed."""
        while self._changed:
            gang = self._changed.pop()
            pods = [self._pods[uid].pod for uid in self._waiting[gang]]
            pods.sort(key=lambda pod: (pod.created, pod.name))
            running = domains_of(self.admitted.members(gang), self._domain_of)
            groups = self._groups_of(gang, pods)
            self._keys[gang] = [group.key for group in groups]
            for group in groups:
                self.groups[group.key] = group
                self._enqueue(group, running)

    def group(self, key: str) -> PodGroup | None:
        """The pods of a job, if it still waits."""
        self.regroup()
        if key in self._pods and not _gang_to_wait_for(pod := self._pods[key].pod):
            return _alone(pod)
        return self.groups.get(key)

    def _groups_of(self, gang: GangKey, pods: list[Pod]) -> list[PodGroup]:
        if gang in self._assumed:  # until that is written, nobody knows what its other pods are
            return [PodGroup(gang_key(*gang, ("+starting",)), pods, _STARTING)]
        if pods[0].gang and pods[0].gang.membership:
            owner, due = self.declarations.of(pods), pods[0].created + PATIENCE_SECONDS
            if due > self._now and (owner is None or owner.hides_order):
                self._due[gang] = due
        return jobs_of_gang(pods, self.admitted, self.declarations, self._now)

    def _members_changed(self, gang: GangKey) -> None:
        if gang in self._waiting:
            self._ungroup(gang)
            self._on_change()

    def _ungroup(self, gang: GangKey) -> None:
        self._due.pop(gang, None)
        for key in self._keys.pop(gang, ()):
            del self.groups[key]
            self._dequeue(key)
        (self._changed.add if gang in self._waiting else self._changed.discard)(gang)

    def _enqueue(self, group: PodGroup, running: Domains) -> None:
        first = group.pods[0]
        job = Job(
            group.key,
            shapes_of(group, running),
            self._tenant_of(first.namespace),
            min(pod.priority for pod in group.pods),
            self._age_of(first),
            first.arrival,
            group.resumes,
            all(pod.may_preempt for pod in group.pods),
            first.namespace if first.gates else "",
        )
        guard = None if group.resumes else self._blocked_namespaces.get(first.namespace)
        if wait := group.wait or next(filter(None, map(self._obstacle, group.pods)), guard):
            self.blocked[job.key] = BlockedJob(job, wait)
        else:
            self.table.put(job)

    def _dequeue(self, key: str) -> None:
        self.table.drop(key)
        self.blocked.pop(key, None)

    def _obstacle(self, pod: Pod) -> Wait | None:
        who = f"its gang's pod {pod.name}" if pod.gang else "it"
        if wait := other_gate(pod):
            return wait
        if (entry := self._pods[pod.uid]).state is State.BACKING_OFF:
            return Wait(
                Reason.WRITE_FAILED, f"admitting {who} failed and will be retried: {entry.failure}"
            )
        return pod.blocker


def _gang_to_wait_for(pod: Pod) -> GangKey | None:
    """A member that has no gate was admitted before, and needs only a node for itself."""
    return (pod.namespace, pod.gang.name) if pod.gang and pod.gates else None


def _alone(pod: Pod) -> PodGroup:
    return PodGroup(pod.uid, [pod], resumes=not pod.gates)
