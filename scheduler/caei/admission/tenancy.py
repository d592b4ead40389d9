"""Tenants as a round sees them: whose each job is, what each holds, and its weight."""

from collections.abc import Sequence

import numpy as np

from caei.admission.fleet import by_good
from caei.admission.model import Admission, Snapshot
from caei.admission.queue import Queue
from caei.market.arrays import Amounts, Bools, Floats, Indices, summable


class Tenancy:
    """Tenants are numbered in the order of their oldest waiting jobs."""

    def __init__(self, queue: Queue, snapshot: Snapshot, admitted: Sequence[Admission]) -> None:
        self._queue, self._admitted = queue, admitted  # the list grows as the round goes on
        self._number: dict[str, int] = {}
        numbers = [self._number.setdefault(job.tenant, len(self._number)) for job in queue.jobs]
        self.of = np.array(numbers, dtype=np.intp)
        self.weights = [snapshot.weight(tenant) for tenant in self._number]
        self._running = [(k, v) for k, v in snapshot.running.items() if k[0] in self._number]

    def holdings(
        self, goods: Sequence[str], within: Bools | None = None, fresh: bool = True
    ) -> Amounts:
        """[tenant, good]: with or without `fresh` admissions; all, or those `within` some nodes."""
        held = self._running + [
            ((each.job.tenant, shape.constraints), shape.demand)
            for each in (self._admitted if fresh else ())
            for shape in each.job.pods
        ]
        if within is not None:
            eligible = self._queue.fleet.eligible
            rules = {r for r in {r for (_, r), _ in held} if not (eligible(r) & ~within).any()}
            held = [each for each in held if each[0][1] in rules]
        amounts = summable(by_good([amounts for _, amounts in held], goods).T, len(held))
        table = np.zeros((len(self._number), len(goods)), dtype=amounts.dtype)
        np.add.at(table, [self._number[tenant] for (tenant, _), _ in held], amounts)
        return table

    def shares(self, fresh: bool = True) -> Floats:
        """The largest part of any good that each tenant holds, for its weight."""
        total = self._queue.fleet.total
        parts = self.holdings(list(total), fresh=fresh).astype(float) / np.array(
            list(total.values()), float
        )
        return np.asarray(parts.max(axis=1, initial=0) / np.array(self.weights, dtype=float))

    def lines(self, jobs: Indices) -> Indices:
        """Positions in `jobs`, tenant by tenant, each by priority and then age."""
        return np.lexsort((-self._queue.priority[jobs], self.of[jobs]))

    def heads(self, jobs: Indices) -> Indices:
        """The position of each tenant's first job."""
        lines = self.lines(jobs)
        return lines[np.unique(self.of[jobs[lines]], return_index=True)[1]]
