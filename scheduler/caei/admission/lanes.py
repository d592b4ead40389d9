"""The lanes: each is one way in which a job can start. Earlier lanes take room first."""

from collections.abc import Callable

import numpy as np

from caei.admission.bookings.starts import start_booked
from caei.admission.decision import MarketResult
from caei.admission.guarantees.starts import find_owed, start_owed
from caei.admission.ledger import Ledger
from caei.admission.lines import behind_bumped
from caei.admission.model.holds import Cause
from caei.admission.model.jobs import Via, evicts_fillers
from caei.admission.placement.assign import assign
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
from caei.admission.placement.plans import pack_front
from caei.admission.preemption.preemptor import (
    preempt,
    preempt_for_bookings,
    preempt_for_guarantees,
    start_winners,
)
from caei.admission.pricing.ranking import Ranking, Sale
from caei.admission.reservations.due import has_waited_long
from caei.admission.reservations.holders import reserve_ahead, start_reserved
from caei.market.numeric.arrays import Indices, grouped, ordered_by

# Given some jobs that are in play, the oldest first, a lane commits those that it starts.
Lane = Callable[[Ledger, Indices], None]


def start_later_stages(ledger: Ledger, _: Indices) -> None:
    """Start the later stages of gangs on the room that was kept for them until this round."""
    kept = ledger.snapshot.kept_nodes
    for key, job in sorted(ledger.queue.jobs.positions(kept).items()):
        nodes = ledger.nodes_of(job, kept[key]) if ledger.in_play[job] else None
        if nodes is not None and ledger.room.open_to(ledger.queue.jobs[job]).suits(job, nodes):
            ledger.commit({job: nodes})


def start_resumed(ledger: Ledger, jobs: Indices) -> None:
    """Start the rest of gangs that have started in part, and pods that lost their node.

    They go early because the gang's other pods sit idle without them.
    """
    queue = ledger.queue
    if len(jobs := jobs[queue.resumes[jobs]]):
        start_reserved(ledger, jobs)  # here, or a higher priority would take their room
    for job in jobs[ledger.in_play[jobs]].tolist():
        nodes = find(ledger.room.open_to(queue.jobs[job]).for_job(job), queue.kind_of[job])
        ledger.commit({} if nodes is None else {job: nodes})


def start_guaranteed(ledger: Ledger, jobs: Indices) -> None:
    """Start the jobs within a guarantee, after those that an admin has bumped."""
    if len(owed := find_owed(ledger, jobs)):
        start_reserved(ledger, owed)
        start_owed(ledger)


def reclaim(ledger: Ledger, jobs: Indices) -> None:
    """Let the jobs that are within a guarantee, and fit nowhere, stop the jobs that borrowed it."""
    if ledger.owed:
        jobs, pauses = np.intersect1d(jobs, [*ledger.owed]), dict(ledger.next_search)
        preempt_for_guarantees(ledger, jobs[~ledger.fitting(jobs)])
        ledger.next_search = pauses  # one that found no borrower may yet stop others


def head_start(ledger: Ledger, jobs: Indices) -> None:
    """Start the jobs that have waited long and fit now, before the market can outbid them."""
    queue, policy = ledger.queue, ledger.policy
    longest = ledger.now - queue.jobs[jobs[0]].created
    if ledger.starts_left <= 0 or longest < min(policy.reserve_after, policy.overdue_after):
        return
    if ledger.shares.has_lines and ledger.room.capacity.lifetimes.are_mostly_declared:
        jobs = jobs[has_waited_long(ledger, jobs)]  # sooner, a reservation serves it better
    if len(jobs := jobs[ledger.fitting(jobs)]):
        table, kinds = queue.jobs.take(jobs), queue.kind_of[jobs]
        jobs = jobs[ledger.shares.head_start(table, queue.sizes[kinds], queue.is_wide[kinds])]
    if len(jobs):
        trial, most = ledger.room.open_to(), ledger.starts_left
        ledger.commit(assign(trial, jobs, pack_front(trial, jobs, most), most=most))


