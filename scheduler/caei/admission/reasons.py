"""Why a job waits, in words that stay the same for as long as the cause does."""

from collections.abc import Mapping

import numpy as np

from caei.admission.fleet import Fleet
from caei.admission.model import Reason, Shape, Wait
from caei.admission.queue import Queue
from caei.admission.room import Room
from caei.market.arrays import Bools, Indices
from caei.quantity import format_units

NO_ROOM = Wait(Reason.NO_ROOM, "no eligible node has enough free room")
PRICED_OUT = Wait(Reason.PRICED_OUT, "the free room went to cheaper or older jobs")
NO_ELIGIBLE_NODE = Wait(
    Reason.NO_ELIGIBLE_NODE,
    "no ready, uncordoned node matches its node selector, node affinity and tolerations",
)


def explain(queue: Queue, fleet: Fleet, jobs: Indices, priced_out: Bools) -> dict[str, Wait]:
    waits = np.where(priced_out[jobs], np.array(PRICED_OUT), np.array(NO_ROOM))
    never = np.flatnonzero(~Room(queue, fleet, {}).fitting(jobs))
    by_kind: dict[int, Wait] = {}
    for position, kind in zip(never.tolist(), queue.kind_of[jobs[never]].tolist(), strict=True):
        if kind not in by_kind:
            by_kind[kind] = _never_fits(queue.shapes[queue.shape_of[kind]], fleet)
        waits[position] = by_kind[kind]
    return dict(zip([job.key for job in queue.pick(jobs)], waits.tolist(), strict=True))


def _never_fits(shape: Shape, fleet: Fleet) -> Wait:
    largest = fleet.largest(shape.constraints)
    if largest is None:
        return NO_ELIGIBLE_NODE
    short = [
        f"{format_units(good, amount)} {good} "
        f"(the largest has {format_units(good, largest.get(good, 0))})"
        for good, amount in shape.demand.items()
        if amount > largest.get(good, 0)
    ]
    if short:
        return Wait(Reason.TOO_LARGE, f"no eligible node has {' or '.join(short)}")
    return Wait(Reason.TOO_LARGE, f"no eligible node has {describe(shape.demand)} together")


def describe(demand: Mapping[str, int]) -> str:
    """
    >>> describe({"cpu": 500, "memory": 2**30, "pods": 1})
    '0.5 cpu, 1Gi memory'
    """
    wanted = {good: amount for good, amount in demand.items() if good != "pods"}
    return (
        ", ".join(f"{format_units(good, n)} {good}" for good, n in wanted.items()) or "a pod slot"
    )
