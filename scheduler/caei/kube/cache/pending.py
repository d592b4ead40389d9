"""The pods that need room, as jobs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from caei.admission.model.jobs import Job
from caei.admission.model.nodes import NodeSet
from caei.admission.model.waits import Reason, Wait
from caei.admission.outlook.outgrown import first_stage
from caei.admission.queue.table import JobTableBuilder
from caei.kube.cache.gangs.declared import (
    LEAST_SECONDS_LEFT,
    PATIENCE_SECONDS,
    Declarations,
    awaited_roles,
    jobs_of_gang,
)
from caei.kube.cache.gangs.grouping import PodGroup, by_native_group, gang_key, other_gate
from caei.kube.cache.gangs.members import AdmittedGangIndex, GangKey, Member
from caei.kube.cache.gangs.places import REVIEW_SECONDS, Domains, has_finished_members, in_domains
from caei.kube.cache.gangs.setbacks import after_setback
from caei.kube.cache.gangs.shapes import shapes_of
from caei.kube.cache.namespaces import Namespaces
from caei.kube.cache.nodes import Nodes
from caei.kube.cache.owners import hold_on
from caei.kube.cache.pod_state import PodState, State
from caei.kube.cache.run_times import RunTimes
from caei.kube.objects.pods import Pod
from caei.kube.objects.stops import Setback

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
        namespaces: Namespaces,
        age_of: Callable[[Pod], float],
        setback_of: Callable[[Pod], Setback | None],
        is_preemptible: Callable[[Sequence[Pod]], bool],
        lacks_owner: Callable[[Pod], bool],
        nodes: Nodes,
        on_change: Callable[[], None],
        on_members_change: Callable[[GangKey], None],
        on_regrouping: Callable[[GangKey], object],
    ) -> None:
        def members_changed(gang: GangKey) -> None:
            self._members_changed(gang)
            on_members_change(gang)

        self.admitted = AdmittedGangIndex(members_changed)
        self.declarations = Declarations(self.admitted.owners, members_changed)
        self.run_times = RunTimes(namespaces, self.declarations, lacks_owner)
        self.table = JobTableBuilder()
        self.blocked: dict[str, BlockedJob] = {}
        self.groups: dict[str, PodGroup] = {}  # by key: the jobs of gangs; a lone pod's is its UID
        self._tenant_of, self._age_of, self._on_change = namespaces.tenant_of, age_of, on_change
        self._is_preemptible, self._on_regrouping = is_preemptible, on_regrouping
        self.kept_nodes: dict[str, tuple[str, ...]] = {}  # by key: of later stages in the table
        self._setback_of = setback_of
        self._nodes, self._now = nodes, 0.0
        self._due: dict[GangKey, float] = {}  # when each stops waiting for what may never come
        self._owners_due: dict[str, float] = {}  # the same for the pods of an owner, by its key
        self._stale: set[str] = set()  # namespaces, and keys of owners
        self._pods: dict[str, PodState] = {}
        self._waiting: dict[GangKey, dict[str, Pod]] = {}  # by UID
        self._assumed: dict[GangKey, dict[str, Pod]] = {}
        self._keys: dict[GangKey, list[str]] = {}
        self._changed: set[GangKey] = set()
        self._blocked_namespaces: Mapping[str, Wait] = {}
        self._outgrown: set[str] = set()  # the keys of jobs that buy only their first stage
        self._outgrown_on: NodeSet | None = None

    def add(self, entry: PodState) -> None:
        """Take in a pod that is pending or assumed."""
        pod = entry.pod
        if entry.is_pending:
            self._pods[pod.uid] = entry
        if gang := _gang_to_wait_for(pod):
            index = self._waiting if entry.is_pending else self._assumed
            index.setdefault(gang, {})[pod.uid] = pod
            self._ungroup(gang)
        elif entry.is_pending:
            self._enqueue(_alone(pod), {})

    def remove(self, entry: PodState) -> None:
        """Undo `add`, before the pod changes."""
        pod = entry.pod
        self._pods.pop(pod.uid, None)
        if gang := _gang_to_wait_for(pod):
            index = self._waiting if entry.is_pending else self._assumed
            del index[gang][pod.uid]
            if not index[gang]:
                del index[gang]
            self._ungroup(gang)
        else:
            self._dequeue(pod.uid)

    def block_namespaces(self, namespaces: Mapping[str, Wait]) -> None:
        """Block the new jobs of these namespaces, and of no others."""
        self._stale |= namespaces.keys() ^ self._blocked_namespaces.keys()
        self._blocked_namespaces = namespaces

    def set_outgrown(self, keys: set[str], node_set: NodeSet) -> None:
        """Let these jobs start without room for their later stages, until the nodes change."""
        if not keys and node_set is self._outgrown_on:
            return
        self.regroup()
        before = self._outgrown & self.groups.keys()
        self._outgrown = keys | before if node_set is self._outgrown_on else keys
        self._outgrown_on = node_set
        for group in [self.groups[key] for key in (before ^ self._outgrown) & self.groups.keys()]:
            if gang := _gang_to_wait_for(group.pods[0]):
                self._members_changed(gang)

    def revisit(self, place: str) -> None:
        """Have `regroup` form anew the jobs of a namespace, or of a Job."""
        self._stale.add(place)
        self._on_change()

    def set_time(self, now: float) -> None:
        """Tell the time, by the clock that pods are created by."""
        self._now = now
        for gang in [gang for gang, due in self._due.items() if due <= now]:
            self._members_changed(gang)
        for key in [key for key, due in self._owners_due.items() if due <= now]:
            del self._owners_due[key]
            self.revisit(key)

    def regroup(self) -> None:
        """Form the jobs of the gangs that have changed, and those that are to be revisited."""
        if stale := self._stale:
            self._stale, entries = set(), self._pods.values()
            for entry in [e for e in entries if e.pod.parent in stale or e.pod.namespace in stale]:
                self.remove(entry)
                self.add(entry)
        while self._changed:
            gang = self._changed.pop()
            pods = sorted(self._waiting[gang].values(), key=lambda pod: (pod.created, pod.name))
            groups = by_native_group(self._groups_of(gang, pods))
            groups, running = in_domains(groups, self.admitted.members(gang), self._nodes)
            if has_finished_members(running):
                self._due.setdefault(gang, self._now + REVIEW_SECONDS)
            self._keys[gang] = [group.key for group in groups]
            for group in groups:
                self.groups[group.key] = group
                self._enqueue(group, running)
                if self._now < (due := group.ends_by - LEAST_SECONDS_LEFT) < math.inf:
                    self._due[gang] = min(due, self._due.get(gang, due))

    def group(self, key: str) -> PodGroup | None:
        """The pods of a job, if it still waits."""
        self.regroup()
        if key in self._pods and not _gang_to_wait_for(pod := self._pods[key].pod):
            return _alone(pod)
        return self.groups.get(key)

    def awaited_roles(self, pod: Pod) -> set[str]:
        """The roles for which room stays kept beside an admitted pod of a declared gang.

        A stage gets that room to use once it is in the queue.
        """
        assert pod.gang is not None
        if (owner := self.declarations.of([pod])) is None:
            return set()
        gang = pod.namespace, pod.gang.name
        keys = (key for key in self._keys.get(gang, ()) if key not in self.blocked)
        present: list[Pod | Member] = [
            *(member for member in self.admitted.members(gang) if not member.has_failed),
            *self._assumed.get(gang, {}).values(),
            *(self.groups[key].pods[0] for key in keys),
        ]
        return awaited_roles(owner, pod.gang.owner, present)

    def _groups_of(self, gang: GangKey, pods: list[Pod]) -> list[PodGroup]:
        if gang in self._assumed:  # until that is written, nobody knows what its other pods are
            return [PodGroup(gang_key(*gang, ("+starting",)), pods, _STARTING)]
        if pods[0].gang and pods[0].gang.membership:
            owner, due = self.declarations.of(pods), pods[0].created + PATIENCE_SECONDS
            if due > self._now and (owner is None or owner.hides_order or owner.stages[1:]):
                self._due[gang] = due
        return jobs_of_gang(pods, self.admitted, self.declarations, self._now)

    def _members_changed(self, gang: GangKey) -> None:
        if gang in self._waiting:
            self._ungroup(gang)
            self._on_change()

    def _ungroup(self, gang: GangKey) -> None:
        self._due.pop(gang, None)
        self._on_regrouping(gang)
        for key in self._keys.pop(gang, ()):
            del self.groups[key]
            self._dequeue(key)
        (self._changed.add if gang in self._waiting else self._changed.discard)(gang)

    def _enqueue(self, group: PodGroup, running: Domains) -> None:
        first, entries = group.pods[0], [self._pods[pod.uid] for pod in group.pods]
        shapes, back_off = shapes_of(group.whole, running), None
        if (gang := _gang_to_wait_for(first)) and (setback := self._setback_of(first)):
            shapes, back_off, due = after_setback(shapes, setback, self._now)
            if due < math.inf:
                self._due[gang] = min(due, self._due.get(gang, due))
        job = Job(
            group.key,
            shapes,
            self._tenant_of(first.namespace),
            min(pod.priority for pod in group.pods),
            self._age_of(first),
            first.arrival,
            group.resumes,
            all(pod.may_preempt for pod in group.pods),
            first.namespace if first.gates else "",
            *self.run_times.planned(group),
            self._is_preemptible(group.pods),
            entries[0].controls.user,
            max([each.controls.bumped_by for each in entries]),
            max([each.held_for for each in entries]),
        )
        if group.later and group.key in self._outgrown:
            job = first_stage(job, len(group.pods))
            self.groups[group.key] = group._replace(later=())
        hold = guard = None
        if not group.resumes:
            hold = next(filter(None, (hold_on(each.pod, each.controls) for each in entries)), None)
            guard = self._blocked_namespaces.get(first.namespace)
        if (
            wait := hold
            or back_off
            or group.wait
            or next(filter(None, map(self._obstacle, group.pods)), guard)
        ):
            self.blocked[job.key] = BlockedJob(job, wait)
        else:
            self.table.put(job)
            if group.kept_nodes:
                self.kept_nodes[job.key] = group.kept_nodes

    def _dequeue(self, key: str) -> None:
        self.table.drop(key)
        self.blocked.pop(key, None)
        self.kept_nodes.pop(key, None)

    def _obstacle(self, pod: Pod) -> Wait | None:
        who = f"its gang's pod {pod.name}" if pod.gang else "it"
        if wait := other_gate(pod):
            return wait
        if (entry := self._pods[pod.uid]).state is State.BACKING_OFF:
            return Wait(
                Reason.WRITE_FAILED, f"admitting {who} failed and will be retried: {entry.failure}"
            )
        if (due := self.run_times.known_by(pod)) > self._now:
            self._owners_due[pod.parent] = max(due, self._owners_due.get(pod.parent, due))
        return self.run_times.obstacle(pod, self._now) or pod.blocker


def _gang_to_wait_for(pod: Pod) -> GangKey | None:
    """A member that has no gate was admitted before, and needs only a node for itself."""
    return (pod.namespace, pod.gang.name) if pod.gang and pod.gates else None


def _alone(pod: Pod) -> PodGroup:
    return PodGroup(pod.uid, [pod], resumes=not pod.gates)
