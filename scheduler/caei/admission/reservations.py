"""Draining nodes for jobs that others keep passing, as far as the idle allowance goes."""

import math
from collections import defaultdict

import numpy as np
from msgspec.structs import replace

from caei.admission.ledger import Ledger
from caei.admission.model.allowance import Allowance
from caei.admission.model.constraints import Constraints
from caei.admission.model.holds import Cause, Hold
from caei.admission.model.jobs import Job
from caei.admission.model.usage import Bundle, add_usage, dominant_share
from caei.admission.placement.choose import closest_to
from caei.admission.placement.fit import fitting, useful_nodes
from caei.admission.placement.gangs import find
from caei.admission.shares import Shares
from caei.market.numeric.arrays import Bools, Indices, occurrence, ordered_by

# Before a job gets a reservation it waits this part of the age of the typical node's oldest job,
# which is the guess at how long a drain takes. With less, wide jobs start sooner and others later.
_PATIENCE = 0.4
# A drain may cost this part of its job's wait, in idle time of the whole pool. With more, the
# widest jobs start sooner, and one of them can bring a small cluster to a halt.
_IDLE_PART = 0.1
_NEGLIGIBLE_DRAIN_SECONDS = 900.0
# Its nodes are reviewed after this part of its wait. With less it leaves an endless job earlier.
_TERM_PART, _LEAST_TERM_SECONDS = 0.25, 3600.0
# A drain is given up at this debt, or at `_IDLE_PART` of its job's wait if that is more. With less,
# more drains are in vain. With more, one job that runs for weeks idles a small cluster for longer.
_MAX_DEBT_SECONDS = 6 * 3600.0
_MAX_TRIES = 8  # at new reservations, in one round


def start_reserved(ledger: Ledger, jobs: Indices) -> None:
    """Hold the reserved room again, and start each holder that fits, there or anywhere else."""
    queue, places = ledger.queue, defaultdict[int, list[Indices]](list)
    for job, holds in ledger.earlier_holds(Cause.RESERVATION, jobs).items():
        if job in ledger.holders:  # an earlier lane has held its room
            continue
        for hold in holds:
            nodes = ledger.nodes_of(job, hold)
            if nodes is not None and ledger.drained.fits(queue.pods(queue.kind_of[job]), nodes):
                is_restored = hold.end == math.inf
                ledger.hold(job, replace(hold, end=_end(ledger, job)) if is_restored else hold)
                places[job].append(nodes)
    holders = np.array(list(places), dtype=np.intp)
    for job in holders[fitting(ledger.room.capacity, holders)].tolist():
        if ledger.starts_left > 0:
            kind, trial = queue.kind_of[job], ledger.room.open_to(queue.jobs[job].key)
            nodes = next((its for its in places[job] if trial.fits(queue.pods(kind), its)), None)
            nodes = find(trial, kind) if nodes is None else nodes
            ledger.commit({} if nodes is None else {job: nodes})


def reserve(ledger: Ledger) -> None:
    """Carry the reservations on, and make more for the jobs that were overtaken, in rank order."""
    queue, may_reserve = ledger.queue, ledger.in_play.copy()
    may_reserve[ledger.holding(Cause.PREEMPTION)] = False
    before = ledger.earlier_holds(Cause.RESERVATION, np.flatnonzero(may_reserve))
    is_holder = np.zeros_like(may_reserve)
    is_holder[list(before)] = True
    is_new = _due(ledger, may_reserve & ~is_holder)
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
            ledger.review_by(ledger.now)  # its room is to be sold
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
    wanted, reserved = queue.total_demand(others), defaultdict[Constraints, set[str]](set)
    for hold in (hold for hold in room.holds if hold.cause is Cause.RESERVATION):
        for pod, node in zip(hold.pods, hold.nodes, strict=True):
            reserved[pod.constraints].add(node)
    node_set = queue.node_set
    allowance = ledger.allowance or Allowance.full(node_set, ledger.now)
    for constraints, names in reserved.items():
        amounts = np.minimum(idle[:, node_set.positions(names)].sum(axis=1), wanted)
        bundle = dict(zip(queue.goods, amounts.tolist(), strict=True))
        part = dominant_share(bundle, node_set.pool_total(constraints))
        allowance = allowance.charging(node_set.eligible(constraints), min(part, 1.0))
    ledger.allowance = allowance
    ledger.review_by(ledger.now + _LEAST_TERM_SECONDS)  # the debt grows though nothing else happens


