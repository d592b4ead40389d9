"""The definition of a CAEI, checked in exact arithmetic by code that no algorithm uses."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from itertools import accumulate, chain
from typing import Any, NamedTuple

from caei.market.models.problems import Cake, Discrete, Divisible, Number, exact


def verify(
    problem: Divisible | Cake,
    prices: Any,
    allocation: Mapping[str, Any],
    *,
    leftovers: bool = False,
) -> list[str]:
    """The conditions of a CAEI that are broken, in words; none if it is one."""
    return examine(problem, prices, allocation, leftovers).broken


class Findings(NamedTuple):
    """What `examine` found. Conditions that are broken are in words."""

    infeasible: list[str]  # the prices or the allocation are no such thing, or a budget is broken
    denied: list[str]  # an agent can pay for its demand, and does not get it
    served: tuple[str, ...]  # the agents whose bundle holds their demand

    @property
    def broken(self) -> list[str]:
        return self.infeasible + self.denied


def examine(
    problem: Divisible | Cake, prices: Any, allocation: Mapping[str, Any], leftovers: bool
) -> Findings:
    """Check prices and an allocation. With None for the prices, the allocation alone."""
    checker = _checker(problem, () if prices is None else prices, allocation)
    infeasible = _strangers(problem, allocation)
    infeasible += checker.bad_prices()
    infeasible += checker.misallocation(leftovers)
    has_costs, denied, served = prices is not None and not infeasible, [], set()
    for agents in checker.alike():
        demand, bundle = checker.demands[agents[0]], checker.bundles[agents[0]]
        if has_costs and checker.cost(bundle) > checker.income:
            infeasible += [f"{agent} cannot pay for its bundle" for agent in agents]
        if checker.covers(bundle, demand):
            served.update(agents)
        elif has_costs and checker.cost(demand) <= checker.income:
            denied += [f"{agent} can pay for its demand but does not get it" for agent in agents]
    return Findings(infeasible, denied, tuple(a for a in problem.demands if a in served))


def verify_epsilon(
    problem: Divisible | Cake,
    prices: Any,
    allocation: Mapping[str, Any],
    epsilon: Number,
    other_values: Mapping[str, Number],
    *,
    leftovers: bool = False,
) -> list[str]:
    """The broken conditions of an ε-CAEI: no agent could gain more than `epsilon` by shopping.

    A demand is worth 1, and any other bundle between 0 and the agent's entry in `other_values`.
    The check holds for every valuation within those limits.
    """
    found = examine(problem, prices, allocation, leftovers)
    tolerated, satisfied = exact(epsilon), set(found.served)
    broken = found.infeasible if tolerated >= 1 else found.broken
    return broken + [
        f"{agent} may gain more than epsilon from another bundle"
        for agent in problem.demands
        if agent not in satisfied and exact(other_values.get(agent, 0)) > tolerated
    ]


def envy(problem: Divisible | Cake, allocation: Mapping[str, Any]) -> dict[str, str]:
    """Each agent who would rather have another's bundle, with one such other."""
    checker = _checker(problem, (), allocation)
    groups = list(checker.alike())
    holders = [agents[0] for agents in groups if checker.bundles[agents[0]]]
    envied: dict[str, str] = {}
    for agents in groups:
        demand = checker.demands[agents[0]]
        if not checker.covers(checker.bundles[agents[0]], demand):
            other = next((h for h in holders if checker.covers(checker.bundles[h], demand)), None)
            envied |= {} if other is None else dict.fromkeys(agents, other)
    return envied


def demand_costs(problem: Divisible | Cake, prices: Any) -> dict[str, Fraction]:
    """What each agent's demand costs, in incomes."""
    checker = _checker(problem, prices, {})
    costs: dict[str, Fraction] = {}
    for agents in checker.alike():
        costs |= dict.fromkeys(
            agents, Fraction(checker.cost(checker.demands[agents[0]]), checker.income)
        )
    return costs


def bad_prices(problem: Divisible | Cake, prices: Any) -> list[str]:
    """What is wrong with prices, whatever the allocation."""
    return list(_checker(problem, prices, {}).bad_prices())


class _GoodsChecker:
    """Costs and bundles of divisible or discrete goods, in whole numbers."""

    def __init__(self, problem: Divisible, prices: Any, allocation: Mapping[str, Any]) -> None:
        self.problem, self.demands = problem, problem.demands
        self.income, self.prices = _scaled({g: exact(p) for g, p in dict(prices).items()})
        read: dict[int, dict[str, Fraction]] = {}
        for bundle in allocation.values():
            if id(bundle) not in read:
                read[id(bundle)] = {good: exact(amount) for good, amount in bundle.items()}
        nothing: dict[str, Fraction] = {}
        self.bundles = {a: read.get(id(allocation.get(a)), nothing) for a in self.demands}

    def alike(self) -> Iterable[list[str]]:
        groups: dict[tuple[int, int], list[str]] = {}
        for agent, demand in self.demands.items():
            groups.setdefault((id(demand), id(self.bundles[agent])), []).append(agent)
        return groups.values()

    def cost(self, bundle: Mapping[str, Fraction]) -> Fraction | int:
        return sum(self.prices.get(good, 0) * _plain(amount) for good, amount in bundle.items())

    def covers(self, bundle: Mapping[str, Fraction], demand: Mapping[str, Fraction]) -> bool:
        return all(good in bundle and bundle[good] >= amount for good, amount in demand.items())

    def bad_prices(self) -> Iterator[str]:
        for good, price in self.prices.items():
            if good not in self.problem.supply or price < 0:
                yield f"the price of {good} is negative" if price < 0 else f"{good} is not a good"

    def misallocation(self, leftovers: bool) -> Iterator[str]:
        given: Counter[str] = Counter()
        for agents in self.alike():
            for good, amount in self.bundles[agents[0]].items():
                given[good] += _plain(amount) * len(agents)  # type: ignore[assignment]
                if amount.numerator < 0:
                    yield f"{agents[0]} holds a negative amount of {good}"
                if amount.denominator > 1 and isinstance(self.problem, Discrete):
                    yield f"{agents[0]} holds part of a copy of {good}"
        for good in {**self.problem.supply, **given}:
            supply = self.problem.supply.get(good, 0)
            if given[good] > supply:
                yield f"more {good} is given out than there is"
            elif given[good] < supply and not leftovers:
                yield f"not all of {good} is given out"


