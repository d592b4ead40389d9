"""Choosing the nodes of a reservation, and its start where run times tell it."""

import math

import numpy as np

from caei.admission.earliest import earliest
from caei.admission.ledger import Ledger
from caei.admission.model.constraints import Constraints
from caei.admission.model.holds import Cause, Hold
from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS
from caei.admission.model.usage import Bundle, add_usage, dominant_share
from caei.admission.placement.choose import closest_to
from caei.admission.placement.gangs import find
from caei.admission.reservations.due import NEGLIGIBLE_DRAIN_SECONDS
from caei.admission.reservations.idle import IDLE_PART, NEAR_SECONDS, owing
from caei.market.numeric.arrays import Bools, Indices

# Its nodes are reviewed after this part of its wait. With less it leaves an endless job earlier.
_TERM_PART, _LEAST_TERM_SECONDS = 0.25, 3600.0
MAX_TRIES = 8  # at new reservations, in one round
# The holders that look for an earlier start, in one round. The rest keep the start that they have.
_MAX_REPLANS = 4
_ALL_AGES = -math.inf


def end_of_term(ledger: Ledger, job: int, start: float) -> float:
    """When the nodes of a reservation are to be chosen anew."""
    if start > ledger.now:
        return start + TERMINATION_MARGIN_SECONDS
    return ledger.now + max(_LEAST_TERM_SECONDS, _TERM_PART * ledger.waited.item(job))


_Alike = tuple[int, int]  # a kind and its bars: what holds for one such job holds for all


