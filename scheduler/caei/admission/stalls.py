"""What is on sale to some buyers: the cluster's goods, and those of its pools."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from caei.admission.model import Good, Pools
from caei.admission.pools import Pool, most_contended
from caei.admission.room import Room
from caei.admission.tenancy import Tenancy
from caei.market.arrays import Amounts, Indices, distinct, summable
from caei.market.baskets import Baskets, heads_of
from caei.market.clearing import Market


@dataclass(frozen=True)
class Stall:
    market: Market
    goods: list[Good]
    pools: Pools
    baskets: Baskets | None = None


def stall_for(room: Room, buyers: Indices, tenancy: Tenancy | None) -> Stall:
    return _for_tenants(room, buyers, tenancy) if tenancy else _for_jobs(room, buyers)


def _for_jobs(room: Room, buyers: Indices) -> Stall:
    kinds, type_of = distinct(room.queue.kind_of[buyers])
    pools = most_contended(room, buyers)
    supply, demands = _columns(room, kinds, room.supply(kinds), pools)
    wanted = np.bincount(type_of) @ summable(demands, len(buyers))
    cluster = len(room.queue.goods)
    on_sale = np.asarray(wanted > supply, dtype=bool)
    on_sale[:cluster] = wanted[:cluster] > 0
    for column in np.flatnonzero(on_sale[cluster:]) + cluster:
        # Where every buyer of a good is in one pool, the price belongs to the pool.
        if wanted[column] == wanted[column % cluster]:
            on_sale[column % cluster] = False
    return _stall(room, Market(supply, demands, type_of), np.flatnonzero(on_sale), pools)


def _for_tenants(room: Room, buyers: Indices, tenancy: Tenancy) -> Stall:
    """Only the head of each tenant's line has a say in pools, so that a flood changes nothing."""
    kinds, type_of = distinct(room.queue.kind_of[buyers])
    owners, lines = tenancy.of[buyers], tenancy.lines(buyers)
    pools = most_contended(room, buyers[heads_of(lines, owners)])
    free = summable(room.free, room.free.shape[1]).sum(axis=1)
    supply, demands = _columns(room, kinds, free, pools)
    scopes = [None, *(pool.nodes for pool in pools)]
    holdings = np.hstack([tenancy.holdings(room.queue.goods, nodes) for nodes in scopes])
    on_sale = np.flatnonzero(demands.any(axis=0))
    baskets = Baskets(owners, lines, holdings[:, on_sale], tenancy.weights)
    return _stall(room, Market(supply, demands, type_of), on_sale, pools, baskets)


def _columns(
    room: Room, kinds: Indices, supply: Amounts, pools: Sequence[Pool]
) -> tuple[Amounts, Amounts]:
    demands = [room.queue.demands(kinds), *(room.queue.demands(kinds, p.rules) for p in pools)]
    return np.hstack([supply, *(pool.supply for pool in pools)]), np.hstack(demands)


def _stall(
    room: Room,
    full: Market,
    columns: Indices,
    pools: Sequence[Pool],
    baskets: Baskets | None = None,
) -> Stall:
    queue = room.queue
    goods = [(good, pool) for pool in ("", *(p.name for p in pools)) for good in queue.goods]
    members = {
        pool.name: frozenset(queue.rules[rule] for rule in np.flatnonzero(pool.rules))
        for pool in pools
    }
    market = Market(full.supply[columns], full.demands[:, columns], full.type_of)
    return Stall(market, [goods[column] for column in columns], members, baskets)
