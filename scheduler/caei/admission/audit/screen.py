"""Ruling out, in floats, the buyers that are far too dear, so that few need exact arithmetic.

Each job is read once, and its row is kept for later rounds by its serial number in the table.
"""

import itertools
from collections.abc import Callable, Mapping
from weakref import WeakKeyDictionary

import numpy as np

from caei.admission.model.constraints import Constraints
from caei.admission.model.jobs import Job
from caei.admission.queue.table import JobTable
from caei.market.numeric.arrays import Bools, Indices, stable_order

_MARGIN = 1e-9


class Screen:
    """A row for each job: its tenant, priority, constraints and total demand."""

    def __init__(self, goods: tuple[str, ...]) -> None:
        self._goods = goods
        self._tenants: dict[str, int] = {}
        self._rules: dict[Constraints | None, int] = {}
        self._serials: Indices = np.array([-1])  # in order; the first row is no job's
        self._rows = np.zeros((3 + len(goods), 1))

    @staticmethod
    def of(jobs: JobTable, goods: tuple[str, ...]) -> "Screen":
        """The screen of earlier rounds, unless most of its jobs have gone."""
        screen = _SCREENS.get(jobs.catalog)
        if not screen or screen._goods != goods or len(screen._serials) > 2 * len(jobs):
            screen = _SCREENS[jobs.catalog] = Screen(goods)
        screen._read(jobs)
        return screen

    def might_pay(
        self,
        buyers: JobTable,
        prices: Callable[[Constraints | None], Mapping[str, float]],
        budget: Callable[[str], float] | None,
    ) -> Bools:
        """Mark the buyers whose cost, or basket if tenants have a `budget`, may be within it."""
        rows = self._rows.take(self._serials.searchsorted(buyers.column("serial")), axis=1)
        tenants, rules = rows[0].astype(np.intp), rows[2].astype(np.intp)
        tariffs = np.array([[prices(rule).get(g, 0) for rule in self._rules] for g in self._goods])
        costs = (rows[3:] * tariffs.take(rules, axis=1)).sum(axis=0)
        if budget is None:
            return np.asarray(costs <= 1 + _MARGIN)
        order = np.argsort(-rows[1], kind="stable")
        order = order[stable_order(tenants[order])]
        budgets = np.array([budget(tenant) for tenant in self._tenants])
        totals = costs[order].cumsum()
        ahead = (totals - costs[order])[
            tenants[order].searchsorted(np.arange(len(budgets))).clip(max=len(order) - 1)
        ]
        within = np.empty(len(order), dtype=bool)
        within[order] = totals * (1 - _MARGIN) <= (ahead + budgets)[tenants[order]] + _MARGIN
        return within

    def _read(self, jobs: JobTable) -> None:
        serials = jobs.column("serial")
        new = np.flatnonzero(serials > self._serials[-1])
        if len(new):
            new = new[np.argsort(serials[new])]
            rows = np.fromiter(map(self._row, jobs.take(new)), (float, len(self._rows)), len(new))
            self._serials = np.concatenate([self._serials, serials[new]])
            self._rows = np.hstack([self._rows, rows.T])

    def _row(self, job: Job) -> tuple[float, ...]:
        # A gang under several constraints pays at least the prices that hold everywhere.
        rule: Constraints | None = job.pods[0].constraints
        if len(job.pods) > 1 and any(shape.constraints != rule for shape in job.pods):
            rule = None
        tenant = self._tenants.setdefault(job.tenant, len(self._tenants))
        amounts = map(job.demand.get, self._goods, itertools.repeat(0))
        return tenant, job.priority, self._rules.setdefault(rule, len(self._rules)), *amounts


_SCREENS: WeakKeyDictionary[object, Screen] = WeakKeyDictionary()  # serials go with their catalog