class Planner:
    """Chooses the nodes of a round's reservations. Each node is reserved for one job at most.

    Reservations cover at most `reserveFraction` of the nodes. A job may pass that if neither its
    tenant nor its pool has a reservation yet, so that one stuck pool does not block the others.
    Jobs within a guarantee or bumped by an admin do not count towards the fraction.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._queue = ledger, ledger.queue
        self._left = math.floor(ledger.policy.reserve_fraction * len(self._queue.node_set.nodes))
        self._given: set[str] = set()
        self._tenants, self._pools = set[str](), set[bytes]()  # of the jobs that were given nodes
        self._tries = self._replans = 0
        self._without_time: set[_Alike] = set()  # kinds for which no start was found
        self._refused: dict[_Alike, float] = {}  # by kind: jobs that wait since then need not try

    def keep(self, job: int) -> bool:
        """Keep a job's reservation, and move its start up if possible.

        Returns False if its nodes must be chosen anew: they are due for review, are no longer open
        to the job, or will not be free on time.
        """
        ledger, room, waiting = self._ledger, self._ledger.room, self._queue.jobs[job]
        holds, names = room.holds_of(waiting.key), self._nodes_held(job)
        if not holds or any(ledger.is_past(hold.end) for hold in holds):
            return False
        own, is_timed = self._queue.node_set.mask(names), holds[0].start > ledger.now
        if (own & ~ledger.area_of(job)).any():
            return False
        if is_timed and not (self._given.isdisjoint(names) and room.will_have(holds[0])):
            return False
        if room.has_windows and self._meets_a_window(job, holds[0], own):
            return False
        if room.knows_ends and self._replans < _MAX_REPLANS:
            self._replans += 1
            area = self._area(job) & (own | is_timed)  # a drain keeps what it has gathered
            if self._time(job, area, holds[0].start if is_timed else self._latest_start(job)):
                return True
        return self._give(job, names, is_promised=is_timed)

    def count(self, job: int) -> None:
        """Count a holder's nodes as given, without a review."""
        self._give(job, self._nodes_held(job), is_promised=True)

    def grant(self, job: int, may_drain: bool) -> None:
        """Make a new reservation: with a start time, or else if the drain is worth it."""
        ledger, queue = self._ledger, self._queue
        kind = queue.kind_of.item(job), ledger.bars.number_of.item(job)
        created = queue.jobs[job].waits_since
        if job in ledger.owed:
            self._place(job, set(), ledger.now)
            return
        if self._tries >= MAX_TRIES or created >= self._refused.get(kind, math.inf):
            return
        self._tries += 1
        if ledger.room.knows_ends and kind not in self._without_time and self._may_get_nodes(job):
            if self._time(job, self._area(job), self._latest_start(job)):
                return
            self._without_time.add(kind)
        if not may_drain:
            return
        if (nodes := self._closest(job, set())) is None:
            self._refused[kind] = _ALL_AGES
        elif not self._pays(job, nodes):
            self._refused[kind] = created
        elif not self._hold(job, nodes, ledger.now):
            self._refused[kind] = _ALL_AGES
            if created <= ledger.now - ledger.policy.reserve_within:
                self._tries = MAX_TRIES  # it needs more than is left, so the holders must run out

    def move(self, job: int, start: float) -> None:
        """Choose a holder's nodes anew. Mostly they are the same."""
        ledger, had = self._ledger, self._nodes_held(job)
        ledger.release(job)
        is_timed = self._place(job, had, start)
        if had - self._nodes_held(job) or is_timed:  # room that was kept is to be sold
            ledger.review_by(ledger.now)

    def _place(self, job: int, had: set[str], start: float) -> bool:
        """Give a job nodes, whatever that costs. True if it has got a start time."""
        if self._ledger.room.knows_ends and self._time(
            job, self._area(job), self._latest_start(job)
        ):
            return True
        if (nodes := self._closest(job, had)) is not None:
            self._hold(job, nodes, start)
        return False

    def _meets_a_window(self, job: int, hold: Hold, own: Bools) -> bool:
        """Whether maintenance or a booking, perhaps new, would keep a holder off its nodes."""
        ledger, queue, room = self._ledger, self._queue, self._ledger.room
        waiting, start = queue.jobs[job], max(hold.start, ledger.now)
        if not room.barred(waiting, start)[own].any():
            return False
        pods, nodes = queue.pods(queue.kind_of[job]), queue.node_set.positions(hold.nodes)
        return start == ledger.now or not room.open_at(waiting, start).fits(pods, nodes)

    def _time(self, job: int, area: Bools, before: float) -> bool:
        """Replace a job's hold by the earliest start in an area. False if there is none."""
        ledger, had = self._ledger, self._ledger.room.holds_of(self._queue.jobs[job].key)
        found = earliest(ledger.room, job, area, before)
        if found is None or not self._hold(job, found.nodes, found.time):
            return False
        if had and (had[0].start <= ledger.now or set(had[0].nodes) - self._nodes_held(job)):
            ledger.review_by(ledger.now)  # room that was kept is to be sold
        return True

    def _latest_start(self, job: int) -> float:
        """The latest start time that is worth holding room for.

        It is a day from now if some running jobs have no run time, since draining those may be
        quicker; or if the allowance is overdrawn.
        """
        ledger, nodes = self._ledger, self._queue.nodes_for(self._queue.kind_of[job])
        is_known = not ledger.room.capacity.lifetimes.undeclared[:, nodes].any()
        is_solvent = job in ledger.owed or not len(owing(ledger, np.array([job]), 0))
        return math.inf if is_known and is_solvent else ledger.now + NEAR_SECONDS

    def _area(self, job: int) -> Bools:
        """Mark the nodes that a job may reserve: not those of a holder that ranks as high."""
        ledger, queue, closed = self._ledger, self._queue, self._given.copy()
        precedence = self._precedence(job)
        for other, waiting in ledger.holders.items():
            if other != job and self._precedence(other) >= precedence:
                holds = ledger.room.holds_of(waiting.key)
                closed.update(*(each.nodes for each in holds if each.cause is Cause.RESERVATION))
        return ledger.area_of(job) & ~queue.node_set.mask(closed)

    def _precedence(self, job: int) -> tuple[bool, bool, int]:
        waiting = self._queue.jobs[job]
        return waiting.resumes, job in self._ledger.owed, waiting.priority

    def _may_get_nodes(self, job: int) -> bool:
        return self._left > 0 or self._is_first(job) or job in self._ledger.owed

    def _closest(self, job: int, own: set[str]) -> Indices | None:
        """The nodes that should drain soonest for a job, clear of maintenance and bookings."""
        if not self._may_get_nodes(job):
            return None
        ledger, queue, area = self._ledger, self._queue, self._area(job)
        if ledger.room.has_windows:
            area &= ~(ledger.room.barred(queue.jobs[job], ledger.now) | ledger.room.booked_nodes())
        trial, now = ledger.drained.within(area), ledger.room.capacity
        return find(trial, queue.kind_of[job], closest_to(now, queue.node_set.mask(own)), now)

    def _pays(self, job: int, nodes: Indices) -> bool:
        """Whether a job has waited ten times the idle time that draining these nodes costs."""
        ledger, queue, waiting = self._ledger, self._queue, self._queue.jobs[job]
        trial = ledger.room.capacity.copy()
        trial.take(queue.pods(queue.kind_of[job]), nodes)
        oldest = trial.lifetimes.ages[(trial.free < 0).any(axis=0)].max(initial=0)
        drain = min(oldest - NEGLIGIBLE_DRAIN_SECONDS, ledger.policy.reserve_within)
        by_pool: dict[Constraints, Bundle] = {}
        for pod in waiting.pods:
            add_usage(by_pool, pod.constraints, pod.demand)
        pool_total, waited = queue.node_set.pool_total, ledger.waited.item(job)
        width = max((dominant_share(its, pool_total(c)) for c, its in by_pool.items()), default=0)
        return waiting.resumes or min(width, 1) * drain <= IDLE_PART * waited

    def _hold(self, job: int, nodes: Indices, start: float) -> bool:
        ledger, waiting = self._ledger, self._queue.jobs[job]
        names, end = self._queue.node_set.names(nodes), end_of_term(ledger, job, start)
        if is_given := self._give(job, set(names)):
            ledger.release(job)
            ledger.hold(job, Hold(waiting.key, Cause.RESERVATION, waiting.pods, names, start, end))
            ledger.review_by(end)
        return is_given

    def _give(self, job: int, names: set[str], is_promised: bool = False) -> bool:
        """Count nodes as reserved for a job. False if they are taken, or past the fraction."""
        if job in self._ledger.owed and self._given.isdisjoint(names):
            self._given |= names
            return True
        is_first = self._is_first(job)
        is_within = len(names) <= self._left or is_first or is_promised
        if not (is_within and self._given.isdisjoint(names)):
            return False
        if not (is_first and self._tenants):  # another pool's first does not count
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
