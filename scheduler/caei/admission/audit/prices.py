"""Checking a market's prices, from the jobs and nodes themselves.

Nothing here reads the catalog or the cached eligibility: a fault in either would hide itself.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from functools import cache, lru_cache, reduce
from itertools import accumulate
from operator import attrgetter, mul, or_

import numpy as np

from caei.admission.audit.screen import Screen
from caei.admission.decision import Decision, MarketResult
from caei.admission.model.constraints import Constraints
from caei.admission.model.jobs import PRICED_MINUTES, Job, Via
from caei.admission.model.nodes import NodeSet
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.topology import Node
from caei.admission.queue.table import JobTable

_AGE = attrgetter("created", "arrival", "key")
_FEW_BUYERS = 500


def mispriced(
    market: MarketResult, snapshot: Snapshot, policy: Policy, decision: Decision
) -> Iterator[str]:
    """The broken promises of one market, in words."""
    if any(price < 0 for price in market.prices.values()):
        yield "a price is negative"
    if not market.prices and not market.losers:
        return
    ahead = [each.job for each in decision.admissions if each.via is Via.RESERVATION]
    ahead += market.holders
    checker = _CostChecker(market, snapshot, ahead if policy.incomes == "tenant" else None)
    is_buyer = np.zeros(len(snapshot.jobs), dtype=bool)
    is_buyer[market.winners.ages] = is_buyer[market.losers.ages] = True
    buyers = JobTable.of(snapshot.jobs).take(np.flatnonzero(is_buyer))
    if market.in_line and not np.array_equal(np.sort(market.in_line.ages), buyers.ages):
        yield "the lines are not made of the buyers"
    below, at = checker.payers(market.in_line or buyers)

    winners = {job.key for job in market.winners}
    for key in winners.difference(job.key for job in (*below, *at)):
        yield f"{key} wins but cannot pay"
    yield from (f"{job.key} can pay but is left out" for job in below if job.key not in winners)
    youngest = max((_AGE(job) for job in at if job.key in winners), default=(-math.inf,))
    for job in at:
        if job.key not in winners and _AGE(job) < youngest:
            yield f"{job.key} is left out for a younger job of the same cost"


class _CostChecker:
    """Finds the buyers who cost less than their income, and those who cost exactly that."""

    def __init__(self, market: MarketResult, snapshot: Snapshot, ahead: list[Job] | None) -> None:
        """With tenant incomes, `ahead` are the jobs that started or held room before the market."""
        self._snapshot = snapshot
        self._income = math.lcm(*(price.denominator for price in market.prices.values()))
        self._prices = {good: int(price * self._income) for good, price in market.prices.items()}
        self._nodes_for = node_finder(snapshot)
        self._pools = {
            name: reduce(or_, map(self._nodes_for, members))
            for name, members in market.pools.items()
        }
        self._tariff = cache(self._prices_under)
        self._spent = None if ahead is None else self._spending(ahead)

    def payers(self, buyers: JobTable) -> tuple[list[Job], list[Job]]:
        """Those below their income, and those at it."""
        if len(buyers) > _FEW_BUYERS:
            budget = None if self._spent is None else lambda t: float(self._left(t) / self._income)
            screen = Screen.of(self._snapshot)
            within = screen.might_pay(buyers, cache(self._float_prices), budget)
            buyers = buyers.take(np.flatnonzero(within))
        return (self._by_demand if self._spent is None else self._by_basket)(list(buyers))

    def _by_demand(self, buyers: list[Job]) -> tuple[list[Job], list[Job]]:
        """With job incomes, each pays for its own pods, over its run time."""
        income, pairs = self._income * PRICED_MINUTES, zip(buyers, self._costs(buyers), strict=True)
        payers = [(job, n) for job, cost in pairs if (n := cost * job.priced_minutes) <= income]
        return [j for j, n in payers if n < income], [j for j, n in payers if n == income]

    def _by_basket(self, buyers: list[Job]) -> tuple[list[Job], list[Job]]:
        """With tenant incomes, each also pays in full for its tenant's holdings and line ahead."""
        lines: defaultdict[str, list[Job]] = defaultdict(list)
        for job in buyers:
            lines[job.tenant].append(job)
        below, at = [], []
        for tenant, line in lines.items():
            line.sort(key=attrgetter("priority"), reverse=True)
            left, costs = self._left(tenant) * PRICED_MINUTES, list(self._costs(line))
            baskets = [
                ahead * PRICED_MINUTES + cost * job.priced_minutes
                for job, cost, ahead in zip(line, costs, accumulate(costs, initial=0), strict=False)
            ]
            first_at = bisect_left(baskets, left)
            below += line[:first_at]
            at += line[first_at : bisect_right(baskets, left)]
        return below, at

    def _left(self, tenant: str) -> Fraction | int:
        spent, weight = self._spent[tenant] if self._spent else 0, self._snapshot.income(tenant)
        return self._income * (weight.numerator if weight.denominator == 1 else weight) - spent

    def _float_prices(self, constraints: Constraints | None) -> dict[str, float]:
        return {good: price / self._income for good, price in self._tariff(constraints).items()}

    def _spending(self, ahead: list[Job]) -> Counter[str]:
        spent: Counter[str] = Counter()
        usage, anywhere = self._snapshot.usage, self._tariff(None)
        for tenant, amounts in usage.by_tenant.items():
            spent[tenant] = self._cost(amounts, None)
        for each, held in usage.by_constraints.items():
            for tenant, amounts in held.items() if self._tariff(each) != anywhere else ():
                spent[tenant] += self._cost(amounts, each) - self._cost(amounts, None)
        for job, cost in zip(ahead, self._costs(ahead), strict=True):
            spent[job.tenant] += cost
        return spent

    def _costs(self, jobs: list[Job]) -> Iterator[int]:
        known: dict[int, int] = {}  # by identity: equal pods mostly share one shape
        for job in jobs:
            total = 0
            for shape in job.pods:
                if (cost := known.get(id(shape))) is None:
                    cost = known[id(shape)] = self._cost(shape.demand, shape.constraints)
                total += cost
            yield total

    def _cost(self, amounts: Mapping[str, int], constraints: Constraints | None) -> int:
        price_of = self._tariff(constraints).__getitem__
        return int(sum(map(mul, map(price_of, amounts), amounts.values())))

    def _prices_under(self, constraints: Constraints | None) -> dict[str, int]:
        """The cluster's prices, plus those of each pool that the constraints confine a pod to."""
        pools = {""}
        if constraints is not None and self._pools:
            nodes = self._nodes_for(constraints)
            pools |= {name for name, inside in self._pools.items() if not nodes & ~inside}
        tariff: Counter[str] = Counter()
        for (good, pool), price in self._prices.items():
            tariff[good] += price * (pool in pools)
        return tariff


def node_finder(snapshot: Snapshot) -> Callable[[Constraints], int]:
    """A function that gives the nodes which suit some constraints, as the bits of a number."""
    return snapshot.memory.cache.get(_finder, snapshot.node_set, lambda: _finder(snapshot.node_set))


def _finder(node_set: NodeSet) -> Callable[[Constraints], int]:
    labels = set[str]().union(*(node.labels for node in node_set.nodes))

    @lru_cache(maxsize=64)
    def alike(keys: tuple[str, ...], by_name: bool) -> list[tuple[Node, int]]:
        groups: dict[object, tuple[Node, int]] = {}
        for position, node in enumerate(node_set.nodes):
            seen = (by_name and node.name, node.taints, node.features, *map(node.labels.get, keys))
            groups[seen] = node, groups.get(seen, (node, 0))[1] | 1 << position
        return list(groups.values())

    @lru_cache(maxsize=4096)
    def find(constraints: Constraints) -> int:
        groups = alike(
            tuple(filter(labels.__contains__, constraints.label_keys())), constraints.names_nodes()
        )
        return sum(nodes for sample, nodes in groups if sample.suits(constraints))

    return find
