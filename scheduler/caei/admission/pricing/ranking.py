"""Ranking the buyers: who wins, in what order, at what prices."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from caei.admission.model.jobs import PRICED_MINUTES
from caei.admission.model.snapshot import Good, Pools
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.plans import Plan, first_pods, pack
from caei.admission.pricing.inputs import for_jobs, for_tenants
from caei.admission.shares import Shares
from caei.market.clearing.baskets import clear_baskets, heads_of
from caei.market.clearing.directions import with_floor
from caei.market.clearing.equilibria import best_clearings, leontief_equilibrium, with_widest_margin
from caei.market.clearing.leontief import leontief_prices
from caei.market.clearing.market import Clearing, Market, Terms, clear
from caei.market.numeric.arrays import Bools, Floats, Indices, ordered_by

# More trial placements serve slightly more jobs. There are fewer as the types grow many.
_MAX_TRIALS, _TRIAL_TYPES = 12, 1500
_MAX_LEONTIEF_TENANTS = 256
# No basket is quite free, so that tenants take turns at goods that are not scarce.
_LEAST_TENANT_FLOOR = 1e-6


@dataclass(frozen=True)
class Sale:
    """One market's question: some free room, and the jobs that each fit in it."""

    capacity: FreeCapacity
    buyers: Indices  # the oldest first
    shares: Shares
    floor: float
    most: float  # pods that may start


@dataclass(frozen=True)
class Ranking:
    """The buyers in order of cost, the prices, and a plan for the winners."""

    order: Indices  # the buyers that were priced, in the order in which they take room
    winners: int  # how many of them the market serves; the rest may take leftovers
    plan: Plan
    costs: Callable[[Indices], Floats]  # of some buyers, in incomes
    prices: Mapping[Good, Fraction] = field(default_factory=dict)
    pools: Pools = field(default_factory=dict)
    leontief_welfare: int | None = None  # how many Leontief's prices serve; with job incomes only
    in_line: Indices | None = None  # `order`, line by line; with tenant incomes only


def by_market(sale: Sale) -> Ranking:
    """The ranking at the market's prices. Where all buyers can be placed, nobody pays."""
    capacity, buyers = sale.capacity, sale.buyers
    wanted = capacity.queue.total_demand(buyers)
    if (wanted * (1 - 1e-9) <= capacity.free.sum(axis=1, dtype=float)).all():
        buyers = _to_be_written(sale, buyers)
        plan = pack(capacity, front := first_pods(capacity, buyers, sale.most))
        if len(plan.assignments) == len(front):
            welfare = None if sale.shares.has_lines else len(buyers)
            return Ranking(buyers, len(buyers), plan, _free, leontief_welfare=welfare)
    return _to_tenants(sale) if sale.shares.has_lines else _to_jobs(sale)


def cheapest_first(sale: Sale) -> Ranking:
    """The fallback ranking, which needs no solver: a job's size is its cost, and nobody pays."""
    queue, shares = sale.capacity.queue, sale.shares
    sizes = queue.sizes[queue.kind_of[sale.buyers]]
    order = shares.order(queue.jobs.take(sale.buyers), sizes, shares.size)
    return Ranking(sale.buyers[order], 0, Plan({}, sale.capacity.copy()), _free)


def _free(jobs: Indices) -> Floats:
    return np.zeros(len(jobs))