def sell(ledger: Ledger, jobs: Indices, rank: Callable[[Sale], Ranking]) -> None:
    """Run one market: price the free room, and start the jobs that fit, cheapest first."""
    if ledger.starts_left <= 0 or not len(buyers := jobs[ledger.fitting(jobs)]):
        return
    queue, shares, trial = ledger.queue, ledger.shares, ledger.room.open_to()
    ranking = rank(Sale(trial, buyers, shares, ledger.policy.price_floor, ledger.starts_left))
    winners, losers = ranking.order[: ranking.winners], ranking.order[ranking.winners :]
    is_loser = np.zeros_like(ledger.priced_out)
    is_loser[buyers] = True
    is_loser[winners] = False
    order, lines = ranking.order, None
    if shares.has_lines:
        is_unpriced = is_loser.copy()
        is_unpriced[losers] = False
        order = np.concatenate([order, np.flatnonzero(is_unpriced)])
        lines = queue.jobs.column("tenant")[order]
    else:
        order = behind_bumped(queue.jobs, order)
    assignments = assign(trial, order, ranking.plan, lines, ledger.starts_left)

    started, holders = np.array(list(assignments), dtype=np.intp), [*ledger.holders.values()]
    vias = [Via.LEFTOVER if has_lost else Via.MARKET for has_lost in is_loser[started].tolist()]
    ledger.commit(assignments, vias, ranking.costs(started).tolist())
    if len(ledger.holders) < len(holders):  # room that was held for them is now to be sold
        ledger.review_by(ledger.now)
    ledger.priced_out |= is_loser
    in_line = None if ranking.in_line is None else queue.jobs.take(ranking.in_line)
    results = ranking.prices, ranking.pools, ranking.leontief_welfare, holders, in_line
    ledger.markets.append(MarketResult(queue.jobs.take(winners), queue.jobs.take(losers), *results))


def lend_booked(ledger: Ledger) -> None:
    """Start jobs that can be stopped on the booked room that is idle."""
    if ledger.policy.preemption and ledger.room.booking_namespaces:
        jobs = np.flatnonzero(ledger.in_play & (ledger.queue.jobs.column("is_preemptible") > 0))
        _cheapest_first(ledger, jobs, ledger.room.open_to(may_borrow=True))


def displace_fillers(ledger: Ledger) -> None:
    """Start the jobs that found no free room on the room of fillers.

    A filler is a pod of negative priority, which kube-scheduler evicts to bind the job.
    """
    queue, room = ledger.queue, ledger.room
    if not ledger.snapshot.usage.fillers or ledger.starts_left <= 0:
        return
    may_evict = ledger.in_play & evicts_fillers(
        queue.priority, queue.jobs.column("may_preempt") > 0
    )
    may_evict[ledger.holding(Cause.PREEMPTION)] = False
    with room.counting_as_free(queue.table(ledger.snapshot.usage.fillers, "fillers")):
        for job in [job for job in ledger.holders if may_evict[job]]:
            trial = room.open_to(queue.jobs[job]).within(ledger.bars.open_to(job))
            nodes = find(trial.for_job(job), queue.kind_of[job])
            ledger.commit({} if nodes is None else {job: nodes})
        jobs, bar_of = np.flatnonzero(may_evict & ledger.in_play), ledger.bars.number_of
        for its in grouped(jobs[ordered_by(bar_of[jobs])], bar_of) if len(jobs) else ():
            _cheapest_first(ledger, its, room.open_to().within(ledger.bars.open_to(its[0])))


def _cheapest_first(ledger: Ledger, jobs: Indices, trial: FreeCapacity) -> None:
    """Start jobs on room that no market has priced."""
    queue, shares, most = ledger.queue, ledger.shares, ledger.starts_left
    if most > 0 and len(jobs := jobs[fitting(trial, jobs)]):
        sizes = queue.sizes[queue.kind_of[jobs]]
        jobs = jobs[shares.order(queue.jobs.take(jobs), sizes, shares.size)]
        assignments = assign(trial, jobs, pack_front(trial, jobs, most), most=most)
        ledger.commit(assignments, [Via.LEFTOVER] * len(assignments))


# These are owed a start, whatever their priority.
FIRST_LANES: tuple[Lane, ...] = (
    start_later_stages,
    start_winners,
    start_booked,
    start_resumed,
    preempt_for_bookings,
    start_guaranteed,
    reclaim,
)
# These run before each market. The last two only hold room, for jobs that start in a later round.
TIER_LANES: tuple[Lane, ...] = (start_reserved, head_start, preempt, reserve_ahead)
