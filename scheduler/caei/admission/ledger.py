"""The state of one round: which jobs have started, which are set aside, and what room is held."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import repeat

import numpy as np
from msgspec.structs import replace

from caei.admission.decision import Fault, MarketResult
from caei.admission.holdings import Holdings
from caei.admission.model.guarantees import Guarantee
from caei.admission.model.holds import Cause, Hold
from caei.admission.model.jobs import Admission, Job, Via
from caei.admission.model.memory import Memory
from caei.admission.model.preemption import Preemption
from caei.admission.model.ration import Ration
from caei.admission.model.scopes import WHOLE
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.usage import add_usage
from caei.admission.model.waits import Reason, Wait, at_limit
from caei.admission.model.windows import Booked
from caei.admission.placement.bars import Bars
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.fit import fitting
from caei.admission.placement.plans import Assignments
from caei.admission.queue.queue import Queue
from caei.admission.room import Room
from caei.admission.shares import Shares
from caei.market.numeric.arrays import Bools, Floats, Indices

# The searches for victims that may fail in a round, and those that may succeed.
_MAX_MISSES, _MAX_WINNERS = 8, 64


class HeldRoomError(Exception):
    """A lane gave a job room that is not free for it, which is a bug."""


class Ledger:
    """The state that a round's steps share. A job is admitted only through `commit`.

    A job is its index in `queue.jobs`. If a step raises, the jobs that it had committed still
    start.
    """

    def __init__(self, snapshot: Snapshot, policy: Policy) -> None:
        self.snapshot, self.policy, self.now = snapshot, policy, snapshot.now
        self.shares = Shares.of(snapshot, policy)
        cache, fair_share = snapshot.memory.cache, self.shares.fair_share
        self.queue = queue = Queue(snapshot.jobs, snapshot.node_set, cache, fair_share)
        capacity = FreeCapacity(queue, snapshot.usage, snapshot.now, "used")
        self.bars = capacity.bars = Bars(len(queue.jobs), len(snapshot.node_set.nodes))
        self.room = Room(capacity, snapshot.now, policy.drain_ahead)
        self.by_namespace = dict(snapshot.usage.by_namespace)

        self.holdings = Holdings(snapshot)
        self.assignments: Assignments = {}
        self.admissions: list[Admission] = []  # in the order in which they took room
        self.markets: list[MarketResult] = []
        self.preemptions: list[Preemption] = []
        self.bookings: list[Booked] = []
        self.faults: list[Fault] = []
        self.holders: dict[int, Job] = {}
        # The jobs that go first, in order, each with its guarantee; None for an admin's bump.
        self.owed: dict[int, Guarantee | None] = {}
        self.next_search = dict(snapshot.memory.next_search)
        self.no_victims = dict(snapshot.memory.no_victims)
        self.misses, self.wins = Ration(_MAX_MISSES, fair_share), Ration(_MAX_WINNERS, fair_share)
        allowance = snapshot.memory.allowance
        self.allowance = allowance and allowance.at(self.now, snapshot.node_set)
        self.starts_left, self.review_at = snapshot.max_starts, math.inf

        self.waiting = np.ones(len(queue.jobs), dtype=bool)
        self.in_play = self.waiting.copy()  # waiting, and not set aside
        self.priced_out = ~self.waiting
        self.aside: list[tuple[Indices, Wait]] = []
        self._fits = np.zeros(len(queue.jobs), np.int8)  # by job: 1, -1, or 0 if unknown

        self._earlier: dict[Cause, dict[int, list[Hold]]] = {cause: {} for cause in Cause}
        positions = queue.jobs.positions({hold.owner for hold in snapshot.memory.holds})
        known = (hold for hold in snapshot.memory.holds if hold.owner in positions)
        for hold in sorted(known, key=lambda hold: positions[hold.owner]):
            self._earlier[hold.cause].setdefault(positions[hold.owner], []).append(hold)
        for hold in snapshot.holds:
            if self.is_past(hold.start) and not self.is_past(hold.end):
                self.room.hold(hold)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Run one step of the round. If it raises, record a fault and let the round go on."""
        try:
            yield
        except Exception as error:
            self.faults.append(Fault(name, error))

    def review_by(self, moment: float) -> None:
        """Ask for another round by then, even if nothing changes."""
        self.review_at = min(self.review_at, moment)

    def is_past(self, moment: float) -> bool:
        """Whether a moment has come. If it has not, this also asks for a round at that moment."""
        if moment > self.now:
            self.review_by(moment)
        return moment <= self.now

    @cached_property
    def drained(self) -> FreeCapacity:
        """The capacity once every pod that ends by itself has ended."""
        return FreeCapacity(self.queue, self.snapshot.usage.drained(), name="permanent")

    @cached_property
    def waited(self) -> Floats:
        """[job]: the seconds that it has waited, not counting its time on hold."""
        return self.now - self.queue.jobs.waits_since

    def fitting(self, jobs: Indices) -> Bools:
        """Mark the jobs that could start now, each taken alone, on room that is not held."""
        if len(unknown := jobs[self._fits[jobs] == 0]):
            self._fits[unknown] = np.where(fitting(self.room.open_to(), unknown), 1, -1)
        return np.asarray(self._fits[jobs] > 0)

    def earlier_holds(self, cause: Cause, among: Indices | None = None) -> dict[int, list[Hold]]:
        """The holds that the last round made for this cause, by job, the oldest job first."""
        if not (found := self._earlier[cause]) or among is None:
            return found
        jobs = np.array(list(found))
        return {job: found[job] for job in jobs[np.isin(jobs, among, kind="table")].tolist()}

    def holding(self, cause: Cause) -> list[int]:
        """The jobs for which room is held now."""
        holds_of = self.room.holds_of
        return [job for job, each in self.holders.items() if holds_of(each.key)[0].cause is cause]

    def line_of(self, namespace: str, jobs: Indices) -> Indices:
        """The given jobs that are in one namespace, in their tenant's order."""
        queue = self.queue
        jobs = jobs[
            np.isin(
                queue.jobs.column("namespace")[jobs], queue.catalog.namespaces.known([namespace])
            )
        ]
        return self.in_line(jobs)

    def in_line(self, jobs: Indices) -> Indices:
        """The jobs sorted so that each tenant's are in its own order. Give them oldest first."""
        queue = self.queue
        return jobs[self.shares.precedence(queue.jobs.take(jobs), queue.sizes[queue.kind_of[jobs]])]

    def area_of(self, job: int) -> Bools:
        """Mark the nodes on which room may be reserved for a job."""
        scope = guarantee.scope if (guarantee := self.owed.get(job)) else WHOLE
        return self.queue.node_set.within(scope) & self.bars.open_to(job)

    def booked_goods(self, namespace: str) -> list[str]:
        """The goods that a namespace has booked for now."""
        held = (each.booking for each in self.bookings if each.hold and each.hold.start <= self.now)
        return sorted({g for each in held if each.namespace == namespace for g, _ in each.amounts})

    def nodes_of(self, job: int, names: tuple[str, ...]) -> Indices | None:
        """The nodes that were planned for a job, if they are all still open and suit its pods."""
        queue, nodes = self.queue, self.queue.node_set.positions(names)
        numbers = queue.constraints_of[queue.pods(queue.kind_of[job])].tolist()
        if not len(nodes) == len(names) == len(numbers):
            return None
        pairs = zip(numbers, nodes.tolist(), strict=True)
        return nodes if all(queue.eligible[number][node] for number, node in pairs) else None

    def set_aside(self, jobs: Indices, wait: Wait) -> None:
        """Have some jobs sit the round out."""
        if len(jobs):
            self.aside.append((jobs, wait))
            self.in_play[jobs] = False

    def aside_for(self, *reasons: Reason) -> Bools:
        """Mark the jobs that were set aside for one of these reasons."""
        found = np.zeros_like(self.waiting)
        for jobs in (jobs for jobs, wait in self.aside if wait.reason in reasons):
            found[jobs] = True
        return found

    def hold(self, job: int, hold: Hold) -> None:
        """Keep room for a waiting job. The job counts towards its tenant's share meanwhile."""
        waiting = self.queue.jobs[job]
        self.room.hold(hold if hold.pods is waiting.pods else replace(hold, pods=waiting.pods))
        self._fits[:] = 0
        if job not in self.holders:
            self.holders[job] = waiting
            self.shares.charge(waiting)

    def release(self, job: int) -> None:
        """End a job's holds, if it has any."""
        if waiting := self.holders.pop(job, None):
            self.room.release(waiting.key)
            self.shares.charge(waiting, -1)
            self._fits[:] = 0

    def commit(
        self,
        assignments: Assignments,
        vias: Iterable[Via] = repeat(Via.RESERVATION),
        costs: Iterable[float] = repeat(0.0),
    ) -> None:
        """Admit jobs in order, but none past its namespace's limit or on room held for another."""
        queue, room = self.queue, self.room
        for (job, nodes), via, cost in zip(assignments.items(), vias, costs, strict=False):
            waiting = queue.jobs[job]
            if waiting.namespace in self.snapshot.limits and self.snapshot.excess(
                waiting, self.by_namespace
            ):
                self.set_aside(np.array([job]), at_limit(self.snapshot.limits[waiting.namespace]))
            elif not room.allows(job, nodes, self.policy.preemption and waiting.is_preemptible):
                error = HeldRoomError(f"{waiting.key} is given room that is held for another")
                self.faults.append(Fault("commit", error, waiting.key))
            else:
                self.release(job)
                room.take(job, nodes)
                self.shares.charge(waiting)
                add_usage(self.by_namespace, waiting.namespace, waiting.charge)
                self.holdings.count_start(waiting, names := queue.node_set.names(nodes))
                self.admissions.append(Admission(waiting, names, cost, via))
                self.assignments[job], self.starts_left = nodes, self.starts_left - len(nodes)
                self.waiting[job] = self.in_play[job] = False
        if assignments:
            self._fits[:] = 0

    def memory(self) -> Memory:
        """The state that the next round starts from."""
        holds = (hold for job in self.holders.values() for hold in self.room.holds_of(job.key))
        positions = self.queue.jobs.positions(self.next_search)
        waiting = (key for key, job in positions.items() if self.waiting[job])
        pauses = {key: at for key in waiting if not self.is_past(at := self.next_search[key])}
        cache, bookings = self.snapshot.memory.cache, tuple(self.bookings)
        causes = {key: self.no_victims[key] for key in pauses if key in self.no_victims}
        return Memory(
            tuple(holds), self.allowance, pauses, {}, self.review_at, cache, bookings, causes
        )
