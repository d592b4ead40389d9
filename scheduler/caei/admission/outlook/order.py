"""The jobs that wait only for room, in the order in which they would buy it."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from caei.admission.decision import Decision, Waits
from caei.admission.lines import Lines
from caei.admission.model.jobs import Job
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.waits import Reason
from caei.admission.pricing.scarcity import unit_prices
from caei.admission.queue.queue import Queue
from caei.admission.shares import Shares
from caei.market.numeric.arrays import Indices, ordered_by

_LEAST_COST = 1e-9
_FOR_NODES = (
    Reason.NO_ROOM,
    Reason.PRICED_OUT,
    Reason.RESERVED,
    Reason.GUARANTEED,
    Reason.TOO_LARGE,
    Reason.NO_ELIGIBLE_NODE,
    Reason.PLACEMENT_RULE,
    Reason.SEARCH_LIMIT,
)


def lacking_nodes(decision: Decision) -> Waits:
    """The jobs that are whole and within every limit, and wait only for somewhere to run."""
    return decision.waiting.because(*_FOR_NODES)


def asking_for_nodes(
    waits: Waits,
    asking: Collection[str],
    timeouts: Mapping[str, int],
    most: int,
    snapshot: Snapshot,
    policy: Policy,
) -> Iterator[Job]:
    """The jobs that are to ask the autoscaler for nodes, up to about `most` pods.

    Tenants take turns by weight, and among equals the tenant with fewer `timeouts` goes first. A
    job that is already `asking` keeps its place in its tenant's line, since nodes may be on their
    way. A gang asks whole, but uses up no more of `most` than its tenant's part.
    """
    queue = Queue(waits.jobs, snapshot.node_set, snapshot.memory.cache)
    shares = Shares.of(snapshot, policy)
    lines = Lines.of(queue.jobs, order := _market_order(queue, asking, snapshot, shares))
    pods = queue.pod_counts[queue.kind_of]
    weights = np.array([*map(shares.weight, lines.tenants)], dtype=float)[lines.tenant_of]
    turns = lines.ahead(pods.astype(float)) / weights
    misses = np.array([timeouts.get(tenant, 0) for tenant in lines.tenants])[lines.tenant_of]
    order = order[ordered_by(turns[order], ~queue.jobs.has(asking)[order], misses[order])]
    counted = np.minimum(pods, np.ceil(most * weights / weights[lines.heads].sum()))[order]
    return iter(queue.jobs.take(order[counted.cumsum() - counted < most]))


def in_market_order(
    waits: Waits, first: Collection[str], snapshot: Snapshot, policy: Policy
) -> Iterator[Job]:
    """The jobs, in the order in which they would buy at the scarcity prices; some `first`."""
    queue = Queue(waits.jobs, snapshot.node_set, snapshot.memory.cache)
    return iter(queue.jobs.take(_market_order(queue, first, snapshot, Shares.of(snapshot, policy))))


def _market_order(
    queue: Queue, first: Collection[str], snapshot: Snapshot, shares: Shares
) -> Indices:
    price_of = unit_prices(snapshot.scarcity, snapshot.node_set)

    def worth(bundle: Mapping[str, int]) -> float:
        return sum(price_of.get(good, 0) * amount for good, amount in bundle.items())

    # No job is free, or those that want only what no node has yet would not take turns.
    prices = np.array([price_of.get(good, 0.0) for good in queue.goods])
    costs = (queue.demands.astype(float) @ prices)[queue.kind_of] + _LEAST_COST
    order = shares.order(queue.jobs, costs, worth)
    return order[ordered_by(~queue.jobs.has(first)[order], ~queue.resumes[order])]
