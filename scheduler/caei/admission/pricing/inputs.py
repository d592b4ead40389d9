"""The input of a market, as arrays: the goods on sale, and what each buyer wants."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from caei.admission.model.snapshot import Good, Pools
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.fit import useful_nodes
from caei.admission.pricing.pools import Pool, most_contended
from caei.admission.shares import Shares
from caei.market.clearing.baskets import Baskets
from caei.market.clearing.market import Market
from caei.market.numeric.arrays import Amounts, Bools, Indices, distinct, summable


@dataclass(frozen=True)
class MarketInput:
    """A market in arrays, with the names of its goods."""

    market: Market
    goods: list[Good]
    pools: Pools
    baskets: Baskets | None = None


def for_jobs(capacity: FreeCapacity, buyers: Indices) -> MarketInput:
    """The market in which each of these buyers has an income."""
    kinds, type_of = _types(capacity, buyers)
    pools = most_contended(capacity, buyers)
    supply, demands = _columns(
        capacity, kinds, capacity.total(useful_nodes(capacity, buyers)), pools
    )
    wanted = np.bincount(type_of) @ summable(demands, len(buyers))
    cluster = len(capacity.queue.goods)
    on_sale = np.asarray(wanted > supply, dtype=bool)
    on_sale[:cluster] = wanted[:cluster] > 0
    for column in np.flatnonzero(on_sale[cluster:]) + cluster:
        # Where every buyer of a good is in one pool, the price belongs to the pool.
        if wanted[column] == wanted[column % cluster]:
            on_sale[column % cluster] = False
    return _restricted(capacity, Market(supply, demands, type_of), np.flatnonzero(on_sale), pools)


def for_tenants(capacity: FreeCapacity, buyers: Indices, shares: Shares) -> MarketInput:
    """The market in which each tenant has an income, and a job pays for its basket.

    Only each tenant's first job decides which pools and nodes are on sale, so that a tenant cannot
    move the prices by queuing more.
    """
    queue, (kinds, type_of) = capacity.queue, _types(capacity, buyers)
    lines = shares.lines(queue.jobs.take(buyers), queue.sizes[queue.kind_of[buyers]])
    pools, free = most_contended(capacity, heads := buyers[lines.heads]), capacity.total()
    if queue.any_pod(capacity.has_filters)[queue.kind_of[heads]].all():
        is_wanted = queue.demands[queue.kind_of[heads]].any(axis=0)
        free = np.where(is_wanted, capacity.total(useful_nodes(capacity, heads)), free)
    supply, demands = _columns(capacity, kinds, free, pools)
    on_sale = np.flatnonzero(demands.any(axis=0))
    scopes = [None, *(pool.nodes for pool in pools)]
    held = np.hstack([_holdings(capacity, shares, lines.tenants, nodes) for nodes in scopes])
    incomes = list(map(shares.income, lines.tenants))
    baskets = Baskets(lines.tenant_of, lines.order, held[:, on_sale], incomes)
    return _restricted(capacity, Market(supply, demands, type_of), on_sale, pools, baskets)


def _holdings(
    capacity: FreeCapacity, shares: Shares, tenants: list[str], pool: Bools | None
) -> Amounts:
    """[tenant, good]: what each holds; if asked, only in pods that are confined to a pool."""
    node_set, among = capacity.queue.node_set, None
    if pool is not None:
        among = [each for each in shares.constraints if node_set.confines(each, pool)]
    held = [shares.held(tenant, among) for tenant in tenants]
    table = np.array([[each.get(g, 0) for g in capacity.queue.goods] for each in held], object)
    return summable(table.reshape(len(held), len(capacity.queue.goods)), len(held) + 1)


def _types(capacity: FreeCapacity, buyers: Indices) -> tuple[Indices, Indices]:
    """One sample kind for each distinct type among the buyers, and each buyer's type."""
    return distinct(capacity.queue.type_of[capacity.queue.kind_of[buyers]])


def _columns(
    capacity: FreeCapacity, kinds: Indices, supply: Amounts, pools: Sequence[Pool]
) -> tuple[Amounts, Amounts]:
    demands = [
        capacity.queue.demands[kinds],
        *(capacity.queue.demands_under(pool.confined)[kinds] for pool in pools),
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
    members = {pool.name: frozenset(compress(queue.constraints, pool.confined)) for pool in pools}
    market = Market(full.supply[columns], full.demands[:, columns], full.type_of)
    return MarketInput(market, [goods[column] for column in columns], members, baskets)
