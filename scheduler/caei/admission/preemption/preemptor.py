"""Which jobs preempt in a round, and the room that is held for those that have."""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from caei.admission.builder import DecisionBuilder
from caei.admission.model.jobs import Job
from caei.admission.model.preemption import TERMINATION_MARGIN_SECONDS, Preemption
from caei.admission.model.reservations import Nomination, ReservationState
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.fit import fitting, fitting_when_empty
from caei.admission.placement.gangs import find
from caei.admission.placement.plans import Assignments
from caei.admission.preemption.rules import Rules
from caei.admission.preemption.victims import Plan, plan_for, plan_within_limit
from caei.admission.reservations import usable_sets
from caei.market.numeric.arrays import Amounts, Bools, Indices, grouped, ordered_by

_MAX_HOLD_SECONDS = 3600.0
# The work limits of a round. A job whose search failed tries again after a tenth of its wait.
_MAX_MISSES, _MAX_WINNERS = 8, 64
_LEAST_PAUSE_SECONDS, _MAX_PAUSE_SECONDS = 1.0, 600.0


class _Gathered(NamedTuple):
    """The room that one reservation has gathered."""

    nodes: Indices
    room: Amounts  # [good, node]

    def withhold(self, capacity: FreeCapacity) -> None:
        free = capacity.free.take(self.nodes, axis=1)
        capacity.free[:, self.nodes] = free - np.minimum(self.room, np.maximum(free, 0))


