"""One round of admission: which waiting jobs start, and on which nodes.

Start reading at `_round`, which lists the steps. docs/round.md has worked examples, and
docs/development.md a glossary.
"""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from caei.admission.audit import audit
from caei.admission.bookings.nodes import book
from caei.admission.decision import Decision, Fault, Waits
from caei.admission.guarantees.lending import bar_firm_jobs
from caei.admission.lanes import FIRST_LANES, TIER_LANES, displace_fillers, lend_booked, sell
from caei.admission.ledger import Ledger
from caei.admission.limits import apply_limits, apply_pauses
from caei.admission.model.jobs import Job
from caei.admission.model.memory import Cache
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.preemption.preemptor import preempt_for_guarantees, preempt_within_namespaces
from caei.admission.pricing.ranking import Ranking, Sale, by_market, cheapest_first
from caei.admission.queue.table import JobTable
from caei.admission.reasons import AFTER_A_FAULT, explain
from caei.admission.reservations.holders import reserve
from caei.admission.reservations.idle import charge_allowance
from caei.admission.settling import settle
from caei.market.numeric.arrays import Indices

# How long a job sits out after a fault. Shorter repeats the fault, which may cost others a round.
_SIT_OUT_SECONDS = 300.0
_MAX_ATTEMPTS = 5  # at one round. After that the next round goes on with the search for culprits.


def decide(snapshot: Snapshot, policy: Policy) -> Decision:
    """The round's decision: which jobs start on which nodes, and why the others wait.

    A bug must not stop all admissions. So a phase that raises is skipped, a market that raises is
    replaced by cheapest first, and a job that breaks the round or fails the audit sits out.
    """
    jobs, now = JobTable.of(snapshot.jobs), snapshot.now
    refused = {key: until for key, until in snapshot.memory.refused_until.items() if until > now}
    playing = jobs.without(refused) if refused else jobs
    decision = _outliving_bad_jobs(replace(snapshot, jobs=playing), policy)
    if blamed := {fault.job for fault in decision.faults if fault.job}:
        decision.drop(blamed)
    if refused := refused | dict.fromkeys(blamed, now + _SIT_OUT_SECONDS):
        decision.waiting = decision.waiting.adding(jobs, refused, AFTER_A_FAULT)
        review_at = min(decision.memory.review_at, now if blamed else min(refused.values()))
        decision.memory = replace(decision.memory, refused_until=refused, review_at=review_at)
    return decision


def _round(snapshot: Snapshot, policy: Policy, rank: Callable[[Sale], Ranking]) -> Decision:
    """Run every step once, without the audit. `rank` orders the jobs in each market."""
    ledger = Ledger(snapshot, policy)

    def run(phase: Callable[..., None], *jobs: Indices) -> None:
        with ledger.phase(phase.__name__):
            phase(ledger, *jobs)

    # 1. Hold the room of the bookings, and set aside the jobs that are paused or past a limit.
    #    Close guaranteed room to the jobs that could not give it back.
    run(book)
    run(apply_pauses)
    run(apply_limits)
    run(bar_firm_jobs)
    # 2. Start the jobs that are owed: by a preemption, a booking, a started gang or a guarantee.
    for lane in FIRST_LANES:
        run(lane, np.flatnonzero(ledger.in_play))
    # 3 to 5. For each priority that buys first: reservations and head starts, victims, the market.
    for tier in ledger.shares.tiers(ledger.queue.jobs):
        for lane in TIER_LANES:
            if len(tier := tier[ledger.in_play[tier]]):
                run(lane, tier)
        sell(ledger, tier[ledger.in_play[tier]], rank)
    # 6. Lend idle booked room. Stop borrowers for the jobs in a guarantee that found no other room,
    #    and less urgent jobs for urgent ones at their namespace's limit.
    run(lend_booked)
    run(preempt_for_guarantees, np.flatnonzero(ledger.in_play))
    run(preempt_within_namespaces)
    # 7. Move the admitted jobs to the nodes that they prefer. Then use the fillers' room.
    run(settle)
    run(displace_fillers)
    # 8. Reserve nodes for the jobs that were overtaken, and charge for the room that is idle.
    run(reserve)
    run(charge_allowance)
    # 9. Say why each of the others waits.
    waiting = explain(ledger)
    admissions, preemptions, memory = ledger.admissions, ledger.preemptions, ledger.memory()
    owners = frozenset(
        its.tenant for job, its in ledger.owed.items() if its and ledger.waiting[job]
    )
    return Decision(admissions, waiting, ledger.markets, memory, preemptions, ledger.faults, owners)


def _audited(snapshot: Snapshot, policy: Policy) -> Decision:
    """The round's decision with the audit's refusals. If either raises, retry without prices."""
    try:
        decision = _round(snapshot, policy, by_market)
        refusals = audit(snapshot, policy, decision)
    except Exception as error:
        decision = _round(snapshot, policy, cheapest_first)
        decision.markets = []
        decision.faults.insert(0, Fault("market", error))
        refusals = audit(snapshot, policy, decision)
    decision.faults += refusals
    return decision


def _outliving_bad_jobs(snapshot: Snapshot, policy: Policy) -> Decision:
    """The audited decision, leaving out any jobs that make even cheapest first raise."""
    faults, suspects = list[Fault](), set[str]()
    for _ in range(_MAX_ATTEMPTS):
        try:
            decision = _audited(snapshot, policy)
        except Exception as error:
            snapshot = replace(snapshot, memory=replace(snapshot.memory, cache=Cache()))
            if (culprit := _culprit(snapshot, policy)) is None:
                raise
            # Its tenant's jobs with the same pods sit out too. After a second culprit, all do.
            jobs = JobTable.of(snapshot.jobs)
            its = (job for job in jobs if job.tenant == culprit.tenant)
            keys = [job.key for job in its if job.pods == culprit.pods or job.tenant in suspects]
            suspects.add(culprit.tenant)
            faults += [Fault("round", error, key) for key in keys]
            snapshot = replace(snapshot, jobs=jobs.without(set(keys)))
        else:
            decision.faults += faults
            return decision
    waiting = Waits(jobs := JobTable.of(snapshot.jobs), [AFTER_A_FAULT], np.zeros(len(jobs), int))
    return Decision(waiting=waiting, memory=snapshot.memory, faults=faults)


def _culprit(snapshot: Snapshot, policy: Policy) -> Job | None:
    """The oldest job that makes the round raise, by bisection; None if it raises with no jobs."""
    jobs = JobTable.of(snapshot.jobs)

    def fails(count: int) -> bool:
        try:
            oldest = jobs[:count].without(())  # a table of its own, not a view of all the jobs
            _audited(replace(snapshot, jobs=oldest), policy)
        except Exception:
            return True
        return False

    count = bisect_left(range(len(jobs) + 1), True, key=fails)
    return jobs[count - 1] if 0 < count <= len(jobs) else None
