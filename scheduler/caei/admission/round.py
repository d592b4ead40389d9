"""One round of admission."""

from collections.abc import Callable

from msgspec.structs import replace

from caei.admission.audit import audit
from caei.admission.backlog import Jobs
from caei.admission.decision import Decision
from caei.admission.limits import surplus_drivers, surplus_jobs
from caei.admission.model import Policy, Snapshot
from caei.admission.placement import seat
from caei.admission.pricing import Offer, by_market, cheapest_first
from caei.admission.queue import Queue
from caei.admission.reasons import explain
from caei.admission.reservations import claim, overdue, reserve, resume
from caei.admission.room import Room
from caei.admission.tally import Tally
from caei.admission.tenancy import Tenancy
from caei.market.arrays import Indices

Pricing = Callable[[Room, Indices, Tenancy | None, Policy], Offer]


def decide(snapshot: Snapshot, policy: Policy) -> Decision:
    """Who starts where, and why the rest wait. A numerical fault never stops a cluster."""
    snapshot = replace(snapshot, jobs=Jobs.of(snapshot.jobs))
    try:
        decision = _round(snapshot, policy, by_market)
        fault = next(audit(snapshot, policy, decision), None)
    except Exception as error:
        fault = f"{type(error).__name__}: {error}"
    if fault is not None:
        decision = _round(snapshot, policy, cheapest_first)
        decision.sales, decision.fault = [], fault
        if broken := next(audit(snapshot, policy, decision), None):
            raise AssertionError(f"the fallback is unsound too: {broken}")
    return decision


def _round(snapshot: Snapshot, policy: Policy, price: Pricing) -> Decision:
    queue = Queue(snapshot.jobs, snapshot.fleet)
    room = Room(queue, snapshot.used)
    tally = Tally(room)
    tenancy = Tenancy(queue, snapshot, tally.admissions) if policy.incomes == "tenant" else None
    drivers, excess = surplus_drivers(room, snapshot), surplus_jobs(queue, policy.max_queue)
    capped = drivers | excess

    tally.honour(resume(room))
    for tier in queue.tiers(by_priority=tenancy is None):
        tier = tier[~capped[tier]]
        tally.honour(claim(room, tally.still_waiting(tier), snapshot, policy))
        tally.honour(overdue(room, tally.still_waiting(tier), snapshot, policy))
        jobs = tally.still_waiting(tier)
        if len(buyers := jobs[room.fitting(jobs)]):
            offer = price(room, buyers, tenancy, policy)
            tally.sell(offer, seat(room, offer.order, offer.plan, offer.lines))

    memory = reserve(tally, capped, snapshot, tenancy, policy)
    return Decision(tally.admissions, explain(tally, drivers, excess, memory), tally.sales, memory)