class _CakeChecker:
    """Costs and pieces of a cake, in steps so fine that every point named is a whole number."""

    def __init__(self, problem: Cake, prices: Any, allocation: Mapping[str, Any]) -> None:
        stretches = [[exact(number) for number in stretch] for stretch in prices]
        pieces = {a: [(exact(s), exact(e)) for s, e in p] for a, p in allocation.items()}
        whole = [(problem.start, problem.end)]
        everything = chain(whole, stretches, *pieces.values(), *problem.demands.values())
        steps = math.lcm(*{point.denominator for each in everything for point in each[:2]})

        def measured(intervals: Iterable[Any]) -> list[tuple[int, int]]:
            return [
                (s.numerator * (steps // s.denominator), e.numerator * (steps // e.denominator))
                for s, e, *_ in intervals
            ]

        (self.whole,) = measured(whole)
        self.demands = {agent: measured(piece) for agent, piece in problem.demands.items()}
        self.bundles = {agent: sorted(measured(pieces.get(agent, ()))) for agent in self.demands}
        self.income, amounts = _scaled({n: each[2] for n, each in enumerate(stretches)})
        self.stretches = sorted(zip(measured(stretches), amounts.values(), strict=True))
        self.starts = [start for (start, _), _ in self.stretches]
        self.before = [0, *accumulate(price for _, price in self.stretches)]

    def alike(self) -> Iterable[list[str]]:
        return ([agent] for agent in self.demands)

    def cost(self, piece: list[tuple[int, int]]) -> Fraction | int:
        return sum(self._cost_up_to(end) - self._cost_up_to(start) for start, end in piece)

    def _cost_up_to(self, point: int) -> Fraction | int:
        index = bisect_right(self.starts, point) - 1
        if index < 0 or point == self.starts[index]:
            return self.before[max(index, 0)]
        (start, end), price = self.stretches[index]
        if point >= end or not price:
            return self.before[index + 1]
        return self.before[index] + Fraction(price * (point - start), end - start)

    def covers(self, piece: list[tuple[int, int]], demand: list[tuple[int, int]]) -> bool:
        for reached, end in demand:
            index = max(0, bisect_right(piece, (reached, math.inf)) - 1)
            while reached < end and index < len(piece) and piece[index][0] <= reached:
                reached, index = max(reached, piece[index][1]), index + 1
            if reached < end:
                return False
        return True

    def bad_prices(self) -> Iterator[str]:
        if any(price < 0 for _, price in self.stretches):
            yield "a price is negative"
        if any(start == end for (start, end), _ in self.stretches):
            yield "a priced stretch has no length"
        yield from self._untiled([span for span, _ in self.stretches], "priced", gaps=True)

    def misallocation(self, leftovers: bool) -> Iterator[str]:
        return self._untiled(sorted(chain(*self.bundles.values())), "given out", gaps=leftovers)

    def _untiled(self, intervals: list[tuple[int, int]], verb: str, gaps: bool) -> Iterator[str]:
        if any(not self.whole[0] <= start <= end <= self.whole[1] for start, end in intervals):
            yield f"an interval that is {verb} is reversed or leaves the cake"
            return
        solid = [(start, end) for start, end in intervals if start < end]
        ends = [self.whole[0], *(end for _, end in solid)]
        starts = [*(start for start, _ in solid), self.whole[1]]
        if any(start < end for end, start in zip(ends, starts, strict=True)):
            yield f"a part of the cake is {verb} twice"
        elif starts != ends and not gaps:
            yield f"not all of the cake is {verb}"


def _checker(problem: Divisible | Cake, prices: Any, allocation: Mapping[str, Any]) -> Any:
    if isinstance(problem, Cake):
        return _CakeChecker(problem, prices, allocation)
    return _GoodsChecker(problem, prices, allocation)


def _strangers(problem: Divisible | Cake, allocation: Mapping[str, Any]) -> list[str]:
    return [f"{name} is not an agent" for name in allocation if name not in problem.demands]


def _scaled(prices: Mapping[Any, Fraction]) -> tuple[int, dict[Any, int]]:
    """An income, and prices, in a currency in which they are whole numbers."""
    income = math.lcm(*{price.denominator for price in prices.values()})
    return income, {key: p.numerator * (income // p.denominator) for key, p in prices.items()}


def _plain(number: Fraction) -> Fraction | int:
    return number.numerator if number.denominator == 1 else number
