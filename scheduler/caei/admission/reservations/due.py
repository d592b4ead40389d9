"""Which jobs are due a reservation, and in which order."""

from typing import NamedTuple

import numpy as np

from caei.admission.ledger import Ledger
from caei.admission.placement.fit import fitting
from caei.admission.reservations.idle import MAX_DEBT_SECONDS, owing
from caei.admission.shares import Shares
from caei.market.numeric.arrays import Bools, Indices, ordered_by

# A job waits this fraction of a typical drain before it gets one. A drain is guessed to take as
# long as the node's oldest job has run. With less, wide jobs start sooner and all others later.
_PATIENCE = 0.4
NEGLIGIBLE_DRAIN_SECONDS = 900.0
# For a reservation with a start time, a job waits one `reserveAfter` for each `_MINUTES` of its run
# time: by default, twice its run time. A vast job, which needs over half the cluster, waits half.
_MINUTES, _VAST_MINUTES, _VAST = 7.5, 30.0, 0.5
_WIDE_TIMES = 96  # the most `reserveAfter`s that a wide job waits, since it seldom fits by chance
# A job has waited long at so many times its run time. With less, a flood of short jobs keeps other
# tenants waiting for less long, and the mean wait is longer.
_LONG_TIMES = 2


class Due(NamedTuple):
    """Masks of the jobs that may get a reservation, one for each kind of reservation."""

    timed: Bools  # if it has a start time
    draining: Bools  # also if nobody knows how long its nodes take to drain


def overtaken(ledger: Ledger, candidates: Bools) -> Due:
    """The candidates that are due a reservation: just overtaken, and waiting long enough.

    A drain also needs idle allowance. The rest of a started gang, a job that an admin has bumped
    and the first job in each guarantee need not be overtaken, or wait.
    """
    queue, waited, knows_ends = ledger.queue, ledger.waited, ledger.room.knows_ends
    found = Due(candidates & queue.resumes & knows_ends, candidates & queue.resumes)
    # The rest of a gang may run up a debt. The margin keeps it from being given up again at once.
    found.draining[owing(ledger, np.flatnonzero(found.draining), MAX_DEBT_SECONDS / 2)] = False
    if ledger.assignments and ledger.starts_left > 0:
        # A job that was only outbid will get a head start, which keeps no room idle.
        has_hope = ledger.priced_out & (waited < ledger.policy.reserve_within)
        jobs = np.flatnonzero(candidates & ~has_hope)
        patient = jobs[waited[jobs] >= _patience(ledger)]
        may_drain = np.setdiff1d(patient, owing(ledger, patient, 0), assume_unique=True)
        ripe = _ripe(ledger, jobs) if knows_ends else jobs[:0]
        if ledger.room.capacity.lifetimes.are_mostly_declared:
            may_drain = _ripe(ledger, may_drain)
        is_overtaken, jobs = np.zeros_like(candidates), np.union1d(ripe, may_drain)
        is_overtaken[jobs] = _overtaken(ledger, jobs)
        found.timed[ripe] |= is_overtaken[ripe]
        found.draining[may_drain] |= is_overtaken[may_drain]
    if ledger.starts_left > 0:
        owed = _first_owed(ledger, candidates)
        found.timed[owed], found.draining[owed] = knows_ends, True
    if len(new := np.flatnonzero(found.draining)):
        found.draining[new] = fitting(ledger.drained, new)
    return found


def _first_owed(ledger: Ledger, candidates: Bools) -> list[int]:
    """The jobs that an admin has bumped, and the first in each guarantee with no room held yet."""
    served = {ledger.owed[job] for job in ledger.holders if job in ledger.owed}
    found = []
    for job, guarantee in ledger.owed.items():
        if candidates[job] and (guarantee is None or guarantee not in served):
            found.append(job)
            served.add(guarantee)
    return found


