"""Which jobs preempt in a round, and the room that is held for those that have."""

import heapq
from collections import defaultdict
from operator import itemgetter

import numpy as np

from caei.admission.ledger import Ledger
from caei.admission.model.holds import MAX_HOLD_SECONDS, Cause, Hold
from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS
from caei.admission.model.nodes import MAX_AMOUNT
from caei.admission.model.preemption import Preemption, leaving
from caei.admission.model.ration import Ration
from caei.admission.model.waits import Miss, Reason
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.fit import fitting_when_empty
from caei.admission.placement.gangs import find
from caei.admission.preemption.misses import why_none
from caei.admission.preemption.rights import BookedRights, GuaranteedRights, Rights
from caei.admission.preemption.victims import Clearance, clear_room, clear_room_within_limit
from caei.market.numeric.arrays import Bools, Indices, grouped, ordered_by

_MAX_TURNS = 72  # in one tier. A job that finds room coming free takes a turn too.
# A job whose search failed tries again after a tenth of its wait.
_LEAST_PAUSE_SECONDS, _MAX_PAUSE_SECONDS = 1.0, 600.0
# After a victim has failed to go. It doubles each time, so that a broken node costs few jobs.
_BACK_OFF_SECONDS = 60.0


def start_winners(ledger: Ledger, _: Indices) -> None:
    """Start the jobs whose victims are gone, and keep the room of those whose victims are ending.

    A job whose plan no longer works loses its hold, and waits like any other job.
    """
    queue, room = ledger.queue, ledger.room
    if not (earlier := ledger.earlier_holds(Cause.PREEMPTION)):
        return
    future = _future(ledger)
    for job, hold in ((job, holds[0]) for job, holds in earlier.items()):
        if (nodes := ledger.nodes_of(job, hold.nodes)) is None:
            continue
        pods = queue.pods(queue.kind_of[job])
        waiting = queue.jobs[job]
        if ledger.in_play[job] and room.open_to(waiting).suits(job, nodes):
            ledger.commit({job: nodes})
        if not ledger.waiting[job]:
            future.take(pods, nodes)
            continue
        then = room.open_after_stops(waiting, future, hold.end)
        if then.fits(pods, nodes) and not ledger.is_past(hold.end):
            ledger.hold(job, hold)


def preempt_for_bookings(ledger: Ledger, jobs: Indices) -> None:
    """Let the jobs that are within their namespace's booking stop what is in their way there."""
    for namespace in ledger.room.booking_namespaces if _is_on(ledger) else ():
        its = _within_booking(ledger, namespace, np.sort(ledger.line_of(namespace, jobs)))
        for line in _lines(ledger, its, "namespace"):
            preemptor = _Preemptor(ledger, BookedRights(ledger))
            while len(line) and _may_search(ledger, ledger.queue.jobs[line[0]].tenant):
                has_won = preemptor.take_room(int(line[0]))
                line = line[1:] if has_won else _ready(ledger, line, "namespace")
                line = _within_booking(ledger, namespace, line)


def _within_booking(ledger: Ledger, namespace: str, jobs: Indices) -> Indices:
    """The jobs that each ask for no more of the booked goods than is left of the booking.

    A job that wants none of the booked goods is measured against all goods on the booked nodes.
    """
    queue, winners = ledger.queue, np.array(ledger.holding(Cause.PREEMPTION), dtype=np.intp)
    left = ledger.room.unused_booking(namespace).sum(axis=1, dtype=float)
    left -= queue.total_demand(ledger.line_of(namespace, winners))
    is_booked = np.isin(queue.goods, ledger.booked_goods(namespace))
    demands = queue.demands[queue.kind_of[jobs]].astype(float)
    is_counted = is_booked | ~demands[:, is_booked].any(axis=1, keepdims=True)
    return np.asarray(jobs[~((demands > left.clip(min=0)) & is_counted).any(axis=1)])


