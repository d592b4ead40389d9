"""Ruling out, in floats, the buyers that are far too dear, so that few need exact arithmetic.

Each job is read once, and its row is kept for later rounds by its serial number in the table.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress

import numpy as np

from caei.admission.model.constraints import Constraints
from caei.admission.model.jobs import PRICED_MINUTES, Job
from caei.admission.model.snapshot import Snapshot
from caei.admission.queue.table import JobTable
from caei.market.numeric.arrays import Bools, ordered_by

_MARGIN = 1e-9


class Screen:
    """A row for each job: its tenant, priority, constraints, priced time and total demand."""

    def __init__(self, goods: tuple[str, ...]) -> None:
        self._goods = goods
        self._tenants: dict[str, int] = {}
        self._constraints: dict[Constraints | None, int] = {}
        self._labels = np.empty((4, 0), dtype=np.intp)  # a tenant of -1 is a job not yet read
        self._demands = np.empty((len(goods), 0))

    @staticmethod
    def of(snapshot: Snapshot) -> "Screen":
        """The screen of earlier rounds, brought up to date. Serials go with their catalog."""
        jobs, goods = JobTable.of(snapshot.jobs), tuple(snapshot.node_set.total)
        screen = snapshot.memory.cache.get(Screen, (jobs.catalog, goods), lambda: Screen(goods))
        screen._read(jobs)
        return screen

    def tenants_of(self, jobs: Sequence[Job]) -> Iterator[str]:
        serials = JobTable.of(jobs).column("serial")
        return compress(self._tenants, np.bincount(self._labels[0][serials]))

    def might_pay(
        self,
        buyers: JobTable,
        prices: Callable[[Constraints | None], Mapping[str, float]],
        budget: Callable[[str], float] | None,
    ) -> Bools:
        """Mark the buyers whose cost, or basket if tenants have a `budget`, may be within it."""
        serials = buyers.column("serial")
        tariffs = np.array(
            [[prices(each).get(g, 0) for each in self._constraints] for g in self._goods]
        )
        tariffs = tariffs.astype(float).reshape(len(self._goods), len(self._constraints))
        numbers = None if (tariffs == tariffs[:, :1]).all() else self._labels[2][serials]
        costs = np.zeros(len(serials))
        for amounts, tariff in zip(self._demands, tariffs, strict=True):
            if tariff.any():
                costs += amounts[serials] * tariff[0 if numbers is None else numbers]
        paid = costs * (self._labels[3][serials] / PRICED_MINUTES)
        if budget is None:
            return np.asarray(paid <= 1 + _MARGIN)
        tenants = self._labels[0][serials]
        order = ordered_by(tenants, -self._labels[1][serials])
        spent = np.bincount(tenants, costs, len(self._tenants))
        ends = spent.cumsum() - spent + [budget(tenant) for tenant in self._tenants] + _MARGIN
        within = np.empty(len(order), dtype=bool)
        baskets = costs[order].cumsum() * (1 - _MARGIN) - (costs - paid)[order]
        within[order] = baskets <= ends[tenants[order]]
        return within

    def _read(self, jobs: JobTable) -> None:
        serials = jobs.column("serial")
        if (lack := serials.max(initial=-1) + 1 - self._labels.shape[1]) > 0:
            padding = (0, 0), (0, lack + len(serials) // 4)
            self._labels = np.pad(self._labels, padding, constant_values=-1)
            self._demands = np.pad(self._demands, padding)
        unread = np.flatnonzero(self._labels[0][serials] < 0)
        new, rows = list(jobs.take(unread)), serials[unread]
        tenants, numbers, demands = self._tenants, self._constraints, [job.demand for job in new]
        self._labels[0, rows] = [tenants.setdefault(job.tenant, len(tenants)) for job in new]
        self._labels[1, rows] = [job.priority for job in new]
        self._labels[2, rows] = [
            numbers.setdefault(each, len(numbers)) for each in map(_constraints_of, new)
        ]
        self._labels[3, rows] = [job.priced_minutes for job in new]
        for amounts, good in zip(self._demands, self._goods, strict=True):
            amounts[rows] = [demand.get(good, 0) for demand in demands]


def _constraints_of(job: Job) -> Constraints | None:
    """A gang under several constraints pays at least the prices that hold everywhere."""
    first = job.pods[0].constraints
    return first if len(job.pods) == 1 or all(s.constraints == first for s in job.pods) else None