def _due(ledger: Ledger, candidates: Bools) -> Bools:
    """Mark the jobs that have just been overtaken, have waited enough, and have allowance left."""
    queue, policy, is_due = ledger.queue, ledger.policy, candidates & ledger.queue.resumes
    # The rest of a gang may run up a debt. The margin keeps it from being given up again at once.
    is_due[_owing(ledger, np.flatnonzero(is_due), _MAX_DEBT_SECONDS / 2)] = False
    if not ledger.assignments or ledger.starts_left <= 0:
        return is_due
    drain = ledger.room.capacity.lifetimes.typical - _NEGLIGIBLE_DRAIN_SECONDS
    patience = max(policy.reserve_after, min(_PATIENCE * drain, policy.reserve_within))
    old = queue.jobs.created_by(ledger.now - patience)
    # A job that was only outbid will get a head start, which keeps no room idle.
    has_hope = ledger.priced_out[:old].copy()
    has_hope[: queue.jobs.created_by(ledger.now - policy.reserve_within)] = False
    is_ripe = candidates[:old] & ~has_hope
    is_ripe[_owing(ledger, np.flatnonzero(is_ripe), 0)] = False
    if len(jobs := np.flatnonzero(is_ripe)):
        is_due[jobs] |= _overtaken(ledger, jobs)
    return is_due


def _owing(ledger: Ledger, jobs: Indices, seconds: float) -> Indices:
    """Those of some jobs that have a pod whose nodes are overdrawn by more than this."""
    queue, allowance = ledger.queue, ledger.allowance
    if allowance is None or not len(jobs):
        return jobs[:0]
    owes = np.array([allowance.owes(nodes, seconds) for nodes in queue.eligible])
    return np.asarray(jobs[queue.any_pod(owes[queue.constraints_of])[queue.kind_of[jobs]]])


def _has_cost_too_much(ledger: Ledger, job: int) -> bool:
    """Whether to give a reservation up. The bound grows with the wait, so no job starves."""
    waiting, allowance = ledger.queue.jobs[job], ledger.allowance
    most = max(_MAX_DEBT_SECONDS, _IDLE_PART * (ledger.now - waiting.created))
    pools = map(ledger.queue.node_set.eligible, {pod.constraints for pod in waiting.pods})
    return allowance is not None and any(allowance.owes(nodes, most) for nodes in pools)