def preempt_for_guarantees(ledger: Ledger, jobs: Indices) -> None:
    """Let the jobs that are within a guarantee stop those that have borrowed its room."""
    if not (ledger.owed and _is_on(ledger)):
        return
    jobs = np.intersect1d(jobs, [job for job, guarantee in ledger.owed.items() if guarantee])
    if not (lines := _lines(ledger, jobs.astype(np.intp), "tenant")):
        return
    preemptor = _Preemptor(ledger, rights := GuaranteedRights(ledger))
    taken = Ration(_MAX_TURNS, ledger.shares.fair_share)
    for line in lines:
        while len(line) and _may_search(ledger, ledger.queue.jobs[line[0]].tenant, taken):
            job, guarantee = int(line[0]), ledger.owed[line[0]]
            assert guarantee is not None
            taken.spend(guarantee.tenant)
            is_within = rights.claim(ledger.queue.jobs[job], guarantee)
            is_done = not is_within or preemptor.take_room(job, ledger.area_of(job))
            line = line[1:] if is_done else _ready(ledger, line, "tenant")


def preempt(ledger: Ledger, jobs: Indices) -> None:
    """Let the jobs that do not fit stop others. The tenant with the smallest share goes first."""
    if not _is_on(ledger) or not (lines := _lines(ledger, jobs[~ledger.fitting(jobs)], "tenant")):
        return
    queue, preemptor = ledger.queue, _Preemptor(ledger, Rights(ledger))

    def turn(line: Indices, misses: int = 0) -> tuple[int, float, int, Indices]:
        return misses, preemptor.rights.share_with(queue.jobs[line[0]]), int(line[0]), line

    turns = sorted(map(turn, lines))
    taken = Ration(_MAX_TURNS, ledger.shares.fair_share)
    while turns:
        misses, _, job, line = heapq.heappop(turns)
        if not _may_search(ledger, tenant := queue.jobs[job].tenant, taken):
            continue
        taken.spend(tenant)
        has_won = preemptor.take_room(job)
        # After a miss a tenant goes to the back, or its hopeless jobs would use up all searches.
        if len(line := line[1:] if has_won else _ready(ledger, line, "tenant")):
            heapq.heappush(turns, turn(line, misses + (not has_won)))


def preempt_within_namespaces(ledger: Ledger) -> None:
    """Let jobs that lack headroom stop lower priorities of their namespace, and no others."""
    if not (ledger.snapshot.limits and _is_on(ledger)):
        return
    capped = np.flatnonzero(ledger.aside_for(Reason.NAMESPACE_LIMIT))
    if not (lines := _lines(ledger, _without_scoped_limits(ledger, capped), "namespace")):
        return
    preemptor = _Preemptor(ledger, Rights(ledger))
    for line in lines:
        # With no excess, the headroom is coming free anyway, or is kept for a job ahead.
        while len(line) and preemptor.rights.excess(ledger.queue.jobs[line[0]]):
            if not _may_search(ledger, ledger.queue.jobs[line[0]].tenant):
                break
            has_won = preemptor.take_headroom(int(line[0]))
            line = line[1:] if has_won else _ready(ledger, line, "namespace")


def _without_scoped_limits(ledger: Ledger, jobs: Indices) -> Indices:
    """The jobs whose namespace has no limit on selected nodes.

    With two limits, victims that make headroom under one might make none under the other.
    """
    scoped = ledger.queue.catalog.namespaces.known(ledger.snapshot.scoped_limits)
    return jobs[~np.isin(ledger.queue.jobs.column("namespace")[jobs], scoped)]


def _is_on(ledger: Ledger) -> bool:
    return bool(
        ledger.policy.preemption and ledger.snapshot.usage.running and ledger.starts_left > 0
    )


def _may_search(ledger: Ledger, tenant: str, *others: Ration) -> bool:
    """Whether a tenant may look for victims once more. If not, it gets another round soon."""
    if all(ration.left(tenant) for ration in (ledger.misses, ledger.wins, *others)):
        return True
    ledger.review_by(ledger.now + _LEAST_PAUSE_SECONDS)
    return False


