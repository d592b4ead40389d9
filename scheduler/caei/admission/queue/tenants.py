"""Tenants as a round sees them: whose each job is, what each holds, and its weight."""

import math
from functools import cached_property, partial

import numpy as np

from caei.admission.model.snapshot import Snapshot
from caei.admission.model.usage import add_usage, dominant_share
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import (
    Amounts,
    Bools,
    Floats,
    Indices,
    ordered_by,
    renumbered,
    summable,
)


class Tenants:
    """The tenants that have waiting jobs, numbered in the order of their oldest ones."""

    def __init__(self, queue: Queue, snapshot: Snapshot, waiting: Bools) -> None:
        self._queue, self._waiting = queue, waiting  # fewer are marked as the round goes on
        owners, number = renumbered(tenant_of := queue.jobs.column("tenant"))
        self.names = [queue.catalog.tenants.values[each] for each in owners.tolist()]
        self.of = number[tenant_of]
        self.weights = [snapshot.weight(name) for name in self.names]
        self._usage, self._floats = snapshot.usage, np.array(self.weights, dtype=float)

    def holdings(self, within: Bools | None = None) -> Amounts:
        """[tenant, good]: running and just admitted; if asked, only pods confined to some nodes."""
        queue, held, rules = self._queue, self._usage.by_tenant, None
        if within is not None:
            held, confines = {}, partial(queue.node_set.confines, nodes=within)
            rules = np.array([*map(confines, queue.rules)], dtype=bool)
            for rule in filter(confines, self._usage.by_rule):
                for tenant, amounts in self._usage.by_rule[rule].items():
                    add_usage(held, tenant, amounts)
        table = np.zeros((len(self.names), len(queue.goods)), dtype=object)
        for row, name in enumerate(self.names):
            if name in held:
                table[row] = [held[name].get(good, 0) for good in queue.goods]
        if len(admitted := np.flatnonzero(~self._waiting)):
            demands = summable(queue.demands(queue.kind_of[admitted], rules), len(admitted))
            added = np.zeros(table.shape, dtype=demands.dtype)
            np.add.at(added, self.of[admitted], demands)
            table += added
        return summable(table, len(table) + 1)

    def shares(self) -> Floats:
        """The largest part of any good that each tenant holds, for its weight."""
        total = [self._queue.node_set.total.get(good, math.inf) for good in self._queue.goods]
        parts = (self.holdings().astype(float) / np.array(total, float)).max(axis=1, initial=0)
        return np.asarray(np.maximum(self.shares_before, parts / self._floats))

    @cached_property
    def shares_before(self) -> Floats:
        """The same, as the round began."""
        held, total = self._usage.by_tenant, self._queue.node_set.total
        shares = [dominant_share(held.get(name, {}), total) for name in self.names]
        return np.asarray(shares / self._floats)

    def lines(self, jobs: Indices) -> Indices:
        """Positions in `jobs`, tenant by tenant, each by priority and then age."""
        return ordered_by(self.of[jobs], -self._queue.priority[jobs])
