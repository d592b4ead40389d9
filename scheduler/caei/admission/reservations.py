"""Draining nodes for jobs that others keep passing, as far as the idle allowance goes."""

import math
from collections import defaultdict

import numpy as np
from msgspec.structs import replace

from caei.admission.ledger import Ledger
from caei.admission.model.allowance import Allowance
from caei.admission.model.holds import Cause, Hold
from caei.admission.model.jobs import Job
from caei.admission.model.usage import dominant_share
from caei.admission.placement.choose import closest_to
from caei.admission.placement.fit import fitting, useful_nodes
from caei.admission.placement.gangs import find
from caei.admission.shares import Shares
from caei.market.numeric.arrays import Bools, Indices, occurrence, ordered_by

# Before a job gets a reservation it waits this part of the age of the typical node's oldest job,
# which is the guess at how long a drain takes. With less, wide jobs start sooner and others later.
_PATIENCE = 0.4
# The part of its nodes' time that the drain is likely to idle may be this part of its wait. With
# more, the widest jobs start sooner, and one of them can bring a small cluster to a halt.
_IDLE_PART = 0.1
_NEGLIGIBLE_DRAIN_SECONDS = 900.0
# Its nodes are reviewed after this part of its wait. Sooner escapes a job that never ends sooner.
_TERM_PART, _LEAST_TERM_SECONDS = 0.25, 3600.0
# A drain is given up at this debt, or at `_IDLE_PART` of its job's wait if that is more. With less,
# more drains are in vain. With more, one job that runs for weeks idles a small cluster for longer.
_MAX_DEBT_SECONDS = 6 * 3600.0
_MAX_TRIES = 8  # at new reservations, in one round


def start_reserved(ledger: Ledger, jobs: Indices) -> None:
    """Hold the reserved room again, and start each holder that fits, there or anywhere else."""
    queue, places = ledger.queue, defaultdict[int, list[Indices]](list)
    for job, holds in ledger.earlier_holds(Cause.RESERVATION, jobs).items():
        for hold in holds:
            nodes = ledger.nodes_of(job, hold)
            if nodes is not None and ledger.drained.holds(queue.pods(queue.kind_of[job]), nodes):
                is_restored = hold.end == math.inf
                ledger.hold(job, replace(hold, end=_end(ledger, job)) if is_restored else hold)
                places[job].append(nodes)
    holders = np.array(list(places), dtype=np.intp)
    for job in holders[fitting(ledger.room.capacity, holders)].tolist():
        if ledger.starts_left > 0:
            kind, trial = queue.kind_of[job], ledger.room.open_to(queue.jobs[job].key)
            nodes = next((its for its in places[job] if trial.holds(queue.pods(kind), its)), None)
            nodes = find(trial, kind) if nodes is None else nodes
            ledger.commit({} if nodes is None else {job: nodes})


def reserve(ledger: Ledger) -> None:
    """Carry the reservations on, and make more for the jobs that were overtaken, in rank order."""
    queue, is_open = ledger.queue, ledger.in_play.copy()
    is_open[ledger.holding(Cause.PREEMPTION)] = False
    before = ledger.earlier_holds(Cause.RESERVATION, np.flatnonzero(is_open))
    is_holder = np.zeros_like(is_open)
    is_holder[list(before)] = True
    is_new = (_due(ledger, is_open & ~is_holder) | queue.resumes) & is_open & ~is_holder
    if len(new := np.flatnonzero(is_new)):
        is_new[new] = fitting(ledger.drained, new)
    if not len(jobs := np.flatnonzero(is_new | is_holder)):
        return
    jobs = _in_rank_order(ledger, jobs, is_new[jobs])
    is_tried = occurrence(queue.kind_of[jobs]) < _MAX_TRIES
    planner = _Planner(ledger)
    for job in jobs[is_holder[jobs] | (is_tried & (is_tried.cumsum() <= _MAX_TRIES**2))].tolist():
        if job not in before:
            planner.grant(job)
        elif _has_cost_too_much(ledger, job):
            ledger.release(job)
            ledger.review_at = ledger.now  # its room is to be sold
        elif not planner.keep(job):
            planner.move(job, before[job][0].start)