def _lines(ledger: Ledger, jobs: Indices, by: str) -> list[Indices]:
    """Each tenant's or namespace's jobs that may search now, in its own order."""
    queue, owner_of = ledger.queue, ledger.queue.jobs.column(by)
    may_preempt = queue.jobs.column("may_preempt") > 0
    may_preempt[ledger.holding(Cause.PREEMPTION)] = False
    if not len(jobs := jobs[may_preempt[jobs]]):
        return []
    _back_off(ledger)
    jobs = ledger.in_line(jobs[fitting_when_empty(queue, jobs)])
    jobs = _ready(ledger, jobs[ordered_by(owner_of[jobs])], by)
    return sorted(grouped(jobs, owner_of), key=itemgetter(0)) if len(jobs) else []


def _ready(ledger: Ledger, jobs: Indices, by: str) -> Indices:
    """The jobs that may search for victims now, in the order given.

    A job pauses after a failed search. So do the later jobs of its line that want the same nodes
    and are no smaller.
    """
    queue, table = ledger.queue, ledger.queue.jobs.take(jobs)
    is_paused = table.has([key for key, at in ledger.next_search.items() if at > ledger.now])
    if not is_paused.any():
        return jobs
    kinds = queue.kind_of[jobs]
    shapes = queue.shape_of[kinds]
    nodes = np.where(
        queue.has_filters[shapes], -1 - queue.type_of[kinds], queue.constraints_of[shapes]
    )
    order = ordered_by(table.column(by), nodes)
    is_first = np.diff(table.column(by)[order], prepend=-1) | np.diff(nodes[order], prepend=0)
    # Each group is lowered below the last, so that one running minimum serves them all.
    offsets = -4.0 * (is_first != 0).cumsum()
    sizes = offsets + queue.sizes[kinds][order]
    least = np.minimum.accumulate(np.where(is_paused[order], sizes, offsets + 2))
    return np.asarray(jobs[np.sort(order[sizes < least])])


def _back_off(ledger: Ledger) -> None:
    """Pause the search of each job whose victims outstayed their deadline, longer each time."""
    missed = defaultdict[str, set[float]](set)
    for job in ledger.snapshot.usage.terminating.values():
        if job.stopped_for and job.gone_by is not None and job.gone_by <= ledger.now:
            missed[job.stopped_for].add(job.gone_by)
    for key, deadlines in missed.items():
        pause = min(_BACK_OFF_SECONDS * 2 ** min(len(deadlines) - 1, 16), MAX_HOLD_SECONDS)
        ledger.next_search[key] = max(ledger.next_search.get(key, 0.0), max(deadlines) + pause)


def _future(ledger: Ledger) -> FreeCapacity:
    """The free capacity once the jobs that are leaving have gone. Holds are not taken off."""
    future, usage = ledger.room.capacity.copy(), ledger.snapshot.usage
    future.free += np.minimum(future.balance, 0)
    if usage.releasing:
        future.free += ledger.queue.table(usage.releasing)
    cleared = (job for each in ledger.preemptions for job in each.cleared)
    for job in (*leaving(ledger.snapshot), *cleared):
        future.vacate(job)
    return future