def _in_rank_order(ledger: Ledger, jobs: Indices, is_new: Bools) -> Indices:
    queue, kinds = ledger.queue, ledger.queue.kind_of[jobs]
    shares = Shares.of(ledger.snapshot, ledger.policy)  # as the round began
    is_late = jobs < queue.jobs.created_by(ledger.now - ledger.policy.reserve_within)
    order = ordered_by(
        ~queue.resumes[jobs],  # 1. The rest of a gang, whose other pods sit idle.
        -queue.priority[jobs],  # 2. A higher priority. Only these two take nodes from a holder.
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


def _precedence(job: Job) -> tuple[bool, int]:
    return job.resumes, job.priority


def _end(ledger: Ledger, job: int) -> float:
    waited = ledger.now - ledger.queue.jobs[job].created
    return ledger.now + max(_LEAST_TERM_SECONDS, _TERM_PART * waited)


class _Planner:
    """Gives each node to at most one job, and at most `reserveFraction` of the nodes in all.

    A job may pass that fraction if no job of its tenant or of its pool has nodes yet. So a
    reservation that is stuck in one pool does not block other tenants elsewhere.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._queue = ledger, ledger.queue
        self._left = math.floor(ledger.policy.reserve_fraction * len(self._queue.node_set.nodes))
        self._given: set[str] = set()
        self._tenants, self._pools = set[str](), set[bytes]()  # of the jobs that were given nodes
        self._tries = 0
        self._refused: dict[int, float] = {}  # by kind: jobs created since then need not try

    def keep(self, job: int) -> bool:
        """Let a reservation stand, unless its term is over or it has lost nodes."""
        holds = self._ledger.room.holds_of(self._queue.jobs[job].key)
        is_current = bool(holds) and not any(self._ledger.is_past(hold.end) for hold in holds)
        return is_current and self._give(job, self._nodes_held(job))

    def grant(self, job: int) -> None:
        """Make a new reservation, if there are nodes to give and the drain is worth it."""
        ledger, queue = self._ledger, self._queue
        kind, created = queue.kind_of[job], queue.jobs[job].created
        if self._tries >= _MAX_TRIES or created >= self._refused.get(kind, math.inf):
            return
        self._tries += 1
        if (nodes := self._closest(job, set())) is None:
            self._refused[kind] = -math.inf
        elif not self._pays(job, nodes):
            self._refused[kind] = created
        elif not self._hold(job, nodes, ledger.now):
            self._refused[kind] = -math.inf
            if created <= ledger.now - ledger.policy.reserve_within:
                self._tries = _MAX_TRIES  # it needs more than is left, so the holders must run out

    def move(self, job: int, start: float) -> None:
        """Choose a holder's nodes anew. Mostly they are the same."""
        had = self._nodes_held(job)
        self._ledger.release(job)
        if (nodes := self._closest(job, had)) is not None and self._hold(job, nodes, start):
            had -= set(self._queue.node_set.names(nodes))
        if had:  # the room that was kept there is to be sold
            self._ledger.review_by(self._ledger.now)

    def _closest(self, job: int, own: set[str]) -> Indices | None:
        """The nodes with the least to drain, of those that no job of its priority or more has."""
        if self._left <= 0 and not self._is_first(job):
            return None
        ledger, queue, closed = self._ledger, self._queue, self._given.copy()
        for other in ledger.holding(Cause.RESERVATION):
            if _precedence(queue.jobs[other]) >= _precedence(queue.jobs[job]):
                closed |= self._nodes_held(other)
        trial, now = ledger.drained.within(~queue.node_set.mask(closed)), ledger.room.capacity
        return find(trial, queue.kind_of[job], closest_to(now, queue.node_set.mask(own)), now)

    def _pays(self, job: int, nodes: Indices) -> bool:
        """Whether a job has waited long enough for the room that a drain would idle."""
        ledger, queue, waiting = self._ledger, self._queue, self._queue.jobs[job]
        trial = ledger.room.capacity.copy()
        trial.take(queue.pods(queue.kind_of[job]), nodes)
        oldest = trial.lifetimes.ages[(trial.free < 0).any(axis=0)].max(initial=0)
        drain = min(oldest - _NEGLIGIBLE_DRAIN_SECONDS, ledger.policy.reserve_within)
        by_pool: dict[Constraints, Bundle] = {}
        for pod in waiting.pods:
            add_usage(by_pool, pod.constraints, pod.demand)
        pool_total, waited = queue.node_set.pool_total, ledger.now - waiting.created
        width = max((dominant_share(its, pool_total(c)) for c, its in by_pool.items()), default=0)
        return waiting.resumes or min(width, 1) * drain <= _IDLE_PART * waited

    def _hold(self, job: int, nodes: Indices, start: float) -> bool:
        ledger, waiting = self._ledger, self._queue.jobs[job]
        names, end = self._queue.node_set.names(nodes), _end(ledger, job)
        if is_given := self._give(job, set(names)):
            ledger.hold(job, Hold(waiting.key, Cause.RESERVATION, waiting.pods, names, start, end))
            ledger.review_by(end)
        return is_given

    def _give(self, job: int, names: set[str]) -> bool:
        is_first = self._is_first(job)
        if not self._given.isdisjoint(names) or (len(names) > self._left and not is_first):
            return False
        if not (is_first and self._given):  # another pool's first does not count
            self._left -= len(names)
        self._given |= names
        self._tenants.add(self._queue.jobs[job].tenant)
        self._pools.add(self._pool(job))
        return True

    def _is_first(self, job: int) -> bool:
        is_new_tenant = self._queue.jobs[job].tenant not in self._tenants
        return is_new_tenant and self._pool(job) not in self._pools

    def _pool(self, job: int) -> bytes:
        return self._queue.nodes_for(self._queue.kind_of[job]).tobytes()

    def _nodes_held(self, job: int) -> set[str]:
        return self._ledger.room.nodes_held_for(self._queue.jobs[job].key)
