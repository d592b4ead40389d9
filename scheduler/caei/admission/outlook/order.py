"""The jobs that wait only for room, in the order in which they would buy it."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from caei.admission.decision import Decision, Waits
from caei.admission.model.jobs import Job
from caei.admission.model.preemption import LEAST_PRICE
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.waits import Reason
from caei.admission.pricing.scarcity import unit_prices
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import grouped, ordered_by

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
    """The jobs, by their cost at the scarcity prices. Those named `first` count as bought.

    With tenant incomes a job's cost includes what its tenant holds, and its jobs ahead in line.
    """
    queue = Queue(waits.jobs, snapshot.node_set)
    price_of = unit_prices(snapshot.scarcity, snapshot.node_set)

    def worth(bundle: Mapping[str, int]) -> float:
        return sum(price_of.get(good, 0) * amount for good, amount in bundle.items())

    # Pods count too, or jobs that want only what no node has yet would all cost nothing.
    prices = np.array([price_of.get(good, 0.0) for good in queue.goods])
    costs = queue.demands(queue.kind_of).astype(float) @ prices + LEAST_PRICE**2
    is_later = ~queue.jobs.has(first)
    if policy.incomes == "job":
        costs[: queue.jobs.created_by(snapshot.now - policy.overdue_after)] = 0
        order = ordered_by(is_later, ~queue.resumes, -queue.priority, costs)
    else:
        tenant_of, tenants = queue.jobs.column("tenant"), queue.catalog.tenants.values
        for its in grouped(ordered_by(tenant_of, is_later, -queue.priority), tenant_of):
            tenant = tenants[tenant_of[its[0]]]
            held = worth(snapshot.usage.by_tenant.get(tenant, {}))
            costs[its] = (held + costs[its].cumsum()) / float(snapshot.weight(tenant))
        order = ordered_by(is_later, ~queue.resumes, costs)
    return (queue.jobs[job] for job in order.tolist())
