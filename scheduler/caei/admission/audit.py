"""Checking a decision in exact arithmetic, with none of the code that made it."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import cache, reduce
from operator import or_

from caei.admission.constraints import Constraints
from caei.admission.model import Decision, Job, Policy, Sale, Shape, Snapshot, Via


def audit(snapshot: Snapshot, policy: Policy, decision: Decision) -> Iterator[str]:
    """The broken promises, in words. A sound decision has none."""
    yield from _unaccounted(snapshot, decision)
    yield from _unsafe(snapshot, decision)
    for sale in decision.sales:
        yield from _mispriced(sale, snapshot, decision, by_tenant=policy.incomes == "tenant")


def _unaccounted(snapshot: Snapshot, decision: Decision) -> Iterator[str]:
    admitted = {admission.job.key for admission in decision.admissions}
    undecided = [job.key for job in snapshot.jobs if job.key not in decision.waiting]
    if len(decision.admissions) != len(undecided) or admitted != set(undecided):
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
    nodes = {node.name: node for node in snapshot.fleet.nodes}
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
    till = _Till(sale, snapshot)
    buyers = [*sale.winners, *sale.losers]
    excess = till.baskets(buyers, decision) if by_tenant else till.demands(buyers)
    winners, losers = excess[: len(sale.winners)], excess[len(sale.winners) :]
    if max(winners, default=0) > 0:
        yield f"{buyers[winners.index(max(winners))].key} wins but cannot pay"
    if min(losers, default=0) < 0:
        yield f"{sale.losers[losers.index(min(losers))].key} can pay but is left out"
    won = [_age(job) for job, over in zip(sale.winners, winners, strict=True) if not over]
    lost = [_age(job) for job, over in zip(sale.losers, losers, strict=True) if not over]
    if won and lost and min(lost) < max(won):
        yield f"{min(lost)[-1]} is left out for a younger job of the same cost"


class _Till:
    """Works out, in whole numbers, by how much each buyer's cost exceeds its income."""

    def __init__(self, sale: Sale, snapshot: Snapshot) -> None:
        self._snapshot, self._pools = snapshot, sale.pools
        self._income = math.lcm(*(price.denominator for price in sale.prices.values()))
        self._prices = {good: int(price * self._income) for good, price in sale.prices.items()}
        self._tariff = cache(self._prices_under)
        self._cost = cache(lambda pods: sum(self._of(s.demand, s.constraints) for s in pods))

    def demands(self, buyers: list[Job]) -> list[int]:
        return [self._cost(job.pods) - self._income for job in buyers]

    def baskets(self, buyers: list[Job], decision: Decision) -> list[int]:
        spent: defaultdict[str, int] = defaultdict(int)
        for (tenant, constraints), amounts in self._snapshot.running.items():
            spent[tenant] += self._of(amounts, constraints)
        for each in decision.admissions:
            spent[each.job.tenant] += self._cost(each.job.pods) * (each.via is Via.RESERVATION)
        weight = cache(lambda tenant: self._snapshot.weight(tenant).as_integer_ratio())
        last: dict[str, tuple[object, ...]] = {}
        excess = []
        for job in buyers:  # cheapest first, and so each tenant's in the order of its line
            place = (-job.priority, job.created, job.arrival, job.key)
            if self._prices and place < last.get(job.tenant, place):
                raise AssertionError(f"{job.key} is charged out of its turn")
            last[job.tenant] = place
            spent[job.tenant] = basket = spent[job.tenant] + self._cost(job.pods)
            numerator, denominator = weight(job.tenant)
            excess.append(basket * denominator - self._income * numerator)
        return excess

    def _of(self, amounts: Mapping[str, int], constraints: Constraints) -> int:
        return sum(price * amounts.get(good, 0) for good, price in self._tariff(constraints))

    def _prices_under(self, constraints: Constraints) -> list[tuple[str, int]]:
        eligible = self._snapshot.fleet.eligible
        pools = {""}
        for name, members in self._pools.items():
            if not (eligible(constraints) & ~reduce(or_, map(eligible, members))).any():
                pools.add(name)
        return [(good, price) for (good, pool), price in self._prices.items() if pool in pools]


def _age(job: Job) -> tuple[float, int, str]:
    return job.created, job.arrival, job.key
