"""One round of admission."""

from collections.abc import Callable

from msgspec.structs import replace

from caei.admission.ahead import place_overdue, place_reserved, place_resumed
from caei.admission.audit import audit
from caei.admission.builder import DecisionBuilder
from caei.admission.decision import Decision
from caei.admission.limits import over_namespace_limits, surplus_drivers, surplus_jobs
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.placement.assign import assign
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.fit import fitting
from caei.admission.placement.preferences import preferred
from caei.admission.preemption.preemptor import Preemptor
from caei.admission.pricing.ranking import Ranking, by_market, cheapest_first
from caei.admission.queue.queue import Queue
from caei.admission.queue.table import JobTable
from caei.admission.queue.tenants import Tenants
from caei.admission.reasons import explain
from caei.admission.reservations import update_reservations
from caei.market.numeric.arrays import Indices

Ranker = Callable[[FreeCapacity, Indices, Tenants | None, Policy], Ranking]


def decide(snapshot: Snapshot, policy: Policy) -> Decision:
    """Who starts where, and why the rest wait.

    If a solver or the audit fails, the round runs again with the cheapest jobs first and no
    preemption, so that a fault never stops a cluster.
    """
    snapshot = replace(snapshot, jobs=JobTable.of(snapshot.jobs))
    try:
        decision = _round(snapshot, policy, by_market)
        audit(snapshot, policy, decision)
    except Exception as fault:
        decision = _round(snapshot, replace(policy, preemption=False), cheapest_first)
        decision.markets, decision.fault = [], fault
        audit(snapshot, policy, decision)
    return decision


def _round(snapshot: Snapshot, policy: Policy, rank: Ranker) -> Decision:
    # 1. Lay out the waiting jobs and the free capacity, and set aside the jobs past a limit.
    queue = Queue(snapshot.jobs, snapshot.node_set)
    capacity = FreeCapacity(queue, snapshot.usage, snapshot.now)
    builder = DecisionBuilder(capacity)
    tenants = Tenants(queue, snapshot, builder.waiting) if policy.incomes == "tenant" else None
    drivers = surplus_drivers(capacity, snapshot.usage)
    excess = surplus_jobs(queue, policy.max_queue)
    capped = over_namespace_limits(capacity, drivers | excess, snapshot, policy)
    set_aside = drivers | excess | capped

    # 2. Admit the jobs whose victims are gone, and finish the gangs that have started in part.
    preemptor = Preemptor(builder, snapshot, policy)
    builder.admit_ahead(preemptor.place_nominated(capacity, capped))
    resumed = (queue.resumes & ~capped).nonzero()[0]
    builder.admit_ahead(place_resumed(capacity, builder.still_waiting(resumed)))

    for tier in queue.tiers(by_priority=tenants is None):
        # 3. For each priority, highest first: admit jobs with reservations, then overdue ones.
        jobs = tier[~set_aside[tier]]
        builder.admit_ahead(place_reserved(capacity, builder.still_waiting(jobs), snapshot, policy))
        builder.admit_ahead(place_overdue(capacity, builder.still_waiting(jobs), snapshot, policy))

        # 4. Choose victims for the jobs that may preempt, and hold the room for them.
        preemptor.preempt(capacity, builder.still_waiting(jobs))

        # 5. Price what is left, and admit the jobs that fit in order of cost.
        jobs = builder.still_waiting(jobs)
        if len(buyers := jobs[fitting(capacity, jobs)]):
            ranking = rank(capacity, buyers, tenants, policy)
            assignments = assign(capacity, ranking.order, ranking.plan, ranking.lines)
            builder.admit_from_market(ranking, assignments)

    # 6. Let urgent jobs at their namespace's limit stop its less urgent ones.
    preemptor.preempt_within_namespaces(capped.nonzero()[0])

    # 7. Move the admitted jobs to the nodes that they prefer.
    builder.settle(preferred(capacity, builder.assignments))

    # 8. Reserve nodes for the jobs that were overtaken.
    state = preemptor.state()
    set_aside |= queue.jobs.has(state.nominations)
    state |= update_reservations(builder, set_aside, snapshot, tenants, policy)

    # 9. Say why each of the others waits.
    waiting = explain(builder, drivers, excess, capped, snapshot.limits, state)
    return Decision(builder.admissions, waiting, builder.markets, state, preemptor.preemptions)
