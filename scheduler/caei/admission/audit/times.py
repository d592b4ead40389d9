"""Checking that admitted jobs keep off maintenance and bookings, and delay no reservation."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from caei.admission.decision import Decision
from caei.admission.model.holds import Cause, Hold
from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS, Admission, Hand, Job, Shape
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.queue.table import JobTable

_Piece = tuple[Hold, Shape]


class Calendar:
    """What is planned for each node, as admissions are added."""

    def __init__(self, snapshot: Snapshot, policy: Policy, decision: Decision) -> None:
        self._snapshot, self._policy, self._now = snapshot, policy, snapshot.now
        self._nodes = snapshot.node_set.nodes, snapshot.node_set.index
        bookings = [each.hold for each in decision.memory.bookings if each.hold]
        self._booked_now = {hold.owner for hold in bookings if hold.start <= self._now}
        self._winners = {h.owner for h in snapshot.memory.holds if h.cause is Cause.PREEMPTION}
        self._holders = self._still_reserved(decision)
        self._pieces = defaultdict[str, list[_Piece]](list)
        for hold in (*bookings, *self._holders):
            pods = self._holders[hold].pods if hold in self._holders else hold.pods
            for shape, node in zip(pods, hold.nodes, strict=True):
                self._pieces[node].append((hold, shape))
        self._added = defaultdict[str, list[tuple[Job, Shape]]](list)

    def fault(self, admission: Admission) -> str:
        """Why an admission breaks a plan, in words; nothing if it breaks none."""
        job, (nodes, index) = admission.job, self._nodes
        end = job.end(self._now)
        window_end = end if end < math.inf else self._now + self._policy.drain_ahead
        for name in dict.fromkeys(admission.nodes):
            for window in nodes[index[name]].maintenance if name in index else ():
                if self._now < window.end and (
                    window.start <= self._now or window.start < window_end
                ):
                    return f"runs into the maintenance of {name}"
            if name in self._pieces:
                pods = [s for s, its in zip(job.pods, admission.nodes, strict=False) if its == name]
                if fault := next(self._faults_on(name, job, pods, window_end), ""):
                    return fault
        return ""

    def add(self, admission: Admission) -> None:
        for shape, name in zip(admission.job.pods, admission.nodes, strict=True):
            if name in self._pieces:
                self._added[name].append((admission.job, shape))

    def _faults_on(
        self, name: str, job: Job, pods: list[Shape], window_end: float
    ) -> Iterator[str]:
        now, need = self._now, sum((Counter(shape.demand) for shape in pods), Counter[str]())
        pieces = [(hold, shape) for hold, shape in self._pieces[name] if self._binds(hold, job)]
        if begun := [(hold, shape) for hold, shape in pieces if hold.start <= now]:
            left = self._left(name, now, job)
            for namespace in {hold.owner for hold, _ in begun}:
                booked = sum(
                    (Counter(s.demand) for h, s in begun if h.owner == namespace), Counter()
                )
                left.subtract(booked - self._held_by(namespace, name))
            if any(amount > left[good] for good, amount in need.items()):
                yield f"takes booked room on {name}"
        for hold in {hold for hold, _ in pieces if hold.start > now}:
            is_booking = hold.cause is Cause.BOOKING
            if hold.start < (window_end if is_booking else job.end(now)):
                left = self._left(name, hold.start, job)
                for other, shape in pieces:
                    is_over = other.cause is Cause.BOOKING and other.end <= hold.start
                    if now < other.start <= hold.start and not is_over:
                        left.subtract(shape.demand)
                if any(amount > left[good] for good, amount in need.items()):
                    yield f"runs into a booking on {name}" if is_booking else f"delays {hold.owner}"

    def _binds(self, hold: Hold, job: Job) -> bool:
        has_booking = job.namespace in self._booked_now
        if hold.cause is Cause.BOOKING:
            may_borrow = self._policy.preemption and job.is_preemptible and hold.start <= self._now
            return not (may_borrow or (has_booking and hold.owner == job.namespace))
        holder = self._holders[hold]
        is_above = self._policy.incomes == "job" and job.priority > holder.priority
        return not (
            has_booking
            or job.key in self._winners
            or job.resumes
            or job.tenant in self._snapshot.guarantees
            or job.bumped_by is Hand.ADMIN
            or (is_above and not holder.resumes)
        )

    def _left(self, name: str, moment: float, taker: Job) -> Counter[str]:
        """A node's room for a job at some moment, if no hold had any."""
        usage, (nodes, index) = self._snapshot.usage, self._nodes
        left = Counter(nodes[index[name]].allocatable)
        left.subtract(usage.used.get(name, {}))
        left.update(usage.fillers.get(name, {}) if taker.may_evict else {})
        for (end, shape), count in usage.ending.get(name, {}).items():
            if self._now < moment and self._now - TERMINATION_MARGIN_SECONDS < end <= moment:
                left.update({good: amount * count for good, amount in shape.demand.items()})
        for job, shape in self._added[name]:
            if moment == self._now or job.end(self._now) > moment:
                left.subtract(shape.demand)
        return left

    def _held_by(self, namespace: str, name: str) -> Counter[str]:
        held = Counter[str]()
        for running in self._snapshot.usage.running.get(name, {}).values():
            for shape, node in zip(running.pods, running.nodes, strict=True):
                held.update(shape.demand if (running.namespace, node) == (namespace, name) else {})
        for job, shape in self._added[name]:
            held.update(shape.demand if job.namespace == namespace else {})
        return held

    def _still_reserved(self, decision: Decision) -> dict[Hold, Job]:
        """The last round's reservations with a start time, whose jobs and nodes still suit them."""
        snapshot, (nodes, index) = self._snapshot, self._nodes
        owners = {each.owner for each in decision.memory.holds if each.cause is Cause.RESERVATION}
        holds = [
            hold
            for hold in snapshot.memory.holds
            if hold.cause is Cause.RESERVATION and hold.start > self._now and hold.owner in owners
        ]
        jobs = {job.key: job for job in JobTable.of(snapshot.jobs).only({h.owner for h in holds})}
        return {
            hold: job
            for hold in holds
            if len((job := jobs[hold.owner]).pods) == len(hold.nodes)
            and all(
                name in index and nodes[index[name]].suits(shape.constraints)
                for shape, name in zip(job.pods, hold.nodes, strict=True)
            )
        }
