"""Tenants as a round sees them: whose each job is, what each holds, and its weight."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from caei.admission.model.constraints import Constraints
from caei.admission.model.jobs import Admission
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.usage import Bundle, Totals, add_usage, dominant_share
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
        owners, number = renumbered(tenant_of := queue.jobs.column("tenant"))
        self.names = [queue.catalog.tenants.values[each] for each in owners.tolist()]
        self.of = number[tenant_of]
        self.weights = [snapshot.weight(name) for name in self.names]
        self._usage = snapshot.usage

    def holdings(self, goods: Sequence[str], within: Bools | None = None) -> Amounts:
        """[tenant, good]: running and just admitted; if asked, only pods confined to some nodes."""
        rows = [[held.get(good, 0) for good in goods] for held in self._held(within)]
        return summable(np.array(rows, dtype=object), len(rows) + 1)

    def shares(self) -> Floats:
        """The largest part of any good that each tenant holds, for its weight."""
        return self._shares(self._held())

    @cached_property
    def shares_before(self) -> Floats:
        """The same, as the round began."""
        return self._shares([self._usage.by_tenant.get(name, {}) for name in self.names])

    def lines(self, jobs: Indices) -> Indices:
        """Positions in `jobs`, tenant by tenant, each by priority and then age."""
        order = np.argsort(-self._queue.priority[jobs], kind="stable")
        return order[stable_order(self.of[jobs[order]])]

    def _shares(self, holdings: list[Bundle]) -> Floats:
        total, pairs = self._queue.node_set.total, zip(holdings, self.weights, strict=True)
        return np.array([dominant_share(held, total) / float(weight) for held, weight in pairs])

    def _held(self, within: Bools | None = None) -> list[Bundle]:
        counts: dict[Constraints, bool] = {}
        held: Totals = dict(self._usage.by_tenant) if within is None else {}
        if within is not None:
            rules = {*self._usage.by_rule, *self._queue.rules}
            counts = {rule: self._queue.node_set.confines(rule, within) for rule in rules}
            for rule in filter(counts.get, self._usage.by_rule):
                for tenant, amounts in self._usage.by_rule[rule].items():
                    add_usage(held, tenant, amounts)
        for each in self._admitted:
            for shape in each.job.pods:
                if counts.get(shape.constraints, True):
                    add_usage(held, each.job.tenant, shape.demand)
        return [held.get(name, {}) for name in self.names]
