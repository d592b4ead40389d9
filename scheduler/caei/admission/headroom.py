"""Sharing out what is left of each namespace's limit among its waiting jobs."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from caei.admission.ledger import Ledger
from caei.admission.model.holds import Cause
from caei.admission.model.jobs import Hand
from caei.admission.model.nodes import MAX_AMOUNT, by_good
from caei.admission.model.scopes import WHOLE, Scope
from caei.admission.model.usage import Bundle
from caei.admission.model.waits import Wait, at_limit
from caei.admission.placement.bars import Bar
from caei.admission.placement.fit import fitting
from caei.admission.queue.queue import Queue
from caei.market.numeric.arrays import (
    Amounts,
    Bools,
    Indices,
    distinct,
    grouped,
    ordered_by,
    summable,
)


class _Line(NamedTuple):
    """A namespace's jobs, in the order in which they get headroom."""

    jobs: Indices
    may_block: Bools
    goes_first: Bools

    def only(self, chosen: Bools) -> "_Line":
        return _Line(self.jobs[chosen], self.may_block[chosen], self.goes_first[chosen])


def allot_headroom(ledger: Ledger, goes_first: Bools) -> None:
    """Set aside the jobs that do not fit under their namespace's limit, taken in its order.

    The jobs that remain fit under the limit all together. A job that lacks headroom only on
    selected nodes is barred from those nodes, and may start on others.
    """
    queue, snapshot = ledger.queue, ledger.snapshot
    barred = defaultdict[tuple[Scope, Wait], list[Indices]](list)
    has_surge = queue.jobs.has(snapshot.surges)
    for name, line in _lines(ledger, goes_first):
        if limit := snapshot.limits.get(name):
            held = snapshot.usage.by_namespace.get(name, {})
            for jobs, wait in _over(ledger, line, limit, held, WHOLE, has_surge):
                ledger.set_aside(jobs, wait)
        for scope, limit in snapshot.scoped_limits.get(name, {}).items():
            held = ledger.holdings.under_limit(name, scope)
            could_enter = _could_enter(queue, queue.kind_of[line.jobs], scope)
            its = line.only(could_enter & ledger.in_play[line.jobs])
            for jobs, wait in _over(ledger, its, limit, held, scope, has_surge):
                barred[scope, wait].append(jobs)
    for (scope, wait), lines in barred.items():
        jobs, nodes = np.concatenate(lines), queue.node_set.within(scope)
        has_others = fitting(ledger.drained.within(~nodes), jobs)
        ledger.set_aside(jobs[~has_others], wait)
        room = queue.node_set.allocatable(queue.goods) * nodes
        ledger.bars.add(jobs[has_others], Bar(room, nodes, Wait(wait.reason, wait.message)))


def _could_enter(queue: Queue, kinds: Indices, scope: Scope) -> Bools:
    """Mark the kinds with a pod that could land on a scope's nodes, or ask for a new node there."""
    enters = queue.may_use(queue.node_set.within(scope))
    if len(others := np.unique(kinds[~enters[kinds]])):
        numbers = np.unique(queue.constraints_of[queue.pods_of(others)]).tolist()
        if asking := [n for n in numbers if scope.is_selected_by(queue.constraints[n])]:
            enters = enters | queue.any_pod(np.isin(queue.constraints_of, asking))
    return enters[kinds]


