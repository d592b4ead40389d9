"""Turning the buyers of one priority into an offer: who wins, in what order, at what prices."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from caei.admission.model import Policy
from caei.admission.placement import Plan, pack
from caei.admission.room import Room
from caei.market.arrays import Floats, Indices, summable
from caei.market.clearing import Clearing, Market
from caei.market.equilibria import best_clearings, leontief_equilibrium, with_widest_margin

# The work limit on trial placements: at most so many, and fewer as the types grow many.
_MAX_TRIALS = 12
_TRIAL_TYPES = 1500


@dataclass(frozen=True)
class Offer:
    order: Indices  # the buyers, cheapest first
    winners: int  # how many of them the market serves; the rest may take leftovers
    plan: Plan
    costs: Floats  # in incomes, along `order`
    prices: Mapping[str, Fraction] = field(default_factory=dict)
    leontief_welfare: int = 0


def by_market(room: Room, buyers: Indices, policy: Policy) -> Offer:
    market, goods = _market(room, buyers)
    if _fits_in_total(market):
        plan = pack(room, buyers)
        if len(plan.seats) == len(buyers):
            return Offer(buyers, len(buyers), plan, np.zeros(len(buyers)), {}, len(buyers))

    leontief, welfare = leontief_equilibrium(market)
    trials = min(_MAX_TRIALS, max(1, _TRIAL_TYPES // len(market.counts)))
    candidates = best_clearings(market, leontief, welfare, policy.price_floor, trials)
    clearing, plan = _best_placed(room, buyers, candidates)
    clearing = with_widest_margin(market, clearing, policy.price_floor)

    costs = (clearing.costs / clearing.income.numerator * clearing.income.denominator).astype(float)
    return Offer(
        order=buyers[clearing.order],
        winners=clearing.served,
        plan=plan,
        costs=costs[market.type_of[clearing.order]],
        prices=dict(zip(goods, clearing.prices, strict=True)),
        leontief_welfare=min(welfare, clearing.served),
    )


def cheapest_first(room: Room, buyers: Indices, policy: Policy) -> Offer:
    """The fallback, which needs no solver: every good is worth the same, and nobody pays."""
    market, _ = _market(room, buyers)
    order = np.argsort(market.shares.sum(axis=1)[market.type_of], kind="stable")
    return Offer(buyers[order], 0, Plan({}, room.copy()), np.zeros(len(buyers)))


def _market(room: Room, buyers: Indices) -> tuple[Market, list[str]]:
    kinds, type_of = np.unique(room.queue.kind_of[buyers], return_inverse=True)
    demands = room.queue.demands(kinds)
    wanted = np.flatnonzero((demands > 0).any(axis=0))
    market = Market(room.supply(kinds)[wanted], demands[:, wanted], type_of)
    return market, [room.queue.goods[good] for good in wanted]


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