def charge_allowance(ledger: Ledger) -> None:
    """From now on, charge for the reserved room that a waiting job could have used."""
    queue, room, holders = ledger.queue, ledger.room, ledger.holding(Cause.RESERVATION)
    if not holders or ledger.starts_left <= 0 or not (idle := room.idle()).any():
        return
    is_other = ledger.in_play.copy()
    is_other[holders] = False
    others = np.flatnonzero(is_other)
    if not len(others := others[fitting(room.capacity, others)]):
        return
    idle = idle * useful_nodes(room.capacity, others)
    wanted = np.bincount(queue.kind_of[others], minlength=len(queue.demands)) @ (
        1.0 * queue.demands
    )
    by_constraints = defaultdict[int, set[str]](set)
    for job in holders:
        number = queue.constraints_of[queue.shape_of[queue.kind_of[job]]]
        by_constraints[number].update(*(h.nodes for h in room.holds_of(queue.jobs[job].key)))
    allowance = ledger.allowance or Allowance.full(queue.node_set, ledger.now)
    for number, names in by_constraints.items():
        amounts = np.minimum(idle[:, queue.node_set.positions(names)].sum(axis=1), wanted)
        pool = queue.node_set.pool_total(queue.constraints[number])
        part = dominant_share(dict(zip(queue.goods, amounts.tolist(), strict=True)), pool)
        allowance = allowance.charging(queue.eligible[number], min(part, 1.0))
    ledger.allowance = allowance
    ledger.is_past(ledger.now + _LEAST_TERM_SECONDS)  # the debt grows though nothing else happens


def _due(ledger: Ledger, is_open: Bools) -> Bools:
    """Mark the jobs that have just been overtaken, have waited enough, and have allowance left."""
    queue, policy, is_due = ledger.queue, ledger.policy, np.zeros_like(is_open)
    if not ledger.assignments or ledger.starts_left <= 0:
        return is_due
    drain = ledger.room.capacity.lifetimes.typical - _NEGLIGIBLE_DRAIN_SECONDS
    patience = max(policy.reserve_after, min(_PATIENCE * drain, policy.reserve_within))
    old = queue.jobs.created_by(ledger.now - patience)
    # A job that was only outbid will get a head start, which keeps no room idle.
    has_hope = ledger.priced_out[:old].copy()
    has_hope[: queue.jobs.created_by(ledger.now - policy.reserve_within)] = False
    jobs = np.flatnonzero(is_open[:old] & ~has_hope)
    if len(jobs) and (allowance := ledger.allowance):
        is_overdrawn = np.array([allowance.debt(nodes) > 0 for nodes in queue.eligible])
        jobs = jobs[~is_overdrawn[queue.constraints_of[queue.shape_of[queue.kind_of[jobs]]]]]
    if len(jobs):
        is_due[jobs] = _overtaken(ledger, jobs)
    return is_due


def _has_cost_too_much(ledger: Ledger, job: int) -> bool:
    """Whether to give a reservation up. The bound grows with the wait, so no job starves."""
    queue, waiting = ledger.queue, ledger.queue.jobs[job]
    if waiting.resumes or not ledger.allowance:
        return False
    debt = ledger.allowance.debt(queue.node_set.eligible(waiting.pods[0].constraints))
    return debt > max(_MAX_DEBT_SECONDS, _IDLE_PART * (ledger.now - waiting.created))


def _in_rank_order(ledger: Ledger, jobs: Indices, is_new: Bools) -> Indices:
    queue, kinds = ledger.queue, ledger.queue.kind_of[jobs]
    shares = Shares.of(ledger.snapshot, ledger.policy)  # as the round began
    is_late = jobs < queue.jobs.created_by(ledger.now - ledger.policy.reserve_within)
    order = ordered_by(
        ~queue.resumes[jobs],  # 1. The rest of a gang, whose other pods sit idle.
        -queue.priority[jobs],  # 2. A higher priority, which alone takes nodes from a holder.
        is_new,  # 3. A holder: a reservation that moves starves its job.
        ~(queue.is_wide[kinds] | is_late),  # 4. A job that room is unlikely to suit by chance.
        shares.standing(queue.jobs.take(jobs), queue.sizes[kinds]),  # 5. The poorer, the older.
    )
    return jobs[order]


def _overtaken(ledger: Ledger, jobs: Indices) -> Bools:
    """Mark the jobs on whose eligible nodes one of lower rank has just started."""
    queue, started = ledger.queue, np.array(list(ledger.assignments), dtype=np.intp)
    everyone = np.sort(np.concatenate([jobs, started]))
    shares = Shares.of(ledger.snapshot, ledger.policy)
    standing = shares.standing(queue.jobs.take(everyone), np.zeros(len(everyone)))
    rank = np.empty(len(queue.jobs), dtype=np.intp)
    rank[everyone[ordered_by(-queue.priority[everyone], standing)]] = np.arange(len(everyone))
    nodes = np.concatenate([*ledger.assignments.values()])
    ranks = rank[started].repeat(queue.pod_counts[queue.kind_of[started]])
    lowest = np.array([ranks[mask[nodes]].max(initial=-1) for mask in queue.eligible])
    return np.asarray(rank[jobs] < queue.any_pod(lowest[queue.constraints_of])[queue.kind_of[jobs]])


