"""Checking a decision in exact arithmetic, with none of the code that made it."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import cache, reduce
from operator import or_

import numpy as np

from caei.admission.backlog import Jobs
from caei.admission.constraints import Constraints
from caei.admission.decision import Decision, Sale, Via
from caei.admission.model import Policy, Shape, Snapshot
from caei.market.arrays import Amounts, Indices


def audit(snapshot: Snapshot, policy: Policy, decision: Decision) -> Iterator[str]:
    """The broken promises, in words. A sound decision has none."""
    yield from _unaccounted(snapshot, decision)
    yield from _unsafe(snapshot, decision)
    for sale in decision.sales:
        yield from _mispriced(sale, snapshot, decision, by_tenant=policy.incomes == "tenant")


def _unaccounted(snapshot: Snapshot, decision: Decision) -> Iterator[str]:
    jobs = Jobs.of(snapshot.jobs)
    decided = np.bincount(decision.waiting.jobs.ages, minlength=len(jobs))
    decided += jobs.has({admission.job.key for admission in decision.admissions})
    if (decided != 1).any() or len(decision.admissions) + len(decision.waiting) != len(jobs):
        yield "not every job is either admitted once or waiting"
    winners = {job.key for sale in decision.sales for job in sale.winners}
    for admission in decision.admissions:
        if admission.via is Via.MARKET and admission.job.key not in winners:
            yield f"{admission.job.key} is admitted by a market that it did not win"


def _unsafe(snapshot: Snapshot, decision: Decision) -> Iterator[str]:
    placed: defaultdict[str, list[Shape]] = defaultdict(list)
    for admission in decision.admissions:
        if len(admission.nodes) != len(admission.job.pods):
            yield f"{admission.job.key} starts in part"
        for name, shape in zip(admission.nodes, admission.job.pods, strict=False):
            placed[name].append(shape)
    nodes = {node.name: node for node in snapshot.fleet.nodes if node.name in placed}
    for name, shapes in placed.items():
        if name not in nodes or not all(map(nodes[name].suits, {s.constraints for s in shapes})):
            yield f"{name} is given a pod that may not run there"
            continue
        added: Counter[str] = Counter()
        for shape in shapes:
            for good, amount in shape.demand.items():
                added[good] += amount
        used = snapshot.used.get(name, {})
        for good, amount in added.items():
            if used.get(good, 0) + amount > nodes[name].allocatable.get(good, 0):
                yield f"{name} is overcommitted in {good}"


def _mispriced(
    sale: Sale, snapshot: Snapshot, decision: Decision, by_tenant: bool
) -> Iterator[str]:
    if any(price < 0 for price in sale.prices.values()):
        yield "a price is negative"
    if not sale.prices and not sale.losers:
        return
    ages = np.concatenate([sale.winners.ages, sale.losers.ages])
    buyers, won = Jobs.of(snapshot.jobs).take(ages), np.arange(len(ages)) < len(sale.winners)
    till = _Till(sale, snapshot, buyers)
    verdicts = till.judge_baskets(decision) if by_tenant else till.judge_demands()
    for buyer in np.flatnonzero(won & (verdicts > 0))[:1]:
        yield f"{buyers[buyer].key} wins but cannot pay"
    for buyer in np.flatnonzero(~won & (verdicts < 0))[:1]:
        yield f"{buyers[buyer].key} can pay but is left out"
    at_margin = verdicts == 0
    for buyer in np.flatnonzero(~won & at_margin & (ages < ages[won & at_margin].max(initial=0)))[
        :1
    ]:
        yield f"{buyers[buyer].key} is left out for a younger job of the same cost"


class _Till:
    """Whether each buyer's cost is below its income (-1), equal (0) or above, in whole numbers."""

    def __init__(self, sale: Sale, snapshot: Snapshot, buyers: Jobs) -> None:
        self._snapshot, self._buyers = snapshot, buyers
        self._income = math.lcm(*(price.denominator for price in sale.prices.values()))
        self._prices = {good: int(price * self._income) for good, price in sale.prices.items()}
        eligible = snapshot.fleet.eligible
        self._outside = {
            name: ~reduce(or_, map(eligible, rules)) for name, rules in sale.pools.items()
        }
        self._tariff = cache(self._prices_under)

    def judge_demands(self) -> Indices:
        return np.asarray(_compared(self._kind_costs(), self._income)[self._buyers.column("kind")])

    def judge_baskets(self, decision: Decision) -> Indices:
        spent: defaultdict[str, int] = defaultdict(int)
        running, anywhere = self._snapshot.running, self._tariff(None)
        for tenant, amounts in running.by_tenant.items():
            spent[tenant] = self._cost(amounts, None)
        for rule, held in running.by_rule.items():
            for tenant, amounts in held.items() if self._tariff(rule) != anywhere else ():
                spent[tenant] += self._cost(amounts, rule) - self._cost(amounts, None)
        for each in (each for each in decision.admissions if each.via is Via.RESERVATION):
            spent[each.job.tenant] += sum(
                self._cost(s.demand, s.constraints) for s in each.job.pods
            )
        buyers, tenants = self._buyers, self._buyers.column("tenant")
        costs = self._kind_costs()[buyers.column("kind")]
        order = np.lexsort((buyers.ages, -buyers.column("priority"), tenants))
        verdicts = np.empty(len(order), dtype=np.intp)
        for line in np.split(order, np.flatnonzero(np.diff(tenants[order])) + 1):
            name = buyers[line[0]].tenant
            left = self._income * self._snapshot.weight(name) - spent[name]
            baskets = costs[line].cumsum().tolist()
            verdicts[line] = 1
            verdicts[line[: bisect_right(baskets, left)]] = 0
            verdicts[line[: bisect_left(baskets, left)]] = -1
        return verdicts

    def _kind_costs(self) -> Amounts:
        catalog = self._buyers.catalog
        shape, good, amount = catalog.demands
        priced = [
            n for n, name in enumerate(catalog.goods.values) if name in self._snapshot.fleet.total
        ]
        costs, rule_of = np.zeros(len(catalog.shapes), dtype=object), catalog.rule_of
        tariffs = [self._tariff(rule) for rule in catalog.rules.values]
        for number in priced:
            rows = np.flatnonzero(good == number)
            prices = np.array(
                [each[catalog.goods.values[number]] for each in tariffs], dtype=object
            )
            charges = prices[rule_of[shape[rows]]]
            several = np.flatnonzero(amount[rows] > 1)
            charges[several] *= amount[rows[several]]
            costs[shape[rows]] += charges
        by_kind = costs[catalog.shape_of]
        for kind, shapes in catalog.gangs.items():
            by_kind[kind] = costs[shapes].sum()
        return by_kind

    def _cost(self, amounts: Mapping[str, int], constraints: Constraints | None) -> int:
        tariff = self._tariff(constraints)
        return sum([tariff[good] * amount for good, amount in amounts.items()])

    def _prices_under(self, constraints: Constraints | None) -> Counter[str]:
        """The cluster's prices, plus those of each pool that the constraints confine a pod to."""
        pools = {""}
        if constraints is not None:
            eligible = self._snapshot.fleet.eligible(constraints)
            pools |= {name for name, nodes in self._outside.items() if not (eligible & nodes).any()}
        tariff: Counter[str] = Counter()
        for (good, pool), price in self._prices.items():
            tariff[good] += price * (pool in pools)
        return tariff


def _compared(costs: Amounts, income: int) -> Indices:
    return (costs > income).astype(np.intp) - (costs < income)
