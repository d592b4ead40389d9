"""Rounds that take the paths meant for very long queues, on small ones."""

from contextlib import ExitStack
from unittest.mock import patch

from caei.admission import round
from caei.admission.model.snapshot import Policy

_THRESHOLDS = {
    "admission.audit.prices._FEW_BUYERS": 0,
    "admission.placement.fit._FEW_PAIRS": 0,
    "admission.queue.table._FEW_JOBS": 0,
    "market.clearing.directions._MANY_TYPES": 2,
    "market.clearing.directions._SAMPLE": 3,
    "market.clearing.market._FIRST_LOOK": 1,
    "market.clearing.market._LEAST_EXACT": 0,
    "market.numeric.arrays._FEW": 1,
}


class AsIfLarge(Policy, frozen=True):
    pass


def decide(snapshot, policy):
    with ExitStack() as stack:
        for name, value in _THRESHOLDS.items() if isinstance(policy, AsIfLarge) else ():
            stack.enter_context(patch(f"caei.{name}", value))
        return round.decide(snapshot, policy)