def _rank(job: Job) -> tuple[bool, int]:
    return job.resumes, job.priority


def _end(ledger: Ledger, job: int) -> float:
    waited = ledger.now - ledger.queue.jobs[job].created
    return ledger.now + max(_LEAST_TERM_SECONDS, _TERM_PART * waited)


class _Planner:
    """Gives each node to one job, up to `reserveFraction` of them. The first gets what it needs."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._queue = ledger, ledger.queue
        self._most = math.floor(ledger.policy.reserve_fraction * len(self._queue.node_set.nodes))
        self._given: set[str] = set()
        self._tries, self._failed = 0, set[int]()

    def keep(self, job: int) -> bool:
        """Let a reservation stand, unless its term is over or it has lost nodes."""
        holds = self._ledger.room.holds_of(self._queue.jobs[job].key)
        is_current = bool(holds) and not any(self._ledger.is_past(hold.end) for hold in holds)
        return is_current and self._give({node for hold in holds for node in hold.nodes})

    def grant(self, job: int) -> None:
        """Make a new reservation, if there are nodes to give and the drain is worth it."""
        if self._tries < _MAX_TRIES and (kind := int(self._queue.kind_of[job])) not in self._failed:
            self._tries += 1
            nodes = self._closest(job, set())
            if nodes is None or not (
                self._pays(job, nodes) and self._hold(job, nodes, self._ledger.now)
            ):
                self._failed.add(kind)

    def move(self, job: int, start: float) -> None:
        """Choose a holder's nodes anew. Mostly they are the same."""
        holds = self._ledger.room.holds_of(self._queue.jobs[job].key)
        had = {node for hold in holds for node in hold.nodes}
        self._ledger.release(job)
        if (nodes := self._closest(job, had)) is not None and self._hold(job, nodes, start):
            had -= set(self._queue.node_set.names(nodes))
        if had:  # the room that was kept there is to be sold
            self._ledger.review_at = self._ledger.now

    def _closest(self, job: int, own: set[str]) -> Indices | None:
        """The nodes with the least to drain, of those that no job of its priority or more has."""
        if len(self._given) >= max(1, self._most):
            return None
        ledger, queue, closed = self._ledger, self._queue, self._given.copy()
        for other in map(queue.jobs.__getitem__, ledger.holding(Cause.RESERVATION)):
            if _rank(other) >= _rank(queue.jobs[job]):
                closed.update(*(hold.nodes for hold in ledger.room.holds_of(other.key)))
        trial, now = ledger.drained.within(~queue.node_set.mask(closed)), ledger.room.capacity
        return find(trial, queue.kind_of[job], closest_to(now, queue.node_set.mask(own)), now)

    def _pays(self, job: int, nodes: Indices) -> bool:
        """Whether a job has waited long enough for the room that a drain would idle."""
        ledger, queue, waiting = self._ledger, self._queue, self._queue.jobs[job]
        trial = ledger.room.capacity.copy()
        trial.take(queue.pods(queue.kind_of[job]), nodes)
        oldest = trial.lifetimes.ages[(trial.free < 0).any(axis=0)].max(initial=0)
        drain = min(oldest - _NEGLIGIBLE_DRAIN_SECONDS, ledger.policy.reserve_within)
        width = dominant_share(
            waiting.demand, queue.node_set.pool_total(waiting.pods[0].constraints)
        )
        return waiting.resumes or min(width, 1) * drain <= _IDLE_PART * (
            ledger.now - waiting.created
        )

    def _hold(self, job: int, nodes: Indices, start: float) -> bool:
        waiting, names = self._queue.jobs[job], self._queue.node_set.names(nodes)
        if is_given := self._give(set(names)):
            end = _end(self._ledger, job)
            self._ledger.hold(
                job, Hold(waiting.key, Cause.RESERVATION, waiting.pods, names, start, end)
            )
            self._ledger.is_past(end)
        return is_given

    def _give(self, names: set[str]) -> bool:
        is_within = not self._given or len(self._given) + len(names) <= self._most
        if is_free := is_within and self._given.isdisjoint(names):
            self._given |= names
        return is_free