def _lines(ledger: Ledger, goes_first: Bools) -> Iterator[tuple[str, _Line]]:
    queue, snapshot, namespaces = ledger.queue, ledger.snapshot, ledger.queue.catalog.namespaces
    is_limited, namespace_of = np.zeros(len(namespaces), dtype=bool), queue.jobs.column("namespace")
    is_limited[namespaces.known([*snapshot.limits, *snapshot.scoped_limits])] = True
    if not len(jobs := np.flatnonzero(is_limited[namespace_of] & ledger.in_play)):
        return
    is_holder, jobs = np.zeros_like(goes_first), ledger.in_line(jobs)
    is_holder[list(ledger.earlier_holds(Cause.RESERVATION))] = True
    goes_first = goes_first[jobs] | (queue.jobs.column("bumped_by")[jobs] == Hand.ADMIN)
    is_old = ledger.waited[jobs] >= ledger.policy.reserve_after
    could_fit, priority = fitting(ledger.drained, jobs), queue.priority[jobs]
    is_ready = is_old.copy()
    is_ready[~is_old] = ledger.fitting(jobs[~is_old])
    # Each namespace's jobs get headroom in this order, and then in that of its line.
    keys = ~could_fit, ~goes_first, -priority, ~is_holder[jobs], ~is_ready
    for line in grouped(ordered_by(namespace_of[jobs], *keys), namespace_of[jobs]):
        its, is_urgent = jobs[line], priority[line] > priority[line].min()
        may_block = (is_urgent | goes_first[line] | is_holder[its] | is_old[line]) & could_fit[line]
        yield namespaces.values[namespace_of[its[0]]], _Line(its, may_block, goes_first[line])


def _over(
    ledger: Ledger, line: _Line, limit: Bundle, held: Bundle, scope: Scope, has_surge: Bools
) -> Iterator[tuple[Indices, Wait]]:
    """The jobs of a line that get no headroom under one limit, with their reasons."""
    queue, goods = ledger.queue, tuple(limit)
    need = _charges(queue, line.jobs, goods)
    most, used = by_good([limit, held], goods).T.clip(max=MAX_AMOUNT)
    is_past, is_allotted = (need > most).any(axis=1), np.zeros(len(need), dtype=bool)
    # A rolling update goes first, and may pass the limit by what its old pods hold.
    least = np.full(len(goods), MAX_AMOUNT)
    for place in np.flatnonzero(has_surge[line.jobs] & ~is_past).tolist():
        old = ledger.snapshot.surges[queue.jobs[line.jobs[place]].key]
        surge = np.minimum(least, by_good([old], goods)[:, 0])
        if ((used + need[place] <= most + surge) | (need[place] == 0)).all():
            is_allotted[place], used, least = True, used + need[place], surge
    rest = ~is_allotted
    may_block, goes_first = (line.may_block & ~is_past)[rest], line.goes_first[rest]
    is_allotted[rest] = _allotted(need[rest], (most - used).clip(0), may_block, goes_first)
    for kind in (False, True):
        if len(jobs := line.jobs[~is_allotted & (is_past == kind)]):
            yield jobs, at_limit(limit, scope, is_past=kind)


def _charges(queue: Queue, jobs: Indices, goods: tuple[str, ...]) -> Amounts:
    """[job, good]. A good that no node has yet counts too, or scale-up would pass the limit."""
    if set(goods) <= set(queue.goods) and not queue.catalog.has_surcharges:
        columns = queue.demands[:, [queue.goods.index(good) for good in goods]]
        return summable(columns[queue.kind_of[jobs]], len(jobs))
    kinds, position = distinct(queue.kind_of[jobs])
    samples = np.empty(len(kinds), dtype=np.intp)
    samples[position] = jobs
    charges = by_good([job.charge for job in queue.jobs.take(samples)], goods)
    return summable(charges.T[position], len(jobs))


def _allotted(need: Amounts, left: Amounts, may_block: Bools, goes_first: Bools) -> Bools:
    """Mark the jobs of one line that get headroom. Smaller jobs pass a job that lacks it.

    Two kinds of job keep their part even while it is too little, so that they do not starve: the
    first job that `may_block`, and every such job that `goes_first`.
    """
    allotted, line = np.zeros(len(need), dtype=bool), np.arange(len(need))
    while len(line := line[(need[line] <= left).all(axis=1) | may_block[line]]):
        count = int((need[line].cumsum(axis=0) <= left).all(axis=1).sum())
        allotted[line[:count]] = True
        left = (left - need[line[: count or 1]].sum(axis=0)).clip(0)
        line, may_block = line[count or 1 :], may_block if count else may_block & goes_first
    return allotted
