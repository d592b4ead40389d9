"""Ranking the buyers: who wins, in what order, at what prices."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from caei.admission.model.snapshot import Good, Policy, Pools
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.plans import Plan, pack
from caei.admission.pricing.inputs import MarketInput, market_input_for
from caei.admission.queue.tenants import Tenants
from caei.market.clearing.baskets import clear_baskets, heads_of
from caei.market.clearing.directions import with_floor
from caei.market.clearing.equilibria import best_clearings, leontief_equilibrium, with_widest_margin
from caei.market.clearing.leontief import leontief_prices
from caei.market.clearing.market import Clearing
from caei.market.numeric.arrays import Floats, Indices

# The work limit on trial placements: at most so many, and fewer as the types grow many.
_MAX_TRIALS = 12
_TRIAL_TYPES = 1500
_MAX_LEONTIEF_TENANTS = 256
# No basket is quite free, so that tenants take turns at goods that are not scarce.
_LEAST_TENANT_FLOOR = 1e-6


@dataclass(frozen=True)
class Ranking:
    """The buyers in order of cost, the prices, and a plan for the winners."""

    order: Indices  # the buyers, cheapest first
    winners: int  # how many of them the market serves; the rest may take leftovers
    plan: Plan
    costs: Floats  # in incomes, along `order`
    prices: Mapping[Good, Fraction] = field(default_factory=dict)
    pools: Pools = field(default_factory=dict)
    leontief_welfare: int | None = None  # how many Leontief's prices serve; with job incomes only
    lines: Indices | None = None  # along `order`: the tenant in whose line each stands


def by_market(
    capacity: FreeCapacity, buyers: Indices, tenants: Tenants | None, policy: Policy
) -> Ranking:
    """The ranking at the market's prices. Where all buyers can be placed, nobody pays."""
    if _fits_in_total(capacity, buyers):
        plan = pack(capacity, buyers)
        if len(plan.assignments) == len(buyers):
            everyone = len(buyers)
            welfare = None if tenants else everyone
            return Ranking(buyers, everyone, plan, np.zeros(everyone), leontief_welfare=welfare)
    market_input = market_input_for(capacity, buyers, tenants)
    if tenants:
        return _to_tenants(capacity, buyers, market_input, policy.price_floor)
    return _to_jobs(capacity, buyers, market_input, policy.price_floor)


def cheapest_first(
    capacity: FreeCapacity, buyers: Indices, tenants: Tenants | None, policy: Policy
) -> Ranking:
    """The fallback ranking, which needs no solver: every good is worth the same; nobody pays."""
    market_input = market_input_for(capacity, buyers, tenants)
    market, baskets = market_input.market, market_input.baskets
    if baskets:
        whole = market.supply + baskets.holdings.sum(axis=0)
        order = clear_baskets(market, baskets, np.ones(len(whole)), whole)[1]
    else:
        order = np.argsort(market.shares.sum(axis=1)[market.type_of], kind="stable")
    return Ranking(buyers[order], 0, Plan({}, capacity.copy()), np.zeros(len(buyers)))


def _to_jobs(
    capacity: FreeCapacity, buyers: Indices, market_input: MarketInput, floor: float
) -> Ranking:
    """The ranking with job incomes: at the prices that get the most jobs placed."""
    market = market_input.market
    leontief, welfare = leontief_equilibrium(market)
    trials = min(_MAX_TRIALS, max(1, _TRIAL_TYPES // len(market.counts)))
    candidates = best_clearings(market, leontief, welfare, floor, trials)
    clearing, plan = _best_placed(capacity, buyers, candidates)
    clearing = with_widest_margin(market, clearing, floor)

    return Ranking(
        order=buyers[clearing.order],
        winners=clearing.served,
        plan=plan,
        costs=clearing.costs[market.type_of[clearing.order]],
        prices=dict(zip(market_input.goods, clearing.prices, strict=True)),
        pools=market_input.pools,
        leontief_welfare=welfare,
    )


def _to_tenants(
    capacity: FreeCapacity, buyers: Indices, market_input: MarketInput, floor: float
) -> Ranking:
    """The ranking with tenant incomes, along the Leontief prices of what each holds and wants.

    There is no search for the most jobs served: it would favour whoever queues the most.
    """
    market, baskets = market_input.market, market_input.baskets
    assert baskets is not None
    heads = heads_of(baskets.lines, baskets.owner_of)
    owners = baskets.owner_of[heads]
    whole = market.supply.astype(object) + baskets.holdings[owners].sum(axis=0)
    wants = ((baskets.holdings[owners] + market.demands[market.type_of[heads]]) / whole).astype(
        float
    )
    weights = np.array(baskets.incomes, dtype=float)[owners]
    leontief = leontief_prices(wants, weights, _MAX_LEONTIEF_TENANTS)
    direction = with_floor(leontief, max(floor, _LEAST_TENANT_FLOOR))
    prices, order, served, costs = clear_baskets(market, baskets, direction, whole)
    return Ranking(
        order=buyers[order],
        winners=served,
        plan=pack(capacity, buyers[order[:served]]),
        costs=costs,
        prices=dict(zip(market_input.goods, prices, strict=True)),
        pools=market_input.pools,
        lines=baskets.owner_of[order],
    )


def _fits_in_total(capacity: FreeCapacity, buyers: Indices) -> bool:
    queue = capacity.queue
    counts = np.bincount(queue.kind_of[buyers]).astype(float)
    wanted = counts @ queue.demands(np.arange(len(counts))).astype(float)
    return bool((wanted * (1 - 1e-9) <= capacity.free.sum(axis=1, dtype=float)).all())


def _best_placed(
    capacity: FreeCapacity, buyers: Indices, candidates: Iterable[Clearing]
) -> tuple[Clearing, Plan]:
    """The clearing whose winners pack best. A good plentiful in total can be scarce on a node."""
    tried: list[tuple[Clearing, Plan]] = []
    most = 0
    for clearing in candidates:
        if tried and clearing.served <= most:
            break
        tried.append((clearing, pack(capacity, buyers[clearing.winners])))
        most = max(most, len(tried[-1][1].assignments))
    return max(tried, key=lambda each: len(each[1].assignments))
