"""The jobs that wait only for room, in the order in which they would buy it."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from caei.admission.decision import Decision, Waits
from caei.admission.model.jobs import Job
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.waits import Reason
from caei.admission.pricing.scarcity import unit_prices
from caei.admission.queue.queue import Queue
from caei.admission.shares import Shares
from caei.market.numeric.arrays import ordered_by

_LEAST_COST = 1e-9
_FOR_NODES = (
    Reason.NO_ROOM,
    Reason.PRICED_OUT,
    Reason.RESERVED,
    Reason.TOO_LARGE,
    Reason.NO_ELIGIBLE_NODE,
    Reason.PLACEMENT_RULE,
    Reason.SEARCH_LIMIT,
)


def lacking_nodes(decision: Decision) -> Waits:
    """The jobs that are whole and within every limit, and wait only for somewhere to run."""
    return decision.waiting.because(*_FOR_NODES)


def in_market_order(
    waits: Waits, first: Collection[str], snapshot: Snapshot, policy: Policy
) -> Iterator[Job]:
    """The jobs, in the order in which they would buy at the scarcity prices; some `first`."""
    queue = Queue(waits.jobs, snapshot.node_set, snapshot.memory.cache)
    price_of = unit_prices(snapshot.scarcity, snapshot.node_set)

    def worth(bundle: Mapping[str, int]) -> float:
        return sum(price_of.get(good, 0) * amount for good, amount in bundle.items())

    # No job is free, or those that want only what no node has yet would not take turns.
    prices = np.array([price_of.get(good, 0.0) for good in queue.goods])
    costs = (queue.demands.astype(float) @ prices)[queue.kind_of] + _LEAST_COST
    order = Shares.of(snapshot, policy).order(queue.jobs, costs, worth)
    order = order[ordered_by(~queue.jobs.has(first)[order], ~queue.resumes[order])]
    return (queue.jobs[job] for job in order.tolist())
