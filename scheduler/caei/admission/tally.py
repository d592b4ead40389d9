"""A decision in the making."""

import numpy as np

from caei.admission.decision import Admission, Sale, Via
from caei.admission.placement import Seats
from caei.admission.pricing import Offer
from caei.admission.room import Room
from caei.market.arrays import Indices


class Tally:
    def __init__(self, room: Room) -> None:
        self.queue = queue = room.queue
        self._room_at_first = room.copy()
        self.seats: Seats = {}
        self.admissions: list[Admission] = []
        self.sales: list[Sale] = []
        self.waiting = np.ones(len(queue.jobs), dtype=bool)
        self.priced_out = ~self.waiting

    def room_left(self) -> Room:
        """What is free after the admissions so far, reserved or not."""
        room = self._room_at_first.copy()
        if self.seats:
            pods = [self.queue.pods(self.queue.kind_of[job]) for job in self.seats]
            room.take(np.concatenate(pods), np.concatenate([*self.seats.values()]))
        return room

    def still_waiting(self, jobs: Indices) -> Indices:
        return jobs[self.waiting[jobs]]

    def honour(self, seats: Seats) -> None:
        """Admit jobs whose room was theirs already."""
        for job in seats:
            self._admit(job, seats, 0.0, Via.RESERVATION)

    def sell(self, offer: Offer, seats: Seats) -> None:
        winners, losers = np.split(offer.order, [offer.winners])
        self.priced_out[losers] = True
        pick = self.queue.jobs.take
        self.sales.append(
            Sale(pick(winners), pick(losers), offer.prices, offer.pools, offer.leontief_welfare)
        )
        self.waiting[list(seats)] = False
        for turn in np.flatnonzero(~self.waiting[offer.order]).tolist():
            via = Via.MARKET if turn < offer.winners else Via.LEFTOVER
            self._admit(int(offer.order[turn]), seats, float(offer.costs[turn]), via)

    def _admit(self, job: int, seats: Seats, cost: float, via: Via) -> None:
        self.seats[job], self.waiting[job] = seats[job], False
        nodes = self.queue.fleet.names(seats[job])
        self.admissions.append(Admission(self.queue.jobs[job], nodes, cost, via))
