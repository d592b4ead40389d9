"""Tenants as a round sees them: whose each job is, what each holds, and its weight."""

from collections.abc import Iterable, Sequence

import numpy as np

from caei.admission.catalog import Numbering
from caei.admission.constraints import Constraints
from caei.admission.decision import Admission
from caei.admission.fleet import by_good
from caei.admission.model import Bundle, Snapshot
from caei.admission.queue import Queue
from caei.market.arrays import Amounts, Bools, Floats, Indices, renumbered, summable


class Tenancy:
    """Tenants are numbered in the order of their oldest waiting jobs."""

    def __init__(self, queue: Queue, snapshot: Snapshot, admitted: Sequence[Admission]) -> None:
        self._queue, self._admitted = queue, admitted  # the list grows as the round goes on
        tenants, number = renumbered(queue.jobs.column("tenant"))
        names = [queue.jobs.catalog.tenants.values[each] for each in tenants.tolist()]
        self.of = number[queue.jobs.column("tenant")]
        self.weights = [snapshot.weight(name) for name in names]
        self._number = {name: number for number, name in enumerate(names)}
        self._goods = ["", *queue.fleet.total]  # the first stands for any that no node has
        self._rules: Numbering[Constraints] = Numbering()
        self._running = self._tabulate(snapshot.running.items())
        self.shares_before = self.shares()

    def holdings(self, goods: Sequence[str], within: Bools | None = None) -> Amounts:
        """[tenant, good]: running and just admitted; if asked, only pods confined to some nodes."""
        fresh = self._tabulate(
            ((each.job.tenant, shape.constraints), shape.demand)
            for each in self._admitted
            for shape in each.job.pods
        )
        held = np.hstack([self._running, fresh])
        if within is not None:
            masks = map(self._queue.fleet.eligible, self._rules.values)
            is_confined = np.array([not (mask & ~within).any() for mask in masks], dtype=bool)
            held = held.compress(is_confined[held[1]], axis=1)
        amounts = summable(held[[2 + self._goods.index(good) for good in goods]], held.shape[1])
        table = np.zeros((len(goods), len(self._number)), dtype=amounts.dtype)
        for totals, row in zip(table, amounts, strict=True):
            np.add.at(totals, held[0], row)
        return table.T

    def shares(self) -> Floats:
        """The largest part of any good that each tenant holds, for its weight."""
        total = self._queue.fleet.total
        parts = self.holdings([*total]).astype(float) / np.array([*total.values()], dtype=float)
        return np.asarray(parts.max(axis=1, initial=0) / np.array(self.weights, dtype=float))

    def lines(self, jobs: Indices) -> Indices:
        """Positions in `jobs`, tenant by tenant, each by priority and then age."""
        return np.lexsort((-self._queue.priority[jobs], self.of[jobs]))

    def _tabulate(self, holdings: Iterable[tuple[tuple[str, Constraints], Bundle]]) -> Amounts:
        """A column for each holding: its tenant, its rule, and then its amounts."""
        held = [each for each in holdings if each[0][0] in self._number]
        tenants = [self._number[tenant] for (tenant, _), _ in held]
        rules = [self._rules.of(rule) for (_, rule), _ in held]
        amounts = by_good([bundle for _, bundle in held], self._goods)
        return np.vstack([np.array([tenants, rules], dtype=np.int64), amounts])
