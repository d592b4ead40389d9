"""One round of admission."""

from collections.abc import Callable

import numpy as np

from caei.admission.audit import audit
from caei.admission.model import Admission, Decision, Policy, Sale, Snapshot, Via
from caei.admission.placement import seat
from caei.admission.pricing import Offer, by_market, cheapest_first
from caei.admission.queue import Queue
from caei.admission.reasons import explain
from caei.admission.room import Room
from caei.market.arrays import Indices

Pricing = Callable[[Room, Indices, Policy], Offer]


def decide(snapshot: Snapshot, policy: Policy) -> Decision:
    """Who starts where, and why the rest wait. A numerical fault never stops a cluster."""
    try:
        decision = _round(snapshot, policy, by_market)
        fault = next(audit(snapshot, decision), None)
    except Exception as error:
        fault = f"{type(error).__name__}: {error}"
    if fault is not None:
        decision = _round(snapshot, policy, cheapest_first)
        decision.sales, decision.fault = [], fault
        if broken := next(audit(snapshot, decision), None):
            raise AssertionError(f"the fallback is unsound too: {broken}")
    return decision


def _round(snapshot: Snapshot, policy: Policy, price: Pricing) -> Decision:
    decision = Decision()
    queue = Queue(snapshot.jobs, snapshot.fleet)
    room = Room(queue, snapshot.fleet, snapshot.used)
    waiting = np.ones(len(queue.jobs), dtype=bool)
    priced_out = ~waiting

    for priority, jobs in queue.tiers():
        buyers = jobs[room.fitting(jobs)]
        if not len(buyers):
            continue
        offer = price(room, buyers, policy)
        seats = seat(room, offer.order, offer.plan)

        winners, losers = np.split(offer.order, [offer.winners])
        waiting[list(seats)] = False
        priced_out[losers] = True
        decision.sales.append(
            Sale(
                priority,
                queue.pick(winners),
                queue.pick(losers),
                offer.prices,
                offer.leontief_welfare,
            )
        )
        for turn in np.flatnonzero(~waiting[offer.order]).tolist():
            job = offer.order[turn]
            nodes = tuple(snapshot.fleet.nodes[node].name for node in seats[job].tolist())
            via = Via.MARKET if turn < offer.winners else Via.LEFTOVER
            decision.admissions.append(
                Admission(queue.jobs[job], nodes, float(offer.costs[turn]), via)
            )

    decision.waiting = explain(queue, snapshot.fleet, np.flatnonzero(waiting), priced_out)
    return decision