def _to_jobs(sale: Sale) -> Ranking:
    """The ranking with job incomes: at the prices that get the most jobs placed."""
    market = (inputs := for_jobs(sale.capacity, sale.buyers)).market
    leontief, welfare = leontief_equilibrium(market)
    trials = min(_MAX_TRIALS, max(1, _TRIAL_TYPES // len(market.counts)))
    candidates = best_clearings(market, leontief, welfare, sale.floor, trials)
    if terms := _terms(sale, sale.buyers):
        clearing, plan = _best_placed(sale, [_over_time(market, next(candidates), terms)])
    else:
        clearing, plan = _best_placed(sale, candidates)
        clearing = with_widest_margin(market, clearing, sale.floor)
    costs = clearing.costs[market.type_of] * (terms.lengths / terms.period if terms else 1)
    losers = sale.buyers[clearing.order[clearing.served :]]
    return Ranking(
        order=np.concatenate([_winners(sale, clearing), losers]),
        winners=clearing.served,
        plan=plan,
        costs=lambda jobs: costs[sale.buyers.searchsorted(jobs)],
        prices=dict(zip(inputs.goods, clearing.prices, strict=True)),
        pools=inputs.pools,
        leontief_welfare=welfare,
    )


def _terms(sale: Sale, buyers: Indices) -> Terms | None:
    """The time that each buyer pays for; None if all pay for a whole day."""
    minutes = sale.capacity.queue.jobs.take(buyers).priced_minutes
    return Terms(minutes, PRICED_MINUTES) if (minutes < PRICED_MINUTES).any() else None


def _over_time(market: Market, clearing: Clearing, terms: Terms) -> Clearing:
    """The clearing at the same relative prices, where each buyer pays only for its run time."""
    direction = np.array(clearing.prices, dtype=float) * market.supply.astype(float)
    return clear(market, direction / direction.sum(), terms)


def _to_tenants(sale: Sale) -> Ranking:
    """The ranking with tenant incomes, along the Leontief prices of what each holds and wants.

    There is no search for the most jobs served: it would favour whoever queues the most.
    """
    buyers = sale.buyers[_within_reach(sale)]
    inputs = for_tenants(sale.capacity, buyers, sale.shares)
    market, baskets = inputs.market, inputs.baskets
    assert baskets is not None
    heads = heads_of(baskets.lines, baskets.owner_of)
    whole = market.supply.astype(object) + baskets.holdings.sum(axis=0)
    wants = (baskets.holdings + market.demands[market.type_of[heads]]) / whole.astype(float)
    weights = np.array(baskets.incomes, dtype=float)
    leontief = leontief_prices(wants.astype(float), weights, _MAX_LEONTIEF_TENANTS)
    direction = with_floor(leontief, max(sale.floor, _LEAST_TENANT_FLOOR))
    terms = _terms(sale, buyers)
    prices, order, served, costs = clear_baskets(market, baskets, direction, whole, terms)
    # A job beyond the priced part of its line costs at least as much as the last of that part.
    tenant_of = sale.capacity.queue.jobs.column("tenant")
    dearest = np.zeros(len(sale.capacity.queue.catalog.tenants))
    np.maximum.at(dearest, tenant_of[buyers[order]], costs)
    cost_of = dearest[tenant_of]
    cost_of[buyers[order]] = costs
    return Ranking(
        order=buyers[order],
        winners=served,
        plan=pack(sale.capacity, first_pods(sale.capacity, buyers[order[:served]], sale.most)),
        costs=cost_of.__getitem__,
        prices=dict(zip(inputs.goods, prices, strict=True)),
        pools=inputs.pools,
        in_line=buyers[baskets.lines],
    )


def _within_reach(sale: Sale) -> Bools:
    """Mark the jobs that are worth pricing: each tenant's first, up to what the free room holds."""
    queue = sale.capacity.queue
    parts = queue.demands.astype(float) / np.maximum(sale.capacity.free.sum(axis=1, dtype=float), 1)
    lines = sale.shares.lines(queue.jobs.take(sale.buyers), queue.sizes[queue.kind_of[sale.buyers]])
    # Each job counts for the good that it wants most of, so past this some good has run out.
    enough = len(np.unique(parts.argmax(axis=1))) + 1e-6
    return lines.ahead(parts.max(axis=1)[queue.kind_of[sale.buyers]]) <= enough


def _winners(sale: Sale, clearing: Clearing) -> Indices:
    return _to_be_written(sale, sale.buyers[clearing.winners])


def _to_be_written(sale: Sale, winners: Indices) -> Indices:
    """The winners in the order in which to admit them.

    If the round may start only some of them, tenants take turns, and each tenant's jobs go by age.
    Cheapest first would start the CPU jobs, which could leave GPUs without cores.
    """
    if len(first_pods(sale.capacity, winners, sale.most)) == len(winners):
        return winners
    queue, winners = sale.capacity.queue, np.sort(winners)
    turns = sale.shares.turns(queue.jobs.take(winners), queue.sizes[queue.kind_of[winners]])
    return winners[ordered_by(turns)]


def _best_placed(sale: Sale, candidates: Iterable[Clearing]) -> tuple[Clearing, Plan]:
    """The candidate prices whose winners place the most jobs on nodes, with that plan.

    The market sees only totals, and a good that is plentiful in total can be scarce on each node.
    """
    tried: list[tuple[Clearing, Plan]] = []
    most = 0
    for clearing in candidates:
        front = first_pods(sale.capacity, _winners(sale, clearing), sale.most)
        if tried and len(front) <= most:
            break
        tried.append((clearing, pack(sale.capacity, front)))
        most = max(most, len(tried[-1][1].assignments))
    return max(tried, key=lambda each: len(each[1].assignments))
