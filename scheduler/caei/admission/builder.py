"""Collecting the admissions of a round's phases."""

from collections.abc import Iterable
from itertools import repeat

import numpy as np
from msgspec.structs import replace

from caei.admission.decision import MarketResult
from caei.admission.model.jobs import Admission, Via
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.plans import Assignments
from caei.admission.pricing.ranking import Ranking
from caei.market.numeric.arrays import Indices


class DecisionBuilder:
    """The admissions so far, in the order in which they took room, and the jobs left waiting."""

    def __init__(self, capacity: FreeCapacity) -> None:
        self.queue = queue = capacity.queue
        self._initial, self.lifetimes = capacity.copy(), capacity.lifetimes
        self.assignments: Assignments = {}
        self.admissions: list[Admission] = []
        self.markets: list[MarketResult] = []
        self.waiting = np.ones(len(queue.jobs), dtype=bool)
        self.priced_out = ~self.waiting

    def capacity_left(self) -> FreeCapacity:
        """What is free after the admissions so far, reserved or not."""
        capacity = self._initial.copy()
        if self.assignments:
            pods = self.queue.pods_of(self.queue.kind_of[list(self.assignments)])
            capacity.take(pods, np.concatenate([*self.assignments.values()]))
        return capacity

    def still_waiting(self, jobs: Indices) -> Indices:
        return jobs[self.waiting[jobs]]

    def admit_ahead(self, assignments: Assignments) -> None:
        """Admit jobs ahead of the market, at no cost."""
        self._admit(assignments, repeat(0.0), repeat(Via.RESERVATION))

    def admit_from_market(self, ranking: Ranking, assignments: Assignments) -> None:
        """Record a market, and admit those of its buyers that were assigned nodes."""
        winners, losers = ranking.order[: ranking.winners], ranking.order[ranking.winners :]
        self.priced_out[losers] = True
        pick = self.queue.jobs.take
        self.markets.append(
            MarketResult(
                pick(winners), pick(losers), ranking.prices, ranking.pools, ranking.leontief_welfare
            )
        )
        turn_of = np.empty(len(self.waiting), dtype=np.intp)
        turn_of[ranking.order] = np.arange(len(ranking.order))
        turns = turn_of[list(assignments)]
        vias = map((Via.LEFTOVER, Via.MARKET).__getitem__, (turns < ranking.winners).tolist())
        self._admit(assignments, ranking.costs[turns].tolist(), vias)

    def settle(self, assignments: Assignments) -> None:
        """Give the admitted jobs their final nodes, and gangs the order in which to bind."""
        queue = self.queue
        if assignments is self.assignments and not queue.is_ordered.any():
            return
        self.assignments, so_far = assignments, self._initial.copy()
        needs_order = queue.is_gang & queue.any_pod(queue.is_ordered)
        jobs, done = np.array(list(assignments), dtype=np.intp), 0
        every, orders = [*assignments.values()], dict[int, list[int] | None]()
        for turn in np.flatnonzero(needs_order[queue.kind_of[jobs]]).tolist():
            if turn:
                ahead = queue.pods_of(queue.kind_of[jobs[done:turn]])
                so_far.take(ahead, np.concatenate(every[done:turn]))
            pods, done = queue.pods(queue.kind_of[jobs[turn]]), turn
            orders[turn] = so_far.binding_order(pods, every[turn])
        for turn, names in enumerate(map(queue.node_set.names, every)):
            order = tuple(orders.get(turn) or ())
            self.admissions[turn] = replace(self.admissions[turn], nodes=names, order=order)

    def _admit(self, assignments: Assignments, costs: Iterable[float], vias: Iterable[Via]) -> None:
        if assignments:
            jobs = np.array(list(assignments))
            self.assignments |= assignments
            self.waiting[jobs] = False
            nodes = map(self.queue.node_set.names, assignments.values())
            self.admissions += map(Admission, self.queue.jobs.take(jobs), nodes, costs, vias)
