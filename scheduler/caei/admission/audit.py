"""Checking a decision in exact arithmetic, with none of the code that made it."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from caei.admission.model import Decision, Job, Sale, Shape, Snapshot, Via


def audit(snapshot: Snapshot, decision: Decision) -> Iterator[str]:
    """The broken promises, in words. A sound decision has none."""
    yield from _unaccounted(snapshot, decision)
    yield from _unsafe(snapshot, decision)
    for sale in decision.sales:
        yield from _mispriced(sale)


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


def _mispriced(sale: Sale) -> Iterator[str]:
    if any(price < 0 for price in sale.prices.values()):
        yield "a price is negative"
    income = math.lcm(*(price.denominator for price in sale.prices.values()))
    prices = {good: int(price * income) for good, price in sale.prices.items()}

    def costs(jobs: Sequence[Job]) -> Iterator[tuple[Job, int]]:
        known: dict[tuple[Shape, ...], int] = {}
        for job in jobs:
            cost = known.get(job.pods)
            if cost is None:
                cost = sum(prices.get(good, 0) * n for good, n in job.demand.items())
                known[job.pods] = cost
            yield job, cost

    youngest_at_margin = (-math.inf, 0, "")
    for job, cost in costs(sale.winners):
        if cost > income:
            yield f"{job.key} wins but cannot pay"
        elif cost == income:
            youngest_at_margin = max(youngest_at_margin, (job.created, job.arrival, job.key))
    for job, cost in costs(sale.losers):
        if cost < income:
            yield f"{job.key} can pay but is left out"
        elif cost == income and (job.created, job.arrival, job.key) < youngest_at_margin:
            yield f"{job.key} is left out for a younger job of the same cost"
