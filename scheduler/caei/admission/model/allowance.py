"""The idle allowance: how much room reservations may keep from jobs that could have used it."""

from typing import Self

import numpy as np

from caei.admission.model.nodes import NodeSet
from caei.market.numeric.arrays import Bools, Floats

# A higher rate starts wide jobs sooner, and makes all others wait longer.
REFILL_RATE = 0.01
# A longer time lets a burst of reservations through before the rate holds them back.
SAVING_SECONDS = 24 * 3600.0


class Allowance:
    """Each node's balance, in seconds of the whole node. A value, never changed.

    Idle room is charged evenly to all the nodes that the pod it is kept for could run on. So a
    small pool is protected as a whole cluster is, and cannot overdraw the rest.
    """

    def __init__(self, node_set: NodeSet, balances: Floats, idle: Floats, time: float) -> None:
        self._node_set, self._balances, self._idle, self._time = node_set, balances, idle, time

    @classmethod
    def full(cls, node_set: NodeSet, now: float) -> Self:
        nothing = np.zeros(len(node_set.nodes))
        return cls(node_set, nothing + REFILL_RATE * SAVING_SECONDS, nothing, now)

    def at(self, now: float, node_set: NodeSet) -> "Allowance":
        """The allowance at a later time, with nothing being charged. A new node's is full."""
        change = (REFILL_RATE - self._idle) * max(0.0, now - self._time)
        balances = np.minimum(self._balances + change, REFILL_RATE * SAVING_SECONDS)
        later = Allowance.full(node_set, now)
        if node_set is self._node_set:
            later._balances = balances
        else:
            known = [name for name in node_set.index if name in self._node_set.index]
            later._balances[node_set.positions(known)] = balances[self._node_set.positions(known)]
        return later

    def charging(self, nodes: Bools, part: float) -> "Allowance":
        """A copy that from now on is charged for keeping `part` of these nodes' room idle."""
        return Allowance(self._node_set, self._balances, self._idle + part * nodes, self._time)

    def balance_after(self, seconds: float) -> float:
        """The mean over all nodes, once so much more time has passed."""
        balances = self.at(self._time + seconds, self._node_set)._balances
        return float(balances.mean()) if len(balances) else 0.0

    def owes(self, nodes: Bools, seconds: float = 0.0) -> bool:
        """Whether most of these nodes are overdrawn by more than this."""
        owing = np.count_nonzero(nodes & (self._balances < -seconds))
        return bool(2 * owing > np.count_nonzero(nodes))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Allowance) and self._state == other._state

    @property
    def _state(self) -> object:
        return self._balances.tolist(), self._idle.tolist(), self._time
