"""Tenants as a round sees them: whose each job is, what each holds, and its weight."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from caei.admission.model.jobs import Admission
from caei.admission.model.nodes import by_good
from caei.admission.model.snapshot import Snapshot
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import (
    Amounts,
    Bools,
    Floats,
    Indices,
    renumbered,
    stable_order,
    summable,
)


class Tenants:
    """The tenants that have waiting jobs, numbered in the order of their oldest ones."""

    def __init__(self, queue: Queue, snapshot: Snapshot, admitted: Sequence[Admission]) -> None:
        self._queue, self._admitted = queue, admitted  # the list grows as the round goes on
        owners, number = renumbered(queue.jobs.column("tenant"))
        names = [queue.jobs.catalog.tenants.values[each] for each in owners.tolist()]
        self.of = number[queue.jobs.column("tenant")]
        self.weights = [snapshot.weight(name) for name in names]
        self._number = {name: number for number, name in enumerate(names)}
        self._usage = snapshot.usage
        self.shares_before = self.shares()

    def holdings(self, goods: Sequence[str], within: Bools | None = None) -> Amounts:
        """[tenant, good]: running and just admitted; if asked, only pods confined to some nodes."""
        confines = self._queue.node_set.confines
        counts = cache(lambda rule: within is None or confines(rule, within))
        held = [*self._usage.by_tenant.items()]
        if within is not None:
            held = [e for rule, t in self._usage.by_rule.items() if counts(rule) for e in t.items()]
        held = [each for each in held if each[0] in self._number] + [
            (each.job.tenant, shape.demand)
            for each in self._admitted
            for shape in each.job.pods
            if counts(shape.constraints)
        ]
        amounts = summable(by_good([bundle for _, bundle in held], goods).T, len(held))
        table = np.zeros((len(self._number), len(goods)), dtype=amounts.dtype)
        np.add.at(table, [self._number[tenant] for tenant, _ in held], amounts)
        return table

    def shares(self) -> Floats:
        """The largest part of any good that each tenant holds, for its weight."""
        total = self._queue.node_set.total
        parts = self.holdings([*total]).astype(float) / np.array([*total.values()], dtype=float)
        return np.asarray(parts.max(axis=1, initial=0) / np.array(self.weights, dtype=float))

    def lines(self, jobs: Indices) -> Indices:
        """Positions in `jobs`, tenant by tenant, each by priority and then age."""
        order = np.argsort(-self._queue.priority[jobs], kind="stable")
        return order[stable_order(self.of[jobs[order]])]
