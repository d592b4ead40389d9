"""Why a job waits, in words that stay the same for as long as the cause does."""

from collections.abc import Mapping, Sequence

import numpy as np

from caei.admission.fleet import Fleet
from caei.admission.model import Memory, Reason, Reservation, Shape, Wait
from caei.admission.room import Room
from caei.admission.tally import Tally
from caei.market.arrays import Bools
from caei.quantity import format_units

NO_ROOM = Wait(Reason.NO_ROOM, "no eligible node has enough free room")
PRICED_OUT = Wait(Reason.PRICED_OUT, "the free room went to cheaper or older jobs")
NO_ELIGIBLE_NODE = Wait(
    Reason.NO_ELIGIBLE_NODE,
    "no ready, uncordoned node matches its node selector, node affinity and tolerations",
)
DRIVER_LIMIT = Wait(
    Reason.DRIVER_LIMIT, "pods that start other pods already hold their part of the cluster"
)
_MAX_NAMED_NODES = 3


def explain(tally: Tally, capped: Bools, memory: Memory) -> dict[str, Wait]:
    queue, jobs = tally.queue, np.flatnonzero(tally.waiting)
    waits = np.where(tally.priced_out[jobs], np.array(PRICED_OUT), np.array(NO_ROOM))
    waits[capped[jobs]] = DRIVER_LIMIT
    doubtful = np.flatnonzero(~tally.priced_out[jobs])
    never = doubtful[~Room(queue, {}).fitting(jobs[doubtful])] if len(doubtful) else doubtful
    by_kind: dict[int, Wait] = {}
    for position, kind in zip(never.tolist(), queue.kind_of[jobs[never]].tolist(), strict=True):
        if kind not in by_kind:
            by_kind[kind] = _never_fits(queue.jobs[jobs[position]].pods, queue.fleet)
        waits[position] = by_kind[kind]
    waiting = dict(zip([job.key for job in queue.pick(jobs)], waits.tolist(), strict=True))
    waiting.update({key: kept_for(each) for key, each in memory.reservations.items()})
    return waiting


def kept_for(reservation: Reservation) -> Wait:
    nodes = reservation.nodes
    named, more = ", ".join(nodes[:_MAX_NAMED_NODES]), len(nodes) - _MAX_NAMED_NODES
    named += f" and {more} more are" if more > 0 else " is" if len(nodes) == 1 else " are"
    return Wait(Reason.RESERVED, f"{named} being kept for it")


def _never_fits(pods: Sequence[Shape], fleet: Fleet) -> Wait:
    for shape in dict.fromkeys(pods):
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
    if len(pods) > 1:
        return Wait(Reason.TOO_LARGE, f"its {len(pods)} pods do not fit even on empty nodes")
    return Wait(Reason.TOO_LARGE, f"no eligible node has {describe(pods[0].demand)} together")


def describe(demand: Mapping[str, int]) -> str:
    """
    >>> describe({"cpu": 500, "memory": 2**30, "pods": 1})
    '0.5 cpu, 1Gi memory'
    """
    wanted = {good: amount for good, amount in demand.items() if good != "pods"}
    return (
        ", ".join(f"{format_units(good, n)} {good}" for good, n in wanted.items()) or "a pod slot"
    )
