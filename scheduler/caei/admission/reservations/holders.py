"""Carrying reservations from round to round: holding their room, and starting their jobs."""

import math
from collections import defaultdict

import numpy as np
from msgspec.structs import replace

from caei.admission.ledger import Ledger
from caei.admission.model.holds import Cause
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
from caei.admission.reservations.due import in_rank_order, overtaken, sure_to_be_overtaken
from caei.admission.reservations.idle import has_cost_too_much
from caei.admission.reservations.planner import MAX_TRIES, Planner, end_of_term
from caei.market.numeric.arrays import Indices, occurrence


def start_reserved(ledger: Ledger, jobs: Indices) -> None:
    """Hold the reserved room again, and start each holder that fits, there or anywhere else."""
    queue, places = ledger.queue, defaultdict[int, list[Indices]](list)
    for job, holds in ledger.earlier_holds(Cause.RESERVATION, jobs).items():
        if job in ledger.holders:  # an earlier lane has held its room
            continue
        for hold in holds:
            nodes, pods = ledger.nodes_of(job, hold.nodes), queue.pods(queue.kind_of[job])
            if nodes is not None and (hold.start > ledger.now or ledger.drained.fits(pods, nodes)):
                if hold.end == math.inf:  # it was read from the cluster
                    hold = replace(hold, end=end_of_term(ledger, job, hold.start))
                ledger.hold(job, hold)
                places[job].append(nodes)
    holders = np.array(list(places), dtype=np.intp)
    for job in holders[fitting(ledger.room.capacity, holders)].tolist():
        if ledger.starts_left > 0:
            kind, trial = queue.kind_of[job], ledger.room.open_to(queue.jobs[job]).for_job(job)
            nodes = next((its for its in places[job] if trial.fits(queue.pods(kind), its)), None)
            nodes = find(trial, kind) if nodes is None else nodes
            ledger.commit({} if nodes is None else {job: nodes})


def reserve_ahead(ledger: Ledger, jobs: Indices) -> None:
    """Give the widest jobs a start time before the market, so that it only backfills their room."""
    if not ledger.room.knows_ends or ledger.starts_left <= 0:
        return
    new = sure_to_be_overtaken(ledger, np.setdiff1d(jobs, [*ledger.holders], assume_unique=True))
    if not len(new):
        return
    holders, planner = ledger.holding(Cause.RESERVATION), Planner(ledger)
    for job in _to_try(ledger, np.union1d(new, holders).astype(np.intp), holders):
        if job in ledger.holders:
            planner.count(job)
        else:
            planner.grant(job, may_drain=False)


def reserve(ledger: Ledger) -> None:
    """Carry the reservations on, and make more for the jobs that were overtaken, in rank order."""
    may_reserve = ledger.in_play.copy()
    may_reserve[ledger.holding(Cause.PREEMPTION)] = False
    before = ledger.earlier_holds(Cause.RESERVATION, np.flatnonzero(may_reserve))
    holders = [*before, *(job for job in ledger.holding(Cause.RESERVATION) if job not in before)]
    is_holder = np.zeros_like(may_reserve)
    is_holder[holders] = True
    new = overtaken(ledger, may_reserve & ~is_holder)
    if not len(jobs := np.flatnonzero(new.timed | new.draining | is_holder)):
        return
    planner = Planner(ledger)
    for job in _to_try(ledger, jobs, holders):
        if not is_holder[job]:
            planner.grant(job, may_drain=bool(new.draining[job]))
        elif has_cost_too_much(ledger, job):
            ledger.release(job)
            ledger.review_by(ledger.now)  # its room is to be sold
        elif not planner.keep(job):
            planner.move(
                job, min(before[job][0].start, ledger.now) if job in before else ledger.now
            )


def _to_try(ledger: Ledger, jobs: Indices, holders: list[int]) -> list[int]:
    """The jobs to plan for, in rank order: every holder, and the first few others of each kind."""
    jobs = in_rank_order(ledger, jobs, ~np.isin(jobs, holders))
    is_tried = occurrence(ledger.queue.kind_of[jobs]) < MAX_TRIES
    is_tried &= is_tried.cumsum() <= MAX_TRIES**2 + len(holders) * ledger.room.knows_ends
    return list(jobs[np.isin(jobs, holders) | is_tried].tolist())
