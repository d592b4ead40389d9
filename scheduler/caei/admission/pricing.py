"""Turning buyers into an offer: who wins, in what order, at what prices."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from caei.admission.model import Good, Policy, Pools
from caei.admission.placement import Plan, pack
from caei.admission.room import Room
from caei.admission.stalls import Stall, stall_for
from caei.admission.tenancy import Tenancy
from caei.market.arrays import Floats, Indices, summable
from caei.market.baskets import clear_baskets, heads_of
from caei.market.clearing import Clearing, Market
from caei.market.directions import with_floor
from caei.market.equilibria import best_clearings, leontief_equilibrium, with_widest_margin
from caei.market.leontief import leontief_prices

# The work limit on trial placements: at most so many, and fewer as the types grow many.
_MAX_TRIALS = 12
_TRIAL_TYPES = 1500
_MAX_LEONTIEF_TENANTS = 256
# No basket is quite free, so that tenants take turns at goods that are not scarce.
_LEAST_TENANT_FLOOR = 1e-6


@dataclass(frozen=True)
class Offer:
    order: Indices  # the buyers, cheapest first
    winners: int  # how many of them the market serves; the rest may take leftovers
    plan: Plan
    costs: Floats  # in incomes, along `order`
    prices: Mapping[Good, Fraction] = field(default_factory=dict)
    pools: Pools = field(default_factory=dict)
    leontief_welfare: int = 0
    lines: Indices | None = None  # along `order`: the tenant in whose line each stands


def by_market(room: Room, buyers: Indices, tenancy: Tenancy | None, policy: Policy) -> Offer:
    stall = stall_for(room, buyers, tenancy)
    if _fits_in_total(stall.market):
        plan = pack(room, buyers)
        if len(plan.seats) == len(buyers):
            everyone = len(buyers)
            return Offer(buyers, everyone, plan, np.zeros(everyone), leontief_welfare=everyone)
    if tenancy:
        return _to_tenants(room, buyers, stall, policy.price_floor)
    return _to_jobs(room, buyers, stall, policy.price_floor)


def cheapest_first(room: Room, buyers: Indices, tenancy: Tenancy | None, policy: Policy) -> Offer:
    """The fallback, which needs no solver: every good is worth the same, and nobody pays."""
    stall = stall_for(room, buyers, tenancy)
    market, baskets = stall.market, stall.baskets
    if baskets:
        whole = market.supply + baskets.holdings.sum(axis=0)
        order = clear_baskets(market, baskets, np.ones(len(whole)), whole)[1]
    else:
        order = np.argsort(market.shares.sum(axis=1)[market.type_of], kind="stable")
    return Offer(buyers[order], 0, Plan({}, room.copy()), np.zeros(len(buyers)))


def _to_jobs(room: Room, buyers: Indices, stall: Stall, floor: float) -> Offer:
    market = stall.market
    leontief, welfare = leontief_equilibrium(market)
    trials = min(_MAX_TRIALS, max(1, _TRIAL_TYPES // len(market.counts)))
    candidates = best_clearings(market, leontief, welfare, floor, trials)
    clearing, plan = _best_placed(room, buyers, candidates)
    clearing = with_widest_margin(market, clearing, floor)

    costs = clearing.costs.astype(float) / float(clearing.income)
    return Offer(
        order=buyers[clearing.order],
        winners=clearing.served,
        plan=plan,
        costs=costs[market.type_of[clearing.order]],
        prices=dict(zip(stall.goods, clearing.prices, strict=True)),
        pools=stall.pools,
        leontief_welfare=min(welfare, clearing.served),
    )


def _to_tenants(room: Room, buyers: Indices, stall: Stall, floor: float) -> Offer:
    """The Leontief market of the tenants sets the direction, from what each holds and wants next.

    There is no search for the most jobs served: it would favour whoever queues the most.
    """
    market, baskets = stall.market, stall.baskets
    assert baskets is not None
    heads = heads_of(baskets.lines, baskets.owner_of)
    tenants = baskets.owner_of[heads]
    whole = market.supply.astype(object) + baskets.holdings[tenants].sum(axis=0)
    wants = ((baskets.holdings[tenants] + market.demands[market.type_of[heads]]) / whole).astype(
        float
    )
    weights = np.array(baskets.incomes, dtype=float)[tenants]
    leontief = leontief_prices(wants, weights, _MAX_LEONTIEF_TENANTS)
    direction = with_floor(leontief, max(floor, _LEAST_TENANT_FLOOR))
    prices, order, served, costs = clear_baskets(market, baskets, direction, whole)

    markup = weights.sum() / float(whole @ prices)  # at Leontief's prices all incomes are spent
    return Offer(
        order=buyers[order],
        winners=served,
        plan=pack(room, buyers[order[:served]]),
        costs=costs,
        prices=dict(zip(stall.goods, prices, strict=True)),
        pools=stall.pools,
        leontief_welfare=min(served, int((costs * markup <= 1 + 1e-9).sum())),
        lines=baskets.owner_of[order],
    )


def _fits_in_total(market: Market) -> bool:
    total = np.bincount(market.type_of) @ summable(market.demands, market.money)
    return bool((total <= market.supply).all())


def _best_placed(
    room: Room, buyers: Indices, candidates: Iterable[Clearing]
) -> tuple[Clearing, Plan]:
    """A good that is plentiful in total can be scarce on a node, so judge by who gets one."""
    tried: list[tuple[Clearing, Plan]] = []
    most = 0
    for clearing in candidates:
        if tried and clearing.served <= most:
            break
        tried.append((clearing, pack(room, buyers[clearing.winners])))
        most = max(most, len(tried[-1][1].seats))
    return max(tried, key=lambda each: len(each[1].seats))
