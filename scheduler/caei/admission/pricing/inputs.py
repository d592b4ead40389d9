"""What is on sale to some buyers: the cluster's goods, and those of its pools."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from caei.admission.model.snapshot import Good, Pools
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.fit import useful_room
from caei.admission.pricing.pools import Pool, most_contended
from caei.admission.queue.tenants import Tenants
from caei.market.clearing.baskets import Baskets, heads_of
from caei.market.clearing.market import Market
from caei.market.numeric.arrays import Amounts, Indices, distinct, summable


@dataclass(frozen=True)
class MarketInput:
    """A market in arrays, with the names of its goods."""

    market: Market
    goods: list[Good]
    pools: Pools
    baskets: Baskets | None = None


def market_input_for(
    capacity: FreeCapacity, buyers: Indices, tenants: Tenants | None
) -> MarketInput:
    """The supply and the demands of the market in which these buyers meet."""
    return _for_tenants(capacity, buyers, tenants) if tenants else _for_jobs(capacity, buyers)


def _for_jobs(capacity: FreeCapacity, buyers: Indices) -> MarketInput:
    kinds, type_of = _types(capacity, buyers)
    pools = most_contended(capacity, buyers)
    supply, demands = _columns(capacity, kinds, useful_room(capacity, buyers), pools)
    wanted = np.bincount(type_of) @ summable(demands, len(buyers))
    cluster = len(capacity.queue.goods)
    on_sale = np.asarray(wanted > supply, dtype=bool)
    on_sale[:cluster] = wanted[:cluster] > 0
    for column in np.flatnonzero(on_sale[cluster:]) + cluster:
        # Where every buyer of a good is in one pool, the price belongs to the pool.
        if wanted[column] == wanted[column % cluster]:
            on_sale[column % cluster] = False
    return _restricted(capacity, Market(supply, demands, type_of), np.flatnonzero(on_sale), pools)


def _for_tenants(capacity: FreeCapacity, buyers: Indices, tenants: Tenants) -> MarketInput:
    """A market of baskets. Only first jobs in line choose pools and nodes, so a flood does not."""
    kinds, type_of = _types(capacity, buyers)
    owners, lines = tenants.of[buyers], tenants.lines(buyers)
    queue, heads = capacity.queue, buyers[heads_of(lines, owners)]
    pools = most_contended(capacity, heads)
    free = summable(capacity.free, capacity.free.shape[1]).sum(axis=1)
    if queue.any_pod(capacity.has_filters)[queue.kind_of[heads]].all():
        is_wanted = queue.demands(queue.kind_of[heads]).any(axis=0)
        free = np.where(is_wanted, useful_room(capacity, heads), free)
    supply, demands = _columns(capacity, kinds, free, pools)
    scopes = [None, *(pool.nodes for pool in pools)]
    holdings = np.hstack([tenants.holdings(nodes) for nodes in scopes])
    on_sale = np.flatnonzero(demands.any(axis=0))
    baskets = Baskets(owners, lines, holdings[:, on_sale], tenants.weights)
    return _restricted(capacity, Market(supply, demands, type_of), on_sale, pools, baskets)


def _types(capacity: FreeCapacity, buyers: Indices) -> tuple[Indices, Indices]:
    """A kind for each type of buyer, and each buyer's type."""
    return distinct(capacity.queue.pattern_of[capacity.queue.kind_of[buyers]])


def _columns(
    capacity: FreeCapacity, kinds: Indices, supply: Amounts, pools: Sequence[Pool]
) -> tuple[Amounts, Amounts]:
    demands = [
        capacity.queue.demands(kinds),
        *(capacity.queue.demands(kinds, p.rules) for p in pools),
    ]
    return np.hstack([supply, *(pool.supply for pool in pools)]), np.hstack(demands)


def _restricted(
    capacity: FreeCapacity,
    full: Market,
    columns: Indices,
    pools: Sequence[Pool],
    baskets: Baskets | None = None,
) -> MarketInput:
    """The market for some of the goods only."""
    queue = capacity.queue
    goods = [(good, pool) for pool in ("", *(p.name for p in pools)) for good in queue.goods]
    members = {
        pool.name: frozenset(queue.rules[rule] for rule in np.flatnonzero(pool.rules))
        for pool in pools
    }
    market = Market(full.supply[columns], full.demands[:, columns], full.type_of)
    return MarketInput(market, [goods[column] for column in columns], members, baskets)
