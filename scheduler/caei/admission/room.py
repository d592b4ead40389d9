"""The free capacity and the holds on it. Every phase asks here what a job may use, and when."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from caei.admission.model.holds import Cause, Hold
from caei.admission.model.jobs import Job
from caei.admission.model.nodes import MAX_AMOUNT, by_good
from caei.admission.model.pod_rules import NO_RULES, Role
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.horizons import Horizons
from caei.admission.placement.timeline import Timeline
from caei.market.numeric.arrays import Amounts, Bools, Floats, Indices, occurrence


class _Held(NamedTuple):
    hold: Hold
    nodes: Indices
    need: Amounts  # [pod, good]


class Room:
    """What is free after the admissions so far, and who may use which part of it."""

    def __init__(self, capacity: FreeCapacity, now: float, drain_ahead: float) -> None:
        self.capacity = capacity  # held or not
        self.wanted: Amounts = np.zeros_like(capacity.free)  # [good, node]: by jobs' holds, now
        self._now, self._drain_ahead = now, drain_ahead
        self._held: dict[str, list[_Held]] = {}  # by job
        self._with_rules: list[_Held] = []
        self._bookings: list[_Held] = []
        self._unused: dict[str, Amounts] = {}  # by namespace: what it has booked now, less its pods
        self._started: list[tuple[Indices, Indices, float]] = []  # pods, nodes and a known end
        self._horizons: Horizons | None = None
        self._has_news = True  # the horizons are out of date

    @property
    def holds(self) -> list[Hold]:
        """The holds of waiting jobs. Bookings are not among them."""
        return [each.hold for its in self._held.values() for each in its]

    def holds_of(self, owner: str) -> list[Hold]:
        return [each.hold for each in self._held.get(owner, ())]

    def nodes_held_for(self, owner: str) -> set[str]:
        return {node for hold in self.holds_of(owner) for node in hold.nodes}

    def hold(self, hold: Hold) -> None:
        """Keep a job's room from all that come after, on those of its nodes that are open."""
        self._held.setdefault(hold.owner, []).append(held := self._laid_out(hold))
        if hold.start <= self._now:
            np.add.at(self.wanted.T, held.nodes, held.need)
        has_rules = any(
            shape.pod_rules is not NO_RULES or shape.constraints.is_driver for shape in hold.pods
        )
        if has_rules and len(held.nodes) == len(hold.pods):
            self._with_rules.append(held)
        self._has_news = True

    def release(self, owner: str) -> None:
        """End a job's holds, if it has any."""
        for held in self._held.pop(owner, ()):
            if held.hold.start <= self._now:
                np.subtract.at(self.wanted.T, held.nodes, held.need)
            self._with_rules = [each for each in self._with_rules if each is not held]
            self._has_news = True

    def book(self, hold: Hold) -> None:
        """Keep a booking's room. Once it has begun, its namespace's pods there use it up."""
        self._bookings.append(held := self._laid_out(hold))
        self._has_news = True
        if hold.start <= self._now:
            queue, usage = self.capacity.queue, self.capacity.lifetimes.usage
            unused = -queue.table(usage.of_namespace(hold.owner, self._booked_names(hold.owner)))
            for each in self._booked_now(hold.owner):
                np.add.at(unused.T, each.nodes, each.need)
            self._unused[held.hold.owner] = unused

    @property
    def booking_namespaces(self) -> list[str]:
        """The namespaces whose booking has begun."""
        return list(self._unused)

    def unused_booking(self, namespace: str) -> Amounts:
        """[good, node]: what it has booked now, less its pods there. It may be below 0."""
        return self._unused[namespace]

    def booked_nodes(self, namespace: str | None = None) -> Bools:
        """Mark the nodes that are booked now; if asked, only those of one namespace."""
        return self.capacity.queue.node_set.mask(self._booked_names(namespace))

    def take(self, job: int, nodes: Indices) -> None:
        """Count an admitted job."""
        capacity, queue = self.capacity, self.capacity.queue
        pods, end = queue.pods(queue.kind_of[job]), capacity.lifetimes.ends.item(job)
        capacity.place(job, nodes)
        if end < math.inf:
            self._started.append((pods, nodes, end))
        if self._horizons and not self._has_news:
            crossed = self._horizons.times < end
            self._horizons = self._horizons.taking(queue.need[:, pods], nodes, crossed)
        if self._unused and (namespace := queue.jobs[job].namespace) in self._unused:
            booked = self.booked_nodes(namespace)[nodes]
            np.subtract.at(self._unused[namespace].T, nodes[booked], queue.need.T[pods[booked]])

    def move(self, capacity: FreeCapacity, assignments: dict[int, Indices]) -> None:
        """Put the admitted jobs on other nodes. `capacity` has them there."""
        queue, ends = capacity.queue, capacity.lifetimes.ends
        timed = ((job, nodes) for job, nodes in assignments.items() if ends[job] < math.inf)
        self._started = [(queue.pods(queue.kind_of[job]), its, ends[job]) for job, its in timed]
        capacity.bars = self.capacity.bars
        self.capacity, self._has_news = capacity, True

    @contextmanager
    def counting_as_free(self, held: Amounts) -> Iterator[None]:
        """Inside the block, jobs may take `held`: the [good, node] room of pods to be evicted."""
        capacity, balance = self.capacity, self.capacity.balance
        extra = (held + np.minimum(balance, 0)).clip(min=0)
        capacity.free += extra
        capacity.balance, self._has_news = balance + held, True
        try:
            yield
        finally:
            capacity.free, capacity.balance = (capacity.free - extra).clip(min=0), balance
            self._has_news = True

    def allows(self, job: int, nodes: Indices, may_borrow: bool) -> bool:
        """Whether a job on these nodes keeps off maintenance, and off others' held room."""
        horizons, end = self._current_horizons(), self.capacity.lifetimes.ends.item(job)
        is_held = bool(self._held) and bool(self.wanted[:, nodes].any())
        is_held |= bool(self.capacity.bars and self.capacity.bars.of(job))
        is_held |= any(unused[:, nodes].any() for unused in self._unused.values())
        if horizons:
            is_held |= not set(nodes.tolist()).isdisjoint(horizons.nodes.tolist())
            is_held |= bool((horizons.closing[nodes] <= horizons.window_end(end)).any())
        waiting = self.capacity.queue.jobs[job]
        return not is_held or self.open_to(waiting, may_borrow).suits(job, nodes)

    def open_to(self, job: Job | None = None, may_borrow: bool = False) -> FreeCapacity:
        """A copy of the free capacity, less the room that is held for others than this job.

        With no job, all held room is taken off. With `may_borrow`, idle booked room is left in, for
        a job that can be stopped.
        """
        trial, horizons = self.capacity.copy(), self._current_horizons()
        if not (self._held or self._bookings or horizons):
            return trial
        trial.free -= self.wanted
        for namespace, unused in self._unused.items():
            if not may_borrow and not (job and job.namespace == namespace):
                trial.free -= unused.clip(min=0)
        for held in self._own(job, may_borrow):
            hold = held.hold
            if hold.start <= self._now and hold.cause is not Cause.BOOKING:
                np.add.at(trial.free.T, held.nodes, held.need)
            if horizons:
                is_in_force = (hold.start <= horizons.times) & (horizons.times < _end_of(hold))
                horizons = horizons.taking(-held.need.T, held.nodes, is_in_force)
        np.maximum(trial.free, 0, out=trial.free)
        if horizons:
            trial.horizons = horizons
            trial.free[:, horizons.closing <= self._now] = 0
        self._keep_out(trial, job, is_future=False)
        return trial

    def open_after_stops(self, job: Job, future: FreeCapacity, start: float) -> FreeCapacity:
        """The room in `future` that a job may count on, if it preempts and starts by `start`.

        Another winner's room is taken off in full. A reservation takes only what is free already,
        and none of what new victims would free. With 2 GPUs free and 8 held, that leaves -6 in the
        first case and 0 in the second. A node with maintenance or a booking in the job's way is
        closed.
        """
        trial, kept = future.until(job.end(start)).copy(), np.zeros_like(future.free)
        for hold, nodes, need in (each for its in self._held.values() for each in its):
            if hold.owner != job.key and hold.cause is Cause.RESERVATION:
                np.add.at(kept.T, nodes, need)
            elif hold.owner != job.key:
                np.subtract.at(trial.free.T, nodes, need)
        for namespace, unused in self._unused.items():
            trial.free -= unused.clip(min=0) * (namespace != job.namespace)
        np.maximum(trial.free - kept, trial.free.clip(max=0), out=trial.free)
        if self.has_windows:
            wanted = np.isin(trial.queue.goods, list(job.demand))
            trial.free[np.ix_(wanted, self.barred(job, start))] = -MAX_AMOUNT
        self._keep_out(trial, job, is_future=True)
        return trial

    def open_at(self, job: Job, start: float) -> FreeCapacity:
        """What a job could use if it began at a later time, with reservations aside."""
        trial, queue = self.capacity.copy(), self.capacity.queue
        trial.free += np.minimum(trial.balance, 0)
        changes, before = self._changes(with_reservations=False), trial.free.copy()
        for each in changes:
            each.apply(trial.free, start)
        end = self._window_end(job, start)
        for moment in {h.start for h, _, _ in self._bookings if start < h.start < end}:
            then = before.copy()
            for each in changes:
                each.apply(then, moment)
            np.minimum(trial.free, then, out=trial.free)
        np.maximum(trial.free, 0, out=trial.free)
        if self._has_maintenance:
            closing = queue.node_set.closing(start)
            trial.free[:, (closing < end) | (closing <= start)] = 0
        self._let_marks_end(trial, job, start)
        return trial.until(job.end(start))

    def barred(self, job: Job, start: float) -> Bools:
        """Mark the nodes on which a job would run into maintenance or a booking.

        The job may start at any time from now until `start`.
        """
        end, node_set = self._window_end(job, start), self.capacity.queue.node_set
        closing = node_set.closing(self._now)
        nodes: Bools = (closing < end) | (closing <= self._now)
        for hold, its, _ in self._bookings:
            nodes[its] |= self._now < hold.start < end and not self._is_booked_for(hold, job)
        return nodes

    def moments(self, nodes: Bools) -> Floats:
        """In order, the later times at which room comes free on some of these nodes."""
        where, _, ends = self.capacity.queue.node_set.maintenance
        changes = self._changes(with_reservations=False)
        freed = (c.times[nodes[c.nodes] & (c.amounts > 0).any(axis=0)] for c in changes)
        return np.unique(np.concatenate([ends[nodes[where]], *freed]))

    def window_starts(self, job: Job) -> Floats:
        """In order, the last moments at which a job could begin, and end before each window."""
        starts = self.capacity.queue.node_set.maintenance[1]
        starts = np.unique([*starts, *(each.hold.start for each in self._bookings)])
        return np.asarray(starts - (self._window_end(job, self._now) - self._now))

    def will_have(self, hold: Hold) -> bool:
        """Whether the room of a hold that is yet to begin will be free at its start."""
        horizons, held = self._current_horizons(), self._laid_out(hold)
        assert horizons is not None
        is_its = (horizons.times == hold.start) & np.isin(horizons.nodes, held.nodes)
        return not (horizons.spare[:, is_its] < 0)[held.need.any(axis=0)].any()

    @property
    def knows_ends(self) -> bool:
        """Whether any room will come free at a known time."""
        has_ends = self._started or self.capacity.lifetimes.usage.ending
        return bool(has_ends or self.has_windows)

    @property
    def has_windows(self) -> bool:
        return bool(self._bookings) or self._has_maintenance

    def idle(self) -> Amounts:
        """[good, node]: the free room that jobs' holds keep from everybody."""
        return np.minimum(self.wanted, self.capacity.free)

    @cached_property
    def _has_maintenance(self) -> bool:
        return bool((self.capacity.queue.node_set.maintenance[2] > self._now).any())

    def _window_end(self, job: Job, start: float) -> float:
        end = job.end(start)
        return end if end < math.inf else start + self._drain_ahead

    def _laid_out(self, hold: Hold) -> _Held:
        queue = self.capacity.queue
        pods = [s for s, n in zip(hold.pods, hold.nodes, strict=True) if n in queue.node_set.index]
        need = by_good([shape.demand for shape in pods], queue.goods).T
        return _Held(hold, queue.node_set.positions(hold.nodes), need)

    def _booked_now(self, namespace: str | None) -> Iterator[_Held]:
        begun = (each for each in self._bookings if each.hold.start <= self._now)
        return (each for each in begun if namespace in (None, each.hold.owner))

    def _booked_names(self, namespace: str | None) -> set[str]:
        return {node for each in self._booked_now(namespace) for node in each.hold.nodes}

    def _is_booked_for(self, hold: Hold, job: Job | None) -> bool:
        """Once one booking has begun, a job may run on into its namespace's later ones."""
        return job is not None and hold.owner == job.namespace and hold.owner in self._unused

    def _own(self, job: Job | None, may_borrow: bool) -> Iterator[_Held]:
        yield from self._held.get(job.key, ()) if job else ()
        for held in self._bookings:
            if self._is_booked_for(held.hold, job) or (may_borrow and held.hold.start <= self._now):
                yield held

    def _keep_out(self, trial: FreeCapacity, job: Job | None, is_future: bool) -> None:
        # A reservation's rules yield to those of earlier holds, or two could keep each other out.
        is_later, owner = False, job and job.key
        for hold, nodes, _ in self._with_rules:
            is_later |= hold.owner == owner
            if hold.owner != owner and not (is_later and hold.cause is Cause.RESERVATION):
                trial.keep_out(hold.pods, nodes, is_future and hold.cause is Cause.PREEMPTION)

    def _let_marks_end(self, trial: FreeCapacity, job: Job, moment: float) -> None:
        """Make a job's filters ignore the pods that are gone by then, unless it needs them near."""
        usage, index = trial.lifetimes.usage, trial.counts.topology.index
        rules = (rule for shape in set(job.pods) for rule in shape.pod_rules.filters)
        for mark in {rule.mark for rule in rules if rule.mark.role is not Role.AFFINITY}:
            gone = [
                index[node]
                for node in usage.marks.get(mark, {}).keys() & index.keys()
                for (end, shape), count in usage.ending.get(node, {}).items()
                if self._now < end <= moment and mark in shape.pod_rules.marks
                for _ in range(count)
            ]
            trial.counts.add(mark, np.array(gone, dtype=np.intp), -1)

    def _changes(self, with_reservations: bool) -> tuple[Timeline, Timeline]:
        """The ends of the pods that ran before this round, and all other changes of free room."""
        queue, parts = self.capacity.queue, []
        if self._started:
            pods, nodes, ends = zip(*self._started, strict=True)
            times, need = np.repeat(ends, [*map(len, nodes)]), queue.need[:, np.concatenate(pods)]
            parts.append(Timeline(times, np.concatenate(nodes), need))
        for hold, its, need in (*self._bookings, *(h for hs in self._held.values() for h in hs)):
            if with_reservations or hold.cause is not Cause.RESERVATION:
                parts.append(Timeline.at(hold.start, its, -need.T))
            if hold.cause is Cause.BOOKING:
                parts.append(Timeline.at(hold.end, its, need.T))
        return self.capacity.lifetimes.timeline, Timeline.joined(parts, len(queue.goods))

    def _current_horizons(self) -> Horizons | None:
        if self._has_news:
            self._has_news, self._horizons = False, self._worked_out_horizons()
        return self._horizons

    def _worked_out_horizons(self) -> Horizons | None:
        held = (*self._bookings, *(each for its in self._held.values() for each in its))
        coming = [each for each in held if each.hold.start > self._now]
        if not (coming or self._has_maintenance):
            return None
        rows = {
            (hold.start, node, hold.cause is Cause.BOOKING)
            for hold, nodes, _ in coming
            for node in nodes.tolist()
        }
        times, nodes, is_booking = np.array([*rows], dtype=float).reshape(-1, 3).T
        nodes, capacity = nodes.astype(np.intp), self.capacity
        spare = np.empty((len(capacity.free), len(nodes)), dtype=np.int64)
        changes, turns = self._changes(with_reservations=True), occurrence(nodes)
        for turn in range(turns.max(initial=-1) + 1):  # one horizon of each node at a time
            moments, its = np.full(capacity.free.shape[1], -math.inf), turns == turn
            moments[nodes[its]] = times[its]
            free = capacity.free + np.minimum(capacity.balance, 0)
            for each in changes:
                each.apply(free, moments)
            spare[:, its] = free[:, nodes[its]]
        closing = capacity.queue.node_set.closing(self._now)
        drain_until, moments = self._now + self._drain_ahead, np.union1d(times, closing)
        return Horizons(times, nodes, spare, is_booking > 0, closing, drain_until, moments)


def _end_of(hold: Hold) -> float:
    """A job's hold is taken to last, as the job will."""
    return hold.end if hold.cause is Cause.BOOKING else math.inf