class _Preemptor:
    """Finds victims for one job after another, as if all earlier victims had already gone."""

    def __init__(self, ledger: Ledger, rights: Rights) -> None:
        self.rights, self._ledger, self._future = rights, ledger, _future(ledger)

    def take_room(self, job: int, area: Bools | None = None) -> bool:
        """Stop others so that a job fits. False if it found no way, and has to pause."""
        queue = self._ledger.queue
        waiting, kind = queue.jobs[job], int(queue.kind_of[job])
        trial = self._open_to(job, area)
        if (nodes := self._without_victims(job, trial)) is not None:
            self.rights.expect_start(waiting)
            # It may yet be outbid, so no winner's affinity or spread is to rest on it.
            np.subtract.at(self._future.free.T, nodes, queue.need.T[queue.pods(kind)])
            self._future.keep_out(waiting.pods, nodes, lets_in=False)
            return True
        offers = self.rights.offers(waiting, queue.nodes_for(kind))
        self.rights.objection = None
        if found := clear_room(trial, self.rights, waiting, kind, offers):
            self._carry_out(job, trial, found)
        else:
            self._pause(job, why_none(trial, self.rights, waiting, kind))
        return found is not None

    def take_headroom(self, job: int) -> bool:
        """Stop jobs of its own namespace so that a job fits under the limit. False if none do."""
        waiting, kind = self._ledger.queue.jobs[job], int(self._ledger.queue.kind_of[job])
        trial = self._open_to(job, None)
        self.rights.objection = None
        if found := clear_room_within_limit(trial, self.rights, waiting, kind):
            self._carry_out(job, trial, found)
        else:
            self._pause(job, self.rights.objection or Miss.NAMESPACE)
        return found is not None

    def _without_victims(self, job: int, trial: FreeCapacity) -> Indices | None:
        """Nodes on which a job fits once leaving jobs and fillers are gone; None if none."""
        queue, fillers = self._ledger.queue, self._ledger.snapshot.usage.fillers
        nodes = find(trial, kind := queue.kind_of[job])
        if nodes is None and fillers and queue.jobs[job].may_evict:
            trial, taken = trial.copy(), np.minimum(self._future.free, 0)
            trial.free += (queue.table(fillers, "fillers") + taken * (trial.free >= 0)).clip(min=0)
            nodes = find(trial, kind)
        return nodes

    def _open_to(self, job: int, area: Bools | None) -> FreeCapacity:
        ledger, queue = self._ledger, self._ledger.queue
        latest = ledger.now + MAX_HOLD_SECONDS
        trial = ledger.room.open_after_stops(queue.jobs[job], self._future, latest)
        if area is None and (bar := ledger.bars.of(job)):
            area = ~bar.nodes
        if area is not None:  # no stop opens the other nodes
            trial.free[np.ix_(queue.demands[queue.kind_of[job]] > 0, ~area)] = -MAX_AMOUNT
        return trial

    def _pause(self, job: int, cause: Miss) -> None:
        ledger, waiting = self._ledger, self._ledger.queue.jobs[job]
        pause = max(_LEAST_PAUSE_SECONDS, ledger.waited.item(job) / 10)
        ledger.next_search[waiting.key] = ledger.now + min(pause, _MAX_PAUSE_SECONDS)
        ledger.no_victims[waiting.key] = cause
        ledger.misses.spend(waiting.tenant)

    def _carry_out(self, job: int, trial: FreeCapacity, found: Clearance) -> None:
        ledger, queue, now = self._ledger, self._ledger.queue, self._ledger.now
        waiting = queue.jobs[job]
        awaited = tuple(filter(self.rights.waits_for, found.victims))
        victims = tuple(self.rights.victim(waiting, v) for v in found.victims if v not in awaited)
        for each in found.victims:
            trial.vacate(each)
            self._future.vacate(each)
        order = tuple(trial.binding_order(queue.pods(queue.kind_of[job]), found.nodes) or ())
        names = queue.node_set.names(found.nodes)
        hold = Hold(waiting.key, Cause.PREEMPTION, waiting.pods, names, now, self._deadline(found))
        ledger.no_victims.pop(waiting.key, None)
        ledger.wins.spend(waiting.tenant)
        ledger.release(job)
        ledger.hold(job, hold)
        ledger.in_play[job] = False  # or it might start elsewhere, with its victims stopped in vain
        ledger.review_by(hold.end)
        earlier = len(ledger.admissions)
        made = Preemption(waiting, names, victims, found.budget, hold.end, earlier, order, awaited)
        ledger.preemptions.append(made)
        self.rights.count_clearance(made)
        self.rights.count(waiting, +1)

    def _deadline(self, found: Clearance) -> float:
        """When the winner's room should be free: its victims and all other leavers there gone."""
        ledger, now = self._ledger, self._ledger.now
        names = set(ledger.queue.node_set.names(found.nodes))
        gone = (v.ends_by if self.rights.waits_for(v) else now + v.grace for v in found.victims)
        ends = [max(gone) + TERMINATION_MARGIN_SECONDS]
        others = leaving(ledger.snapshot).items()
        ends += [end for each, end in others if not names.isdisjoint(each.nodes)]
        earlier = (hold for hold in ledger.room.holds if hold.cause is Cause.PREEMPTION)
        return max([*ends, *(hold.end for hold in earlier if not names.isdisjoint(hold.nodes))])
