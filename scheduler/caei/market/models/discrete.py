"""Discrete goods: when a CAEI exists, the paper's Algorithm 2, and allocations for prices."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from fractions import Fraction

import cvxpy as cp
import numpy as np

from caei.errors import SolverError
from caei.market.models.divisible import NOTHING, Allocation, cost_of, demands_met, types_of
from caei.market.models.problems import Bundle, Discrete, NoCaeiError
from caei.market.numeric.programs import run_integer

Runs = Sequence[tuple[int, int]]  # a demand, as ranges of item numbers


def ration(copies: Sequence[int], demands: Sequence[Runs]) -> dict[int, list[int]]:
    """Who spends their whole income on each over-demanded item: the heart of Algorithm 2.

    Earlier agents come first. An agent who has spent its income wants nothing further.
    """
    arriving, leaving = defaultdict(list), defaultdict(list)
    for agent, runs in enumerate(demands):
        for start, stop in runs:
            arriving[start].append(agent)
            leaving[stop].append(agent)
    takers: dict[int, list[int]] = {}
    wanting: set[int] = set()
    spent: set[int] = set()
    line: list[int] = []
    for item, supply in enumerate(copies):
        wanting.difference_update(leaving.get(item, ()))
        for agent in arriving.get(item, ()):
            if agent not in spent:
                wanting.add(agent)
                heapq.heappush(line, agent)
        if len(wanting) > supply:
            takers[item] = []
            while len(takers[item]) < supply:
                if (agent := heapq.heappop(line)) in wanting:
                    wanting.remove(agent)
                    spent.add(agent)
                    takers[item].append(agent)
    return takers


def require_existence(problem: Discrete) -> None:
    """Raise if no CAEI exists: more agents want some item, and only that, than it has copies."""
    alone = Counter(item for d in problem.demands.values() if len(d) == 1 for item in d)
    for item, count in alone.items():
        if 0 < problem.supply[item] < count:
            raise NoCaeiError(
                f"no CAEI exists: {item!r} is over-demanded. {count} agents want it and "
                f"nothing else, and the supply is {problem.supply[item]}"
            )


def any_caei(problem: Discrete) -> tuple[Bundle, Allocation]:
    require_existence(problem)
    items, copies = list(problem.supply), [int(n) for n in problem.supply.values()]
    number = {item: index for index, item in enumerate(items)}
    agents = sorted(problem.demands, key=lambda agent: len(problem.demands[agent]))
    runs = {id(d): [(number[i], number[i] + 1) for i in d] for d, _ in types_of(problem)}
    takers = ration(copies, [runs[id(problem.demands[agent])] for agent in agents])

    crumb, one = Fraction(1, 1 + sum(copies)), Fraction(1)
    dear = {items[item]: one for item in takers} | {
        i: 2 * one for i in items if not problem.supply[i]
    }
    allocation: Allocation = dict.fromkeys(problem.demands, NOTHING)
    for item, chosen in takers.items():
        copy = {items[item]: one}
        allocation |= dict.fromkeys((agents[each] for each in chosen), copy)
    solvent = [agent for agent in agents if not allocation[agent]]
    left = Counter({item: n for item, n in zip(items, copies, strict=True) if item not in dear})
    for agent in solvent[:-1]:
        if dear.keys().isdisjoint(demand := problem.demands[agent]):
            allocation[agent] = demand
            left.subtract(demand.keys())
    allocation[solvent[-1]] = {item: Fraction(n) for item, n in left.items() if n}
    return dict.fromkeys(items, crumb) | dear, allocation


def contested_priced_out(problem: Discrete) -> Bundle:
    """Prices that always work if leftovers are allowed: nobody gets an over-demanded item."""
    wanted = Counter(item for demand in problem.demands.values() for item in demand)
    return {item: Fraction(2 * (wanted[item] > n)) for item, n in problem.supply.items()}


def allocation_for(problem: Discrete, prices: Bundle, seconds: float) -> Allocation:
    """An allocation for these prices. Selling what the winners leave is bin packing: a MILP."""
    allocation, left = demands_met(problem, prices)
    agents = list(allocation)
    free = {item: n for item, n in left.items() if not prices.get(item)}
    items = [item for item in left if item not in free]
    extras: list[dict[str, Fraction]] = [free if n == 0 else {} for n in range(len(agents))]
    if items:
        money = [1 - cost_of(allocation[agent], prices) for agent in agents]
        taken = _pack([prices[i] for i in items], [left[i] for i in items], money, seconds)
        for extra, counts in zip(extras, taken, strict=True):
            extra |= {item: Fraction(n) for item, n in zip(items, counts, strict=True) if n}
    for agent, extra in zip(agents, extras, strict=True):
        held = allocation[agent]
        allocation[agent] = {
            i: held.get(i, 0) + extra.get(i, Fraction(0)) for i in {**held, **extra}
        }
    return allocation


def _pack(
    prices: Sequence[Fraction],
    copies: Sequence[Fraction],
    money: Sequence[Fraction],
    seconds: float,
) -> list[list[int]]:
    taken = cp.Variable((len(money), len(prices)), integer=True, name="taken")
    # Scaled up, so that the solver's tolerance is a trillionth of an income.
    constraints = [
        taken >= 0,
        cp.sum(taken, axis=0) == np.array(copies, dtype=float),
        taken @ (1e6 * np.array(prices, dtype=float)) <= 1e6 * np.array(money, dtype=float),
    ]
    values, bound = run_integer(cp.Problem(cp.Minimize(0), constraints), seconds)
    if values is None and bound == np.inf:
        raise NoCaeiError("the copies that are left cannot all be sold within the incomes")
    if values is None:
        raise SolverError(f"no allocation was found, or ruled out, in {seconds:g} s")
    return [[round(n) for n in row] for row in values["taken"].tolist()]
