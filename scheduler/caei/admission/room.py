"""The free capacity and the holds on it. Every phase asks here what a job may use."""

from typing import NamedTuple

import numpy as np

from caei.admission.model.holds import Cause, Hold
from caei.admission.model.nodes import by_good
from caei.admission.model.pod_rules import NO_RULES
from caei.admission.placement.capacity import FreeCapacity
from caei.market.numeric.arrays import Amounts, Indices


class _Held(NamedTuple):
    hold: Hold
    nodes: Indices
    need: Amounts  # [pod, good]


class Room:
    """What is free after the admissions so far, and who may use which part of it."""

    def __init__(self, capacity: FreeCapacity) -> None:
        self.capacity = capacity  # held or not
        self.wanted: Amounts = np.zeros_like(capacity.free)  # [good, node]: by all the holds
        self._held: dict[str, list[_Held]] = {}  # by owner
        self._with_rules: list[_Held] = []

    @property
    def holds(self) -> list[Hold]:
        return [each.hold for its in self._held.values() for each in its]

    def holds_of(self, owner: str) -> list[Hold]:
        return [each.hold for each in self._held.get(owner, ())]

    def nodes_held_for(self, owner: str) -> set[str]:
        return {node for hold in self.holds_of(owner) for node in hold.nodes}

    def hold(self, hold: Hold) -> None:
        """Keep a hold's room from all that come after, on those of its nodes that are open."""
        queue = self.capacity.queue
        pods = [s for s, n in zip(hold.pods, hold.nodes, strict=True) if n in queue.node_set.index]
        need = by_good([shape.demand for shape in pods], queue.goods).T
        held = _Held(hold, queue.node_set.positions(hold.nodes), need)
        self._held.setdefault(hold.owner, []).append(held)
        np.add.at(self.wanted.T, held.nodes, need)
        has_rules = any(
            shape.pod_rules is not NO_RULES or shape.constraints.is_driver for shape in pods
        )
        if has_rules and len(pods) == len(hold.pods):
            self._with_rules.append(held)

    def release(self, owner: str) -> None:
        """End an owner's holds, if it has any."""
        for held in self._held.pop(owner, ()):
            np.subtract.at(self.wanted.T, held.nodes, held.need)
            self._with_rules = [each for each in self._with_rules if each is not held]

    def is_held(self, nodes: Indices) -> bool:
        """Whether a hold wants room on any of these nodes."""
        return bool(self._held) and bool(self.wanted[:, nodes].any())

    def open_to(self, owner: str = "", future: FreeCapacity | None = None) -> FreeCapacity:
        """A trial capacity with all that an owner may use. By default, what anybody may.

        Given the capacity of a `future`, the holders count as started. Only a reservation does
        not: it keeps the room that is free by then, and none that further victims would free.
        With 2 GPUs free and 8 held, that leaves -6 if they are a winner's, and 0 if reserved.
        """
        trial = (future or self.capacity).copy()
        if not self._held:
            return trial
        floor = trial.free.copy() if future else None
        trial.free -= self.wanted
        for held in self._held.get(owner, ()):
            np.add.at(trial.free.T, held.nodes, held.need)
        if floor is not None:
            for hold, nodes, need in (each for its in self._held.values() for each in its):
                if hold.cause is not Cause.RESERVATION:
                    np.subtract.at(floor.T, nodes, need)
        np.maximum(trial.free, 0 if floor is None else floor.clip(max=0), out=trial.free)
        # A reservation's rules yield to those of earlier holds, or two could keep each other out.
        is_later = False
        for hold, nodes, _ in self._with_rules:
            is_later |= hold.owner == owner
            if hold.owner != owner and not (is_later and hold.cause is Cause.RESERVATION):
                trial.keep_out(hold.pods, nodes, bool(future) and hold.cause is Cause.PREEMPTION)
        return trial

    def idle(self) -> Amounts:
        """[good, node]: the free room that the holds keep."""
        return np.minimum(self.wanted, self.capacity.free)
