"""What a job may take of the free room, given when it ends. This is what makes backfill safe."""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from caei.market.numeric.arrays import Amounts, Bools, Floats, Indices


class Horizons(Struct, frozen=True):
    """The moments at which holds and maintenance begin, and the room that each leaves to others.

    A node has 6 GPUs free. At noon 2 more come free, and a hold for 5 begins. So 3 are spare at
    noon: a job that ends by then may take 6, and any other job 3.
    """

    times: Floats  # [horizon]
    nodes: Indices
    spare: Amounts  # [good, horizon]; below 0 if the hold will lack room
    is_booking: Bools
    closing: Floats  # [node]: when its next maintenance begins
    drain_until: float  # a job with no run time keeps off the windows that begin before this
    moments: Floats  # all of `times` and `closing`, in order

    def limit(self, free: Amounts, end: float) -> None:
        """Cut a [good, node] table down to what a job with this end may take."""
        window_end = self.window_end(end)
        crossed = self.times < np.where(self.is_booking, window_end, end)
        nodes = self.nodes[crossed]
        for row, spare in zip(free, self.spare, strict=True):
            np.minimum.at(row, nodes, spare[crossed].clip(min=0))
        free[:, self.closing < window_end] = 0

    def window_end(self, end: float) -> float:
        """The end that counts against maintenance and bookings."""
        return end if end < math.inf else self.drain_until

    def crossed(self, ends: Floats) -> Indices:
        """For each end, a number that grows with the horizons before it; -1 for no run time."""
        return np.where(ends < math.inf, self.moments.searchsorted(ends), -1)

    def taking(self, need: Amounts, nodes: Indices, counted: Bools) -> "Horizons":
        """A copy in which pods of this [good, pod] need use these nodes at the marked horizons."""
        is_taken = np.zeros(len(self.closing), dtype=bool)
        is_taken[nodes] = True
        if not (counted := counted & is_taken[self.nodes]).any():
            return self
        places, place_of = np.unique(nodes, return_inverse=True)
        taken, spare = np.zeros((len(need), len(places)), dtype=np.int64), self.spare.copy()
        np.add.at(taken.T, place_of, need.T)
        spare[:, counted] -= taken[:, places.searchsorted(self.nodes[counted])]
        return replace(self, spare=spare)
