"""Which jobs are due a reservation, and in which order."""

from typing import NamedTuple

import numpy as np

from caei.admission.ledger import Ledger
from caei.admission.placement.fit import fitting
from caei.admission.reservations.idle import MAX_DEBT_SECONDS, owing
from caei.admission.shares import Shares
from caei.market.numeric.arrays import Bools, Indices, ordered_by

# Before a job gets a reservation it waits this part of the age of the typical node's oldest job,
# which is the guess at how long a drain takes. With less, wide jobs start sooner and others later.
_PATIENCE = 0.4
NEGLIGIBLE_DRAIN_SECONDS = 900.0
# For a reservation with a start time, a job waits `reserveAfter` for each so many minutes of its
# run time. The trade is the same. A vast job, which needs over half the cluster, waits less.
_MINUTES, _VAST_MINUTES, _VAST = 7.5, 30.0, 0.5
_WIDE_TIMES = 96  # the most for a wide job, since room seldom suits one by chance
# A job has waited long at so many times its run time. With less, a flood of short jobs keeps other
# tenants waiting for less long, and the mean wait is longer.
_LONG_TIMES = 2


class Due(NamedTuple):
    """Marks the jobs that may get a reservation."""

    timed: Bools  # if it has a start time
    draining: Bools  # also if nobody knows how long its nodes take to drain


def overtaken(ledger: Ledger, candidates: Bools) -> Due:
    """The jobs that have just been overtaken, and have waited enough. A drain needs allowance."""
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
    """Those that an admin has bumped, and the first in each guarantee that has no holder yet."""
    served = {ledger.owed[job] for job in ledger.holders if job in ledger.owed}
    found = []
    for job, guarantee in ledger.owed.items():
        if candidates[job] and (guarantee is None or guarantee not in served):
            found.append(job)
            served.add(guarantee)
    return found


def sure_to_be_overtaken(ledger: Ledger, jobs: Indices) -> Indices:
    """Of some jobs, the vast ones, and the oldest if it is wide, once they have waited enough.

    Their tenants must be within their shares, or a flood of them would never meet the market.
    """
    queue, shares = ledger.queue, ledger.shares
    is_sure = queue.sizes[queue.kind_of[jobs]] > _VAST
    is_sure[:1] |= queue.is_wide[queue.kind_of[jobs[:1]]]
    if len(jobs := _ripe(ledger, jobs[is_sure])):
        jobs = jobs[shares.standing(queue.jobs.take(jobs), np.zeros(len(jobs))) <= shares.par]
    return jobs[~ledger.fitting(jobs)]


def has_waited_long(ledger: Ledger, jobs: Indices) -> Bools:
    """Mark the jobs whose wait is long for their run time."""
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
        is_new,  # 4. A holder: a reservation that moves starves its job.
    )
    if not ledger.room.capacity.lifetimes.are_mostly_declared:
        # 5. A job that room is unlikely to suit by chance. 6. The poorer, the older.
        return jobs[ordered_by(*first, ~(queue.is_wide[kinds] | is_late), standing)]
    is_long = has_waited_long(ledger, jobs) & (waited >= ledger.policy.overdue_after)
    is_long &= standing <= shares.par
    urgency = waited * queue.sizes[kinds] / table.priced_minutes
    # 5. The late, by age. 6. A long wait within a share. 7. The older, the wider, the shorter.
    return jobs[ordered_by(*first, ~is_late, ~(is_long | is_late), -urgency * ~is_late)]


def _patience(ledger: Ledger) -> float:
    """How long a job waits before nodes are drained for it."""
    drain = ledger.room.capacity.lifetimes.typical - NEGLIGIBLE_DRAIN_SECONDS
    return max(ledger.policy.reserve_after, min(_PATIENCE * drain, ledger.policy.reserve_within))


def _ripe(ledger: Ledger, jobs: Indices) -> Indices:
    """Those of some jobs that may have a reservation with a start time by now."""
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
