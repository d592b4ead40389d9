"""The cluster as last seen, plus the admissions that are not yet visible in it.

Usage is derived from live pods, one entry for each UID, so it cannot leak. Nothing here has to
outlive the process: a new cache rebuilds itself from one list.
"""

import dataclasses
import math
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from msgspec.structs import replace

from caei.admission.decision import Waits
from caei.admission.misplaced import move_misplaced, take_off_misplaced
from caei.admission.model.jobs import Admission, RunningJob
from caei.admission.model.levels import USUAL_LEVELS, Levels, Place
from caei.admission.model.nodes import NodeSet
from caei.admission.model.pod_rules import Mark
from caei.admission.model.preemption import Preemption
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.usage import add_mark
from caei.admission.model.waits import Reason, Wait
from caei.kube.cache.gangs.grouping import PodGroup
from caei.kube.cache.gangs.later import kept_by_pod
from caei.kube.cache.gangs.members import GangKey
from caei.kube.cache.namespaces import Namespaces
from caei.kube.cache.nodes import Nodes
from caei.kube.cache.owners import Owners
from caei.kube.cache.pending import PendingJobs
from caei.kube.cache.placement.parking import to_park
from caei.kube.cache.placement.resolver import RuleResolver
from caei.kube.cache.pod_state import PodState, State
from caei.kube.cache.protections import Protections
from caei.kube.cache.running import RunningJobs
from caei.kube.cache.stops import Stop, StopIndex
from caei.kube.cache.surges import Surges
from caei.kube.cache.table import Table
from caei.kube.cache.unbound import UnboundPods
from caei.kube.cache.unready import UnreadyGang, UnreadyPods
from caei.kube.cache.view import CacheView
from caei.kube.client.resources import Metadata, Store, both
from caei.kube.objects import schema
from caei.kube.objects.controls import CONTROLLED_OWNERS
from caei.kube.objects.inheritance import inheriting
from caei.kube.objects.jobs import OwnerJob, job_record
from caei.kube.objects.namespaces import Namespace, namespace_record
from caei.kube.objects.operators.adapter import OwnerKind
from caei.kube.objects.pods import NO_DRIVERS, Drivers, Pod, admitted_as, as_if_managed, pod_record
from caei.kube.objects.preemption import JOB, STOPPABLE_KINDS, StoppableJob, stoppable_record
from caei.kube.objects.sharing import shared
from caei.kube.objects.times import RunTime, owners_run_time

T = TypeVar("T")

_LIVE = "live"
# The CPU time for each tenant's backlog before a round. With less, a backlog takes more rounds.
_SLICE_SECONDS = 0.05


