"""Why a job waits, in words that stay the same for as long as the cause does."""

from collections.abc import Mapping, Sequence

import numpy as np

from caei.admission.builder import DecisionBuilder
from caei.admission.decision import Waits
from caei.admission.model.jobs import Shape
from caei.admission.model.snapshot import Reservation, ReservationState
from caei.admission.model.usage import Usage
from caei.admission.model.waits import Reason, Wait
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.queue.catalog import Numbering
from caei.admission.queue.queue import MAX_GOODS, Queue
from caei.market.numeric.arrays import Bools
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
QUEUE_FULL = Wait(Reason.OVER_LIMIT, "the queue is at its limit, and its tenant's line is long")
TOO_MANY_GOODS = Wait(
    Reason.OVER_LIMIT, f"it and older jobs want more than {MAX_GOODS} different resources"
)
_MAX_NAMED_NODES = 3


def explain(
    builder: DecisionBuilder, drivers: Bools, excess: Bools, reservation_state: ReservationState
) -> Waits:
    """The reason of each job that the round leaves waiting."""
    queue, jobs = builder.queue, np.flatnonzero(builder.waiting)
    causes: Numbering[Wait] = Numbering()
    cause_of = np.where(builder.priced_out, causes.of(PRICED_OUT), causes.of(NO_ROOM))
    cause_of[drivers], cause_of[excess] = causes.of(DRIVER_LIMIT), causes.of(QUEUE_FULL)

    doubtful = jobs[~builder.priced_out[jobs]]
    never = doubtful[~FreeCapacity(queue, Usage()).fitting(doubtful)]
    _, samples, sample_of = np.unique(queue.kind_of[never], return_index=True, return_inverse=True)
    found = [causes.of(_never_fits(job.pods, queue)) for job in queue.jobs.take(never[samples])]
    cause_of[never] = np.array(found, dtype=np.intp)[sample_of]
    for job in np.flatnonzero(queue.jobs.has(reservation_state.reservations)).tolist():
        cause_of[job] = causes.of(kept_for(reservation_state.reservations[queue.jobs[job].key]))
    return Waits(queue.jobs.take(jobs), causes.values, cause_of[jobs])


def kept_for(reservation: Reservation) -> Wait:
    """The wait of a job that has a reservation."""
    nodes = reservation.nodes
    named, more = ", ".join(nodes[:_MAX_NAMED_NODES]), len(nodes) - _MAX_NAMED_NODES
    named += f" and {more} more are" if more > 0 else " is" if len(nodes) == 1 else " are"
    return Wait(Reason.RESERVED, f"{named} being kept for it")


def _never_fits(pods: Sequence[Shape], queue: Queue) -> Wait:
    """The reason why a job would not fit even in an empty cluster."""
    for shape in dict.fromkeys(pods):
        if not queue.unsold_goods.isdisjoint(shape.demand):
            return TOO_MANY_GOODS
        largest = queue.node_set.largest(shape.constraints)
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
    """A demand in words.

    >>> describe({"cpu": 500, "memory": 2**30, "pods": 1})
    '0.5 cpu, 1Gi memory'
    """
    wanted = {good: amount for good, amount in demand.items() if good != "pods"}
    return (
        ", ".join(f"{format_units(good, n)} {good}" for good, n in wanted.items()) or "a pod slot"
    )