class Preemptor:
    """Plans on the room as it will be: terminating jobs gone, and nominated ones started."""

    def __init__(self, builder: DecisionBuilder, snapshot: Snapshot, policy: Policy) -> None:
        self.preemptions: list[Preemption] = []
        self._builder, self._snapshot, self._policy = builder, snapshot, policy
        self._queue, self._before = builder.queue, snapshot.reservation_state
        self._held: dict[int, tuple[Indices, Nomination]] = {}  # by job
        self._next_search = dict(self._before.next_search)
        for each in snapshot.usage.terminating.values():
            if each.stopped_for and (each.gone_by or 0) <= snapshot.now:
                self._next_search[each.stopped_for] = math.inf
        self._buyers: list[Indices] = []
        self._misses, self._has_skipped = 0, False

    def place_nominated(self, capacity: FreeCapacity, capped: Bools) -> Assignments:
        """Assign the jobs whose victims are gone. The others' room leaves the supply."""
        assignments: Assignments = {}
        if not (nominations := self._before.nominations):
            return assignments
        queue, future = self._queue, self._future()
        for job in queue.jobs.has(nominations).nonzero()[0].tolist():
            nomination = nominations[key := queue.jobs[job].key]
            pods = queue.pods(queue.kind_of[job])
            usable = usable_sets(capacity, job, [nomination.nodes])
            is_overdue = self._snapshot.now >= nomination.deadline
            if usable and not capped[job] and capacity.holds(pods, usable[0]):
                assignments[job] = usable[0]
                capacity.take(pods, usable[0])
            elif usable and not is_overdue and future.holds(pods, usable[0]):
                self._held[job] = usable[0], nomination
                capacity.reserve(pods, usable[0])
            else:
                if is_overdue or not nomination.is_restored:
                    self._next_search[key] = math.inf
                continue
            future.take(pods, usable[0])
        return assignments

    def preempt(self, capacity: FreeCapacity, jobs: Indices) -> None:
        """Let these jobs preempt, each tenant's in line until one cannot, the poorest first."""
        if not (self._policy.preemption and len(jobs) and self._snapshot.usage.running):
            return
        # A tenant that can buy free room does that first, and preempts in the next round.
        tenant_of = self._queue.jobs.column("tenant")[jobs]
        can_buy = np.bincount(tenant_of, fitting(capacity, jobs))[tenant_of] > 0
        self._buyers.append(jobs[can_buy])
        if not (lines := self._lines(jobs[~can_buy])):
            return
        queue, rules = self._queue, self._rules()
        future, reserved = self._future(), self._reserved(jobs)

        def turn(line: Iterator[int], job: int) -> tuple[float, int, Iterator[int]]:
            is_by_share = self._policy.incomes == "tenant"
            return is_by_share * rules.share_with(queue.jobs[job]), job, line

        turns = sorted(turn(*each) for each in lines)
        for _ in range(_MAX_WINNERS + _MAX_MISSES):
            if not turns or self._misses >= _MAX_MISSES:
                break
            _, job, line = heapq.heappop(turns)
            if self._try(job, capacity, future, rules, reserved) and (job := next(line, -1)) >= 0:
                heapq.heappush(turns, turn(line, job))
        self._has_skipped |= bool(turns)

    def preempt_within_namespaces(self, jobs: Indices) -> None:
        """Let jobs that lack headroom stop lower priorities of their namespace, and no others."""
        if not (self._policy.preemption and len(jobs) and self._snapshot.usage.running):
            return
        queue, rules, future = self._queue, self._rules(), self._future()
        for room in self._reserved(jobs).values():
            room.withhold(future)
        for line, first in self._lines(jobs, "namespace"):
            for job in itertools.chain([first], line):
                waiting, kind = queue.jobs[job], int(queue.kind_of[job])
                if not rules.excess(waiting):  # it is coming free anyway, or kept for a job ahead
                    break
                if self._misses >= _MAX_MISSES or len(self.preemptions) >= _MAX_WINNERS:
                    self._has_skipped = True
                    return
                if (plan := plan_within_limit(future, rules, waiting, kind)) is None:
                    self._miss(waiting)
                    break
                self._win(job, plan, future, rules)

    def state(self) -> ReservationState:
        """What the next round is to know."""
        if not (self._policy.preemption or self._held):
            return ReservationState()
        queue, waiting, now = self._queue, self._builder.waiting, self._snapshot.now
        held = {queue.jobs[job].key: each for job, (_, each) in self._held.items() if waiting[job]}
        known = queue.jobs.take((queue.jobs.has(self._next_search) & waiting).nonzero()[0])
        pauses = {job.key: at for job in known if (at := self._next_search[job.key]) > now}
        moments = [*pauses.values(), *(each.deadline for each in held.values())]
        if self._has_skipped or any(self._lines(each[waiting[each]]) for each in self._buyers):
            moments.append(now + _LEAST_PAUSE_SECONDS)
        review_at = min(moments, default=math.inf)
        return ReservationState(review_at=review_at, nominations=held, next_search=pauses)

    def _lines(self, jobs: Indices, owner: str = "tenant") -> list[tuple[Iterator[int], int]]:
        """Each owner's jobs that may search now, by priority and age, and the first of them."""
        if not len(jobs):
            return []
        queue, owner_of = self._queue, self._queue.jobs.column(owner)
        jobs = jobs[fitting_when_empty(queue, jobs)]
        order = jobs[ordered_by(owner_of[jobs], -queue.priority[jobs])]
        lines = map(self._ready, grouped(order, owner_of))
        return [(line, job) for line in lines if (job := next(line, -1)) >= 0]

    def _ready(self, line: Indices) -> Iterator[int]:
        """Those of a line that may search now. One that has to pause holds up the rest."""
        for job in map(int, line):
            waiting = self._queue.jobs[job]
            at = self._next_search.get(waiting.key, -math.inf)
            if waiting.may_preempt and at < math.inf and job not in self._held:
                if at > self._snapshot.now:
                    return
                yield job

    def _try(
        self,
        job: int,
        capacity: FreeCapacity,
        future: FreeCapacity,
        rules: Rules,
        reserved: dict[int, _Gathered],
    ) -> bool:
        queue = self._queue
        waiting, kind, trial = queue.jobs[job], int(queue.kind_of[job]), future.copy()
        for holder, room in reserved.items():
            if holder != job:
                room.withhold(trial)
        # If the room is coming free anyway, the market sells it.
        if (nodes := find(trial, kind)) is not None:
            rules.expect_start(waiting)
            future.take(queue.pods(kind), nodes)
        elif plan := plan_for(trial, rules, waiting, kind, rules.offers(waiting)):
            self._win(job, plan, future, rules)
            capacity.reserve(queue.pods(kind), plan.nodes)
            reserved.pop(job, None)
        else:
            self._miss(waiting)
            return False
        return True

    def _miss(self, waiting: Job) -> None:
        now = self._snapshot.now
        pause = max(_LEAST_PAUSE_SECONDS, (now - waiting.created) / 10)
        self._next_search[waiting.key] = now + min(pause, _MAX_PAUSE_SECONDS)
        self._misses += 1

    def _win(self, job: int, plan: Plan, future: FreeCapacity, rules: Rules) -> None:
        waiting, pods = self._queue.jobs[job], self._queue.pods(self._queue.kind_of[job])
        for victim in plan.victims:
            future.vacate(victim)
            rules.count_stop(victim)
        order = future.binding_order(pods, plan.nodes)
        self._nominate(job, waiting, plan, rules, tuple(order or ()))
        rules.count_start(waiting)
        future.take(pods, plan.nodes)

    def _nominate(
        self, job: int, waiting: Job, plan: Plan, rules: Rules, order: tuple[int, ...]
    ) -> None:
        now, names = self._snapshot.now, self._queue.node_set.names(plan.nodes)
        ends = [now + each.grace + TERMINATION_MARGIN_SECONDS for each in plan.victims]
        others = [*self._snapshot.usage.terminating.values()]
        ends += [each.gone_by or 0 for each in others if not set(names).isdisjoint(each.nodes)]
        ends += [each.deadline for _, each in self._held.values() if set(names) & set(each.nodes)]
        deadline = min(max(ends), now + _MAX_HOLD_SECONDS)
        victims = tuple(rules.victim(waiting, each) for each in plan.victims)
        turn = len(self._builder.admissions)
        self.preemptions.append(
            Preemption(waiting, names, victims, plan.budget, deadline, turn, order)
        )
        self._held[job] = plan.nodes, Nomination(names, deadline)

    def _rules(self) -> Rules:
        queue = self._queue
        numbers = np.bincount(queue.jobs.column("tenant")).nonzero()[0].tolist()
        rules = Rules(
            self._snapshot, self._policy, (queue.catalog.tenants.values[n] for n in numbers)
        )
        for each in self._builder.admissions:
            rules.count_start(each.job)
        for job in filter(self._builder.waiting.__getitem__, self._held):
            rules.count_start(queue.jobs[job])
        for victim in (victim for each in self.preemptions for victim in each.victims):
            rules.count_stop(victim.job)
        return rules

    def _future(self) -> FreeCapacity:
        future, queue = self._builder.capacity_left(), self._queue
        future.free += np.minimum(future.balance, 0)
        if releasing := self._snapshot.usage.releasing:
            future.free += queue.node_set.table(releasing, queue.goods)
        for each in self._snapshot.usage.terminating.values():
            if (each.gone_by or 0) > self._snapshot.now:
                future.vacate(each)
        for victim in (victim for each in self.preemptions for victim in each.victims):
            future.vacate(victim.job)
        for job, (nodes, _) in self._held.items():
            if self._builder.waiting[job]:
                future.take(queue.pods(queue.kind_of[job]), nodes)
        return future

    def _reserved(self, rivals: Indices) -> dict[int, _Gathered]:
        """By holder: the room that its reservation has gathered. A higher priority may take it."""
        queue, reservations = self._queue, self._before.reservations
        holders = queue.jobs.has(reservations) & self._builder.waiting
        holders &= queue.priority >= queue.priority[rivals].min()
        gathered, left = {}, self._builder.capacity_left()
        for job in holders.nonzero()[0].tolist():
            pods = queue.pods(queue.kind_of[job])
            if sets := usable_sets(left, job, reservations[queue.jobs[job].key].sets):
                nodes, places = np.unique(np.concatenate(sets), return_inverse=True)
                wanted = np.zeros((len(queue.goods), len(nodes)), dtype=np.int64)
                np.add.at(wanted.T, places, queue.need.T[np.tile(pods, len(sets))])
                gathered[job] = _Gathered(nodes, np.minimum(wanted, left.free[:, nodes]))
        return gathered