class ClusterCache:
    """The cluster's state in memory. Watches write it and rounds read it, under one lock."""

    def __init__(
        self,
        on_change: Callable[[], None] = lambda: None,
        unschedulable_timeout: float = 120.0,
        max_stuck_pods: int = 20,
        drivers: Drivers = NO_DRIVERS,
        preemption: bool = False,
        ignored_gangs: Container[str] = (),
        is_live: bool = False,
        levels: Levels = USUAL_LEVELS,
        user_keys: Sequence[str] = (),
        stops_all: bool = False,
    ) -> None:
        """A cache that `is_live` leaves slow work for later, and somebody must call `judge`."""
        self.revision = 0  # grows whenever a round could come out differently
        self.is_preview = False  # pods count as if caei had been managing them all along
        self._on_change, self._drivers, self._ignored_gangs = on_change, drivers, ignored_gangs
        self._unschedulable_timeout, self._max_stuck_pods = unschedulable_timeout, max_stuck_pods
        self._lock, self._is_live = threading.RLock(), is_live
        self._user_keys, self._owners = user_keys, Owners(user_keys, self._revise)
        self._has_followed_owners = False  # until then, a hold is taken to be as old as its pod
        self._namespaces = Namespaces()
        self._tenant_of, self._unbound = self._namespaces.tenant_of, UnboundPods()
        self._nodes = Nodes(self._revise, levels)
        self._resolver = RuleResolver(
            self._namespaces,
            self._revise,
            self._nodes,
            self._count_mark,
            self._unbound.assumed.__contains__,
            lambda pod: self._pending.admitted.has_started(pod),
        )
        self._entries: dict[str, PodState] = {}
        self._retry_at: dict[str, float] = {}
        self._unschedulable_since: dict[str, float] = {}
        self._misplaced: set[str] = set()  # as the last view found
        self._lends = False  # if it does, it matters which waiting jobs could be stopped
        # Derived from the entries by `_index` and `_unindex` alone.
        self._stops = StopIndex(preemption, stops_all, self._namespaces, self._revisit)
        self._pending: PendingJobs = PendingJobs(
            self._namespaces,
            self._stops.age_of,
            self._stops.setback_of,
            lambda pods: self._lends and self._stops.could_stop(pods),
            self._owners.lacks_owner_of,
            self._nodes,
            self._revise,
            self._gang_changed,
            lambda gang: self._running.revisit_gang(gang),
        )
        self._running: RunningJobs = RunningJobs(
            self._namespaces, self._stops, self._pending.awaited_roles
        )
        self._surges, self._unready = Surges(), UnreadyPods(self._stops, self._running.pods_of)

        self.protections = Protections()
        self.nodes = both(self.protections.store, self._store_of(self._nodes.table))
        self.storage = self._stores_of(self._resolver.storage.tables)  # by kind
        self.devices = self._stores_of(self._resolver.devices.tables)  # by kind
        self.owners = self._stores_of(self._owners.tables)  # by kind
        self.gang_owners = self._stores_of(self._pending.declarations.tables)  # by resource
        for resource, kind in CONTROLLED_OWNERS.items():
            if resource in self.gang_owners:
                self.gang_owners[resource] = both(self.owners[kind], self.gang_owners[resource])
        for api in (each for each in STOPPABLE_KINDS if each is not JOB):
            stoppable = self._store_of_stoppable(api)
            self.gang_owners[api.resource] = both(self.gang_owners[api.resource], stoppable)
        self.pods = self._store("uid", self._read_pod, self._put_pod, self._drop_pod, self._entries)
        self.namespaces = self._store(
            "name",
            lambda each: namespace_record(each.metadata),
            self._put_namespace,
            self._drop_namespace,
            self._namespaces,
        )
        self.jobs = both(self.owners["Job"], self._store_of_jobs())
        self.budgets = self._store_of(self._stops.budgets)

    def finished_gang_pods(self, source: str) -> Store[schema.Pod]:
        """The store for one watch of finished pods."""
        gangs = self._pending.admitted
        return self._store(
            "uid",
            pod_record,
            partial(gangs.put, source),
            partial(gangs.drop, source),
            gangs.sources[source],
        )

    def load_pods(self, pods: Iterable[schema.Pod]) -> None:
        """Take in a list of pods, finished or not, where there is no watch."""
        finished = self.finished_gang_pods("list")
        for pod in pods:
            (finished if pod.status.phase in ("Succeeded", "Failed") else self.pods).put(pod)

    # What the controller reads.

    def view(self) -> CacheView:
        self._work_through_backlogs()
        with self._lock:
            node_set = self._refresh()
            self._running.vacancies.settle(self._pending.admitted.members)
            stuck = [each.pod for each in self._unbound.unschedulable_in(State.STUCK).values()]
            self._pending.block_namespaces(self._with_too_many(stuck))
            self._pending.set_outgrown(set(), node_set)  # new nodes may take a whole job
            self._pending.regroup()
            jobs, usage = self._pending.table.jobs(), self._running.current().copy()
            planned = list(self._unbound.planned.values())
            terms = self._namespaces.terms(self._resolver.devices.goods.in_goods)
            terms["disruptions"] = self._stops.disruptions(usage.terminating)
            terms["kept_nodes"] = dict(self._pending.kept_nodes)
            view = CacheView(
                Snapshot(node_set, jobs, usage, surges=self._surges.by_job(), **terms),
                list(self._pending.blocked.values()),
                dict(self._pending.groups),
                frozenset(self._unbound.assumed.values()),
                self._running.shapes.copy(),
                dict(self._unbound.annotations),
                len(self._unbound.unschedulable),
                stuck,
                list(self._namespaces.values()),
            )
        misplaced, holds = move_misplaced(node_set, usage, planned if node_set.nodes else ())
        with self._lock:
            self._misplaced = misplaced
            self.revision += not misplaced <= self._unbound.planned.keys()  # bound meanwhile
        return dataclasses.replace(view, snapshot=replace(view.snapshot, holds=holds))

    def catch_up(self) -> bool:
        """Do the work that the next view would begin with. False if some is left."""
        is_done = self._work_through_backlogs()
        with self._lock:
            self._refresh()
            self._pending.regroup()
            self._pending.table.jobs()
            self._running.current()
        return is_done and not self._resolver.devices.goods.matcher.judge.is_busy

    def judge(self) -> None:
        """Wait for a user's device selector, and work on it for a while, outside the lock."""
        devices = self._resolver.devices
        devices.goods.matcher.judge.step(self._reporting(devices.supply_changed))

    def tenant_of(self, namespace: str) -> str:
        with self._lock:
            return self._tenant_of(namespace)

    def tenant_waiting(self, key: str) -> str:
        """The tenant of a waiting job or pod; empty if it no longer waits."""
        with self._lock:
            pods = [entry.pod] if (entry := self._entries.get(key)) else self.pods_of(key)
            return self._tenant_of(pods[0].namespace) if pods else ""

    def run_time_fault(self, pod: Pod) -> str:
        """What is wrong with a run time that a gated pod, or an owner of it, declares."""
        with self._lock:
            return self._pending.run_times.fault(pod)

    def admitted_as(self, pod: Pod, gang_ends: float | None = None) -> str:
        """The value of `caei.dev/admitted-as` to write when a gated pod is admitted."""
        with self._lock:
            choices, user = self._stops.choices_of(pod), self._owners.of(pod).user
            kept = entry.kept if (entry := self._entries.get(pod.uid)) else ()
        return admitted_as(pod, choices, user, gang_ends or math.inf, kept)

    def exempt_jobs(self) -> list[tuple[RunningJob, str]]:
        """The running jobs that preemption could not stop, each with why."""
        with self._lock:
            return list(self._running.exempt())

    def pods_of(self, key: str) -> Sequence[Pod]:
        """The pods of a job, if it still waits."""
        with self._lock:
            group = self._pending.group(key)
            return group.pods if group else []

    def pending_pod(self, uid: str) -> Pod | None:
        """A pod, if it still needs room."""
        with self._lock:
            entry = self._entries.get(uid)
            return entry.pod if entry and entry.is_pending else None

    def whereabouts(self, uid: str) -> tuple[State | None, str, bool]:
        """A pod's state, its node, and whether kube-scheduler refused it. None if it has gone."""
        with self._lock:
            entry = self._entries.get(uid)
            return (
                (entry.state, entry.node, bool(entry.pod.obstacle)) if entry else (None, "", False)
            )

    def stray_nominations(self) -> list[Pod]:
        """The pods that have a planned node written on them, though they are not being admitted."""
        with self._lock:
            return list(self._unbound.stray_nominations.values())

    def asking_for_nodes(self) -> list[Pod]:
        """The waiting pods that an autoscaler takes for unschedulable."""
        with self._lock:
            return list(self._unbound.asking_for_nodes.values())

    def awaited_nodes(self) -> set[str]:
        """The nodes of the pods that are admitted, and not yet bound."""
        with self._lock:
            return {pod.node for pod in self._unbound.planned.values()}

    def nodes_of_absent_stages(self) -> set[str]:
        """The nodes with room that running jobs have bought for pods that do not exist yet."""
        with self._lock:
            self._running.current()
            return self._running.kept.nodes

    def place_of(self, node: str, label: str) -> Place | None:
        """A node's domain at some level."""
        with self._lock:
            return self._nodes.place_of(node, label)

    def is_open(self, node: str) -> bool:
        """Whether a node still takes pods."""
        with self._lock:
            return bool((found := self._nodes.table.records.get(node)) and found.is_open)

    def owners_of(self, key: str) -> list[StoppableJob]:
        """The Jobs of a running job."""
        with self._lock:
            return self._stops.owners(self._running.pods_of(key))

    def unready_gangs(self, timeout: float, now: float, admits: bool = True) -> list[UnreadyGang]:
        """The admitted gangs that have not been ready for too long.

        While caei `admits` pods, so are those whose replacement or later stage finds no room.
        """
        with self._lock:
            waiting = self._pending.groups.values() if admits else ()
            return list(self._unready.gangs(timeout, now, waiting))

    def suspended_jobs(self) -> list[tuple[StoppableJob, bool]]:
        """The Jobs that we are to resume, and whether their pods are gone."""
        with self._lock:
            return self._stops.suspended(time.time())

    def __len__(self) -> int:
        return len(self._entries)

    # What the controller decides.

    def assume(self, admissions: Sequence[Admission]) -> list[tuple[Admission, PodGroup]]:
        """Count admitted jobs on their nodes before the writes land. Returns each with its pods.

        A job that has changed since the round's snapshot is left out.
        """
        with self._lock:
            self.revision += bool(admissions)
            self._follow_owners()
            if self._resolver.behind():
                pods = [pod for each in admissions for pod in self.pods_of(each.job.key)]
                for pod in self._resolver.caught_up(pods):
                    self._reshape(pod)
            # All are looked up first: a gang that is starting blocks the other jobs of its name.
            now = time.time()
            found = [
                (each, self._pending.run_times.admitted(group, now))
                for each in admissions
                if (group := self._pending.group(each.job.key))
                and self._pending.table.get(each.job.key) == each.job
            ]
            for admission, group in found:
                kept = kept_by_pod(group, admission.nodes[len(group.pods) :])
                for pod, node in zip(group.pods, admission.nodes, strict=False):
                    self._transition(
                        self._entries[pod.uid],
                        PodState.assume,
                        node,
                        group.key,
                        group.deadlines.get(pod.uid),
                        now,
                        kept.get(pod.uid, ()),
                    )
                    self._unschedulable_since.pop(pod.uid, None)
        rules = {pod.pod_rules for each in admissions for pod in each.job.pods}
        if any(each.is_ordered or each.has_preferences for each in rules):
            self._on_change()  # they may let other pods in
        return [(each.of_first(len(group.pods)), group) for each, group in found]

    def park(self, view: CacheView, waiting: Waits) -> None:
        """Move the jobs that cannot start to the back of their tenant's work budget."""
        if uids := to_park(view, waiting):
            with self._lock:
                self._resolver.park(uids)

    def forget(self, pods: Sequence[Pod], failures: Mapping[str, str], now: float) -> None:
        """Undo `assume` for some pods. Those with a UID in `failures` back off before a retry."""
        with self._lock:
            for entry in filter(None, (self._entries.get(pod.uid) for pod in pods)):
                if (uid := entry.pod.uid) in failures:
                    pause = self._transition(entry, PodState.back_off, failures[uid])
                    self._retry_at[uid] = now + pause
                else:
                    self._transition(entry, PodState.forget)
            self._revise()
        self._on_change()

    def assume_stops(self, preemption: Preemption) -> list[Stop]:
        """Count a job's victims as terminating, and return them; none if any has changed."""
        with self._lock:
            running = self._running.current().running
            for job in (victim.job for victim in preemption.victims):
                now = running.get(job.nodes[0], {}).get(job.key)
                # An earlier winner of the round may have taken the pods ahead of it.
                if now is None or replace(now, removal=job.removal) != job:
                    return []
            for stop in (stops := self._stops.stops_of(preemption, self._running.pods_of)):
                self._stops.assume(stop.suspension)
            return stops

    def has_landed(self, stop: Stop) -> bool:
        """Whether the watch has shown a stop, even if the Job has been resumed since."""
        with self._lock:
            return self._stops.has_landed(stop)

    def forget_stop(self, job: StoppableJob, was_refused: bool = False) -> None:
        """Undo `assume_stops` for one job. One that refused is not stopped again."""
        self._reporting(self._stops.forget)(job.uid, was_refused)

    def set_outgrown(self, keys: set[str], node_set: NodeSet) -> None:
        """Let some jobs start without room for their later stages, until these nodes change."""
        self._reporting(self._pending.set_outgrown)(keys, node_set)

    def set_kueue(self, is_installed: bool) -> None:
        """Tell whether Kueue is installed. Without it, its label exempts no Job."""
        self._reporting(self._stops.set_kueue)(is_installed)

    def touch(self) -> None:
        """Ask for a round, though the cluster is as it was."""
        self._reporting(self._revise)()

    def set_time(self, now: float) -> None:
        """Tell the wall time. Pods wait only so long for a gang's owner that cannot be read."""
        with self._lock:
            self._pending.set_time(now)

    def expire(self, now: float) -> None:
        """Apply the timeouts: end back-offs, and replan or give up on pods that stay unbound."""
        with self._lock:
            for uid in [uid for uid, due in self._retry_at.items() if due <= now]:
                del self._retry_at[uid]
                if (entry := self._entries.get(uid)) and entry.state is State.BACKING_OFF:
                    self._transition(entry, PodState.retry)
            admitted = self._unbound.unschedulable_in(State.ADMITTED)
            since = {uid: self._unschedulable_since.get(uid, now) for uid in admitted}
            self._unschedulable_since = since
            displaced = set()
            if admitted:
                node_set, usage = self._refresh(), self._running.usage.copy()
                refused = list(filter(None, map(self._unbound.planned.get, admitted)))
                displaced = {pod.uid for pod in take_off_misplaced(node_set, usage, refused)}
            for uid, entry in admitted.items():
                if uid in displaced:
                    self._transition(entry, PodState.displace)
                elif now - since[uid] >= self._unschedulable_timeout:
                    self._transition(entry, PodState.time_out)

    # What the watches report.

    def _store(
        self,
        key: str,
        read: Callable[[Any], T],
        put: Callable[[T], None],
        drop: Callable[[str], None],
        held: Mapping[str, Any],
    ) -> Store[Any]:
        def keep(present: set[str]) -> None:
            for name in [name for name in held if name not in present]:
                drop(name)

        # An object may be large, so it is read before the lock is taken.
        store, others = self._reporting(put), (self._reporting(drop), self._reporting(keep))
        return Store(key, lambda decoded: store(read(decoded)), *others)

    def _store_of_jobs(self) -> Store[schema.Job]:
        run_times = self._pending.run_times
        store = self._store(
            "uid",
            lambda job: (stoppable_record(job), job_record(job), owners_run_time(job.metadata)),
            self._put_job,
            self._drop_job,
            run_times.jobs,
        )

        def keep(present: set[str], is_known: bool = True) -> None:
            store.keep(present)
            run_times.are_jobs_known = is_known

        return dataclasses.replace(store, keep=keep, lose=partial(keep, set(), False))

    def _store_of_stoppable(self, api: OwnerKind) -> Store[Any]:
        uids: dict[str, None] = {}

        def put(job: StoppableJob) -> None:
            uids[job.uid] = None
            self._put_stoppable(job)

        def drop(uid: str) -> None:
            uids.pop(uid, None)
            self._stops.set_job(uid, None)

        return self._store("uid", partial(stoppable_record, api=api), put, drop, uids)

    def _store_of(self, table: Table[Any]) -> Store[Any]:
        steps: list[Callable[..., None]] = [table.store, table.drop, table.keep, table.lose]
        store, *others = map(self._reporting, steps)
        return Store("key", lambda each: store(each.metadata.key, table.record(each)), *others)

    def _stores_of(self, tables: Mapping[T, Table[Any]]) -> dict[T, Store[Any]]:
        return {key: self._store_of(table) for key, table in tables.items()}

    def _reporting(self, step: Callable[..., None]) -> Callable[..., None]:
        def run(*arguments: object) -> None:
            with self._lock:
                before = self.revision
                step(*arguments)
                has_changed = self.revision != before
            if has_changed:
                self._on_change()

        return run

    def _put_namespace(self, namespace: Namespace) -> None:
        before = self._namespaces.get(namespace.name)
        if before != namespace:
            moving = []
            if _seen_by_pods(before or namespace_record(Metadata(namespace.name))) != _seen_by_pods(
                namespace
            ):
                moving = [self._entries[uid] for uid in self._resolver.in_namespace(namespace.name)]
                self._resolver.mark_stale(entry.pod.uid for entry in moving)
            for entry in moving:
                self._unindex(entry)
            self._namespaces[namespace.name] = namespace
            for entry in moving:
                self._index(entry)
            self._revisit(namespace.name)
            if _run_times_of(before) != _run_times_of(namespace):
                self._pending.revisit(namespace.name)
            if (
                (namespace.bookings or namespace.guarantee)
                and self._stops.is_on
                and not self._lends
            ):
                self._lends = True
                for name in self._namespaces:
                    self._pending.revisit(name)

    def _drop_namespace(self, name: str) -> None:
        self._put_namespace(namespace_record(Metadata(name)))  # its pods may not be seen gone yet
        del self._namespaces[name]

    def _put_job(self, records: tuple[StoppableJob, OwnerJob, RunTime]) -> None:
        job, owner, run_time = records
        declared = self._pending.run_times.jobs
        has_news = declared.get(job.uid) != (job.namespace, run_time)
        declared[job.uid] = shared((job.namespace, run_time))
        self._pending.admitted.set_owner(job.uid, owner)
        self._put_stoppable(job, has_news)

    def _put_stoppable(self, job: StoppableJob, has_news: bool = False) -> None:
        if self._stops.set_job(job.uid, job) or has_news:
            for key in filter(self._stops.has_gated_pods, self._stops.tree.family(job.key)):
                self._pending.revisit(key)

    def _drop_job(self, uid: str) -> None:
        self._pending.run_times.jobs.pop(uid, None)
        self._pending.admitted.set_owner(uid, None)
        self._stops.set_job(uid, None)

    def _read_pod(self, decoded: schema.Pod) -> Pod | None:
        """A pod's record, or None if the cache already has that version."""
        entry = self._entries.get(decoded.metadata.uid)
        if entry and entry.pod.version == decoded.metadata.resource_version:
            return None
        decoded = as_if_managed(decoded) if self.is_preview else decoded
        arrival = entry.pod.arrival if entry else None
        return pod_record(decoded, self._drivers, arrival, self._ignored_gangs, self._user_keys)

    def _put_pod(self, pod: Pod | None) -> None:
        if pod is None:
            return
        if pod.outcome:
            self._drop_pod(pod.uid)
            return
        pod = self._resolver.put(pod)
        self._owners.put_driver(pod)
        if entry := self._entries.get(pod.uid):
            self._transition(entry, PodState.observe, pod)
        else:
            self._entries[pod.uid] = entry = PodState.first_seen(pod, time.time())
            entry.control(self._owners.of(pod), pod.created)
            self._index(entry)
            self._revise()
        self._pending.admitted.put(_LIVE, pod)

    def _drop_pod(self, uid: str) -> None:
        if entry := self._entries.pop(uid, None):
            self._unindex(entry)
            self._resolver.drop(uid)
            self._owners.drop_driver(entry.pod)
            self._stops.forget_deleted(entry.pod.parent)
            self._pending.admitted.drop(_LIVE, uid)
            self._revise()

    # The indexes.

    def _transition(self, entry: PodState, change: Callable[..., T], *arguments: object) -> T:
        before = self._seen(entry)
        self._unindex(entry)
        result = change(entry, *arguments)
        self._index(entry)
        self.revision += before != self._seen(entry)
        return result

    def _seen(self, entry: PodState) -> object:
        # A misplaced pod holds two places, so even a binding on plan frees one.
        has_moved = entry.pod.uid in self._misplaced and entry.state
        return entry.seen_by_round, has_moved, self._stops.is_on and entry.seen_by_preemption

    def _index(self, entry: PodState) -> None:
        if (controls := self._owners.of(entry.pod)) is not entry.controls:
            entry.control(controls, time.time() if self._has_followed_owners else 0.0)
        identity = entry.pod.identity
        if identity and (identity.inherits or controls.keys or controls.member):
            entry.reshape(inheriting(self._resolver.pod(entry.pod.uid), controls))
        self._count(entry, +1)
        if entry.state is State.BOUND:
            return
        if entry.is_pending or entry.state is State.ASSUMED:
            self._pending.add(entry)
        self._unbound.add(entry)

    def _unindex(self, entry: PodState) -> None:
        self._count(entry, -1)
        if entry.is_pending or entry.state is State.ASSUMED:
            self._pending.remove(entry)
        self._unbound.remove(entry.pod.uid)

    def _count(self, entry: PodState, sign: int) -> None:
        self._running.count(entry, sign)
        self._stops.count(entry, sign)
        self._surges.count(entry, sign)
        self._unready.count(entry, sign)
        self._owners.count(entry.pod, sign)

    def _follow_owners(self) -> None:
        """Index anew the pods whose owners' controls have changed."""
        for entry in map(self._entries.__getitem__, self._owners.take_changed()):
            self._unindex(entry)
            self._index(entry)
        self._has_followed_owners = True

    def _revise(self) -> None:
        self.revision += 1

    def _revisit(self, place: str) -> None:
        self._running.revisit(place)
        if self._lends and (place in self._namespaces or self._stops.has_gated_pods(place)):
            self._pending.revisit(place)
        self._revise()

    def _gang_changed(self, gang: GangKey) -> None:
        self.revision += self._running.vacancies.revisit(gang) | self._running.revisit_gang(gang)

    def _count_mark(self, mark: Mark, node: str, sign: int) -> None:
        add_mark(self._running.usage.marks, mark, node, sign)
        self._revise()

    def _work_through_backlogs(self) -> bool:
        """Give each tenant's backlog a slice of time. If that is too little, ask for a round."""
        spent, most = defaultdict[str, float](float), _SLICE_SECONDS if self._is_live else math.inf
        while True:
            with self._lock:
                self._refresh_pods()
                behind = self._resolver.behind()
            if tenants := [tenant for tenant in behind if spent[tenant] < most]:
                for tenant in tenants:
                    spent[tenant] += self._work_for(tenant, most - spent[tenant])
            elif not self._is_live and self._resolver.devices.goods.matcher.judge.is_busy:
                self.judge()
            else:
                break
        if behind:
            self.touch()
        return not behind

    def _work_for(self, tenant: str, seconds: float) -> float:
        """Update one tenant's pod rules for a while. Returns the seconds that it took."""
        with self._lock:
            began, revision = time.thread_time(), self.revision
            for pod in self._resolver.backlog(tenant):
                self._reshape(pod)
                if time.thread_time() - began >= seconds:
                    break
            self.revision = revision  # it grew when they went stale
        return time.thread_time() - began

    def _reshape(self, pod: Pod) -> None:
        if pod != (entry := self._entries[pod.uid]).pod:
            self._transition(entry, PodState.reshape, pod)

    def _refresh_pods(self) -> None:
        revision = self.revision
        for pod in self._resolver.refreshed():
            self._reshape(pod)
        self.revision = revision

    def _refresh(self) -> NodeSet:
        """Bring the admitted pods' shapes and the node set up to date."""
        self._refresh_pods()
        self._follow_owners()
        devices = self._resolver.devices
        devices.correct(self._running.usage)
        return self._nodes.node_set(
            self._resolver.storage.nodes.records, devices.goods.offers.added_to
        )

    def _with_too_many(self, stuck: list[Pod]) -> dict[str, Wait]:
        wait = Wait(
            Reason.NAMESPACE_STUCK,
            f"{self._max_stuck_pods} or more admitted pods of its namespace are unschedulable",
        )
        counts = Counter(pod.namespace for pod in stuck)
        return {name: wait for name, count in counts.items() if count >= self._max_stuck_pods}


def _run_times_of(namespace: Namespace | None) -> object:
    return (namespace.default_run_time, namespace.max_run_time) if namespace else (None, None)


def _seen_by_pods(namespace: Namespace) -> object:
    return namespace.tenant, dict(namespace.labels), namespace.limited_goods
