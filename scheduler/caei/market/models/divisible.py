"""Divisible goods by name: to whole-number types and back, and both completions."""

import math
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction

from caei.market.models.problems import Bundle, Divisible, NoCaeiError
from caei.market.search.demand_types import DemandTypes, Prices, Row
from caei.market.search.support import supporting_prices

NOTHING: Bundle = {}
Allocation = dict[str, Bundle]
Chooser = Callable[[DemandTypes], tuple[Prices, int]]


class _Units:
    """For each good in stock, a unit in which all its amounts are whole."""

    def __init__(self, problem: Divisible, bundles: Iterable[Bundle]) -> None:
        self._per_whole = {good: n.denominator for good, n in problem.supply.items() if n}
        self._prices = dict.fromkeys(problem.supply, Fraction(0))
        for bundle in bundles:
            for good, amount in bundle.items():
                if good in self._per_whole:
                    self._per_whole[good] = math.lcm(self._per_whole[good], amount.denominator)
                elif amount:  # nobody has to buy a good that is out of stock, so any price will do
                    self._prices[good] = max(self._prices[good], 2 / amount)
        self.supply = self.row(problem.supply)

    def in_stock(self, bundle: Bundle) -> bool:
        return bundle.keys() <= self._per_whole.keys()

    def row(self, bundle: Bundle) -> Row:
        return tuple(
            bundle[good].numerator * (scale // bundle[good].denominator) if good in bundle else 0
            for good, scale in self._per_whole.items()
        )

    def named(self, prices: Prices) -> Bundle:
        pairs = zip(self._per_whole.items(), prices, strict=True)
        return self._prices | {good: price * scale for (good, scale), price in pairs}


def types_of(problem: Divisible) -> list[tuple[Bundle, list[str]]]:
    """Each distinct demand, with the agents who have it."""
    types: dict[int, tuple[Bundle, list[str]]] = {}
    for agent, demand in problem.demands.items():
        types.setdefault(id(demand), (demand, []))[1].append(agent)
    return list(types.values())


def choose_prices(problem: Divisible, choose: Chooser, money: float) -> tuple[Bundle, int]:
    """The prices that `choose` picks, and its bound on the welfare."""
    types = types_of(problem)
    units = _Units(problem, (demand for demand, _ in types))
    buyers = [(demand, agents) for demand, agents in types if demand and units.in_stock(demand)]
    demands, counts = [units.row(d) for d, _ in buyers], [len(agents) for _, agents in buyers]
    prices, bound = choose(DemandTypes(units.supply, demands, counts, money))
    return units.named(prices), bound + sum(len(agents) for demand, agents in types if not demand)


def cost_of(bundle: Bundle, prices: Bundle) -> Fraction:
    return sum((prices[good] * n for good, n in bundle.items() if prices.get(good)), Fraction(0))


def demands_met(problem: Divisible, prices: Bundle) -> tuple[Allocation, dict[str, Fraction]]:
    """The allocation that gives those who can pay their demand, and what is then left."""
    allocation: Allocation = dict.fromkeys(problem.demands, NOTHING)
    left = dict(problem.supply)
    for demand, agents in types_of(problem):
        if cost_of(demand, prices) <= 1:
            allocation |= dict.fromkeys(agents, demand)
            for good, amount in demand.items():
                left[good] -= amount * len(agents)
    for good, amount in left.items():
        if amount < 0:
            raise NoCaeiError(f"those who can pay want more {good} than there is")
    return allocation, {good: amount for good, amount in left.items() if amount}


def allocation_for(problem: Divisible, prices: Bundle) -> Allocation:
    """An allocation for these prices. What winners leave is sold, losers first and twins alike."""
    allocation, left = demands_met(problem, prices)
    for _, agents in sorted(types_of(problem), key=lambda each: bool(allocation[each[1][0]])):
        if not left:
            break
        bundle = dict(allocation[agents[0]])
        money = (1 - cost_of(bundle, prices)) * len(agents)
        for good, amount in list(left.items()):
            price = prices.get(good, Fraction(0))
            if bought := min(amount, money / price) if price else amount:
                bundle[good] = bundle.get(good, 0) + bought / len(agents)
                money -= bought * price
                left[good] -= bought
        left = {good: amount for good, amount in left.items() if amount}
        allocation |= dict.fromkeys(agents, bundle)
    if left:
        raise NoCaeiError("all the incomes together cannot buy everything")
    return allocation


def prices_for(problem: Divisible, allocation: Mapping[str, Bundle], served: set[str]) -> Bundle:
    bundles = list({id(bundle): bundle for bundle in allocation.values()}.values())
    unmet = [demand for demand, agents in types_of(problem) if not served.issuperset(agents)]
    units = _Units(problem, bundles + unmet)
    below = list(dict.fromkeys(map(units.row, bundles)))
    above = [units.row(demand) for demand in unmet if units.in_stock(demand)]
    prices = supporting_prices(below, above, units.supply, math.inf)
    if prices is None:
        raise NoCaeiError("no prices let every agent pay for its bundle and shut out the unserved")
    return units.named(prices)
