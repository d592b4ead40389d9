"""Collecting the admissions of a round's phases."""

import numpy as np
from msgspec.structs import replace

from caei.admission.decision import MarketResult
from caei.admission.model.jobs import Admission, Via
from caei.admission.placement.assign import Assignments
from caei.admission.placement.capacity import FreeCapacity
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
            pods = [self.queue.pods(self.queue.kind_of[job]) for job in self.assignments]
            capacity.take(np.concatenate(pods), np.concatenate([*self.assignments.values()]))
        return capacity

    def still_waiting(self, jobs: Indices) -> Indices:
        return jobs[self.waiting[jobs]]

    def admit_ahead(self, assignments: Assignments) -> None:
        """Admit jobs ahead of the market, at no cost."""
        for job in assignments:
            self._admit(job, assignments, 0.0, Via.RESERVATION)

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
        for job, turn in zip(assignments, turn_of[list(assignments)].tolist(), strict=True):
            via = Via.MARKET if turn < ranking.winners else Via.LEFTOVER
            self._admit(job, assignments, float(ranking.costs[turn]), via)

    def settle(self, assignments: Assignments) -> None:
        """Give the admitted jobs their final nodes, and gangs the order in which to bind."""
        queue = self.queue
        if assignments is self.assignments and not queue.is_ordered.any():
            return
        self.assignments, so_far = assignments, self._initial.copy()
        needs_order = queue.is_gang & queue.any_pod(queue.is_ordered)
        has_gangs = needs_order[queue.kind_of[list(assignments)]].any()
        for number, (job, nodes) in enumerate(assignments.items()):
            pods = queue.pods(kind := queue.kind_of[job])
            order = so_far.binding_order(pods, nodes) if needs_order[kind] else None
            self.admissions[number] = replace(
                self.admissions[number], nodes=queue.node_set.names(nodes), order=tuple(order or ())
            )
            if has_gangs:
                so_far.take(pods, nodes)

    def _admit(self, job: int, assignments: Assignments, cost: float, via: Via) -> None:
        self.assignments[job], self.waiting[job] = assignments[job], False
        nodes = self.queue.node_set.names(assignments[job])
        self.admissions.append(Admission(self.queue.jobs[job], nodes, cost, via))