def sure_to_be_overtaken(ledger: Ledger, jobs: Indices) -> Indices:
    """The jobs that get a start time without first being overtaken, once they have waited enough.

    They are those that need over half the cluster, and the oldest job if it needs over half a node.
    The tenant must be within its fair share, or it could skip the market by queuing only such jobs.
    """
    queue, shares = ledger.queue, ledger.shares
    is_sure = queue.sizes[queue.kind_of[jobs]] > _VAST
    is_sure[:1] |= queue.is_wide[queue.kind_of[jobs[:1]]]
    if len(jobs := _ripe(ledger, jobs[is_sure])):
        jobs = jobs[shares.standing(queue.jobs.take(jobs), np.zeros(len(jobs))) <= shares.par]
    return jobs[~ledger.fitting(jobs)]


def has_waited_long(ledger: Ledger, jobs: Indices) -> Bools:
    """Mark the jobs that have waited twice their run time. No run time counts as a day."""
    minutes = ledger.queue.jobs.take(jobs).priced_minutes
    return np.asarray(ledger.waited[jobs] >= _LONG_TIMES * 60 * minutes)


def in_rank_order(ledger: Ledger, jobs: Indices, is_new: Bools) -> Indices:
    """The order in which jobs get nodes."""
    queue, kinds = ledger.queue, ledger.queue.kind_of[jobs]
    shares, table = Shares.of(ledger.snapshot, ledger.policy), queue.jobs.take(jobs)  # as at first
    is_late = (waited := ledger.waited[jobs]) >= ledger.policy.reserve_within
    standing = shares.standing(table, queue.sizes[kinds])
    first = (
        ~queue.resumes[jobs],  # 1. The rest of a gang, whose other pods sit idle.
        ~np.isin(jobs, [*ledger.owed]),  # 2. Within a guarantee, or bumped by an admin.
        -queue.priority[jobs],  # 3. A higher priority. Only these three take nodes from a holder.
        is_new,  # 4. A job that has a reservation keeps it, or it could starve.
    )
    if not ledger.room.capacity.lifetimes.are_mostly_declared:
        # 5. Wide, or waiting for `reserveWithin`. 6. The smaller share. 7. The older.
        return jobs[ordered_by(*first, ~(queue.is_wide[kinds] | is_late), standing)]
    is_long = has_waited_long(ledger, jobs) & (waited >= ledger.policy.overdue_after)
    is_long &= standing <= shares.par
    urgency = waited * queue.sizes[kinds] / table.priced_minutes
    # 5. Waiting for `reserveWithin`, by age. 6. A long wait, in a tenant within its fair share.
    # 7. The larger wait times size over run time.
    return jobs[ordered_by(*first, ~is_late, ~(is_long | is_late), -urgency * ~is_late)]


def _patience(ledger: Ledger) -> float:
    """How long a job waits before nodes are drained for it."""
    drain = ledger.room.capacity.lifetimes.typical - NEGLIGIBLE_DRAIN_SECONDS
    return max(ledger.policy.reserve_after, min(_PATIENCE * drain, ledger.policy.reserve_within))


def _ripe(ledger: Ledger, jobs: Indices) -> Indices:
    """The jobs that have waited long enough for a reservation with a start time."""
    queue, policy, table = ledger.queue, ledger.policy, ledger.queue.jobs.take(jobs)
    kinds = queue.kind_of[jobs]
    times = table.priced_minutes / np.where(queue.sizes[kinds] > _VAST, _VAST_MINUTES, _MINUTES)
    times = np.where(queue.is_wide[kinds], times.clip(max=_WIDE_TIMES), times)
    least = np.minimum(times * policy.reserve_after, policy.reserve_within)
    least = np.maximum(least, policy.reserve_after)
    jobs = jobs[ledger.waited[jobs] >= least]
    if len(jobs) and np.isinf(ledger.room.capacity.lifetimes.ends[ledger.in_play]).any():
        # Jobs with no run time cannot backfill, so the room kept from them needs allowance.
        return np.setdiff1d(jobs, owing(ledger, jobs, 0), assume_unique=True)
    return jobs


def _overtaken(ledger: Ledger, jobs: Indices) -> Bools:
    """Mark the jobs on whose eligible nodes one of lower rank has just started."""
    if not len(jobs):
        return np.zeros(0, dtype=bool)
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
