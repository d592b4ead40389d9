"""Room that is kept from the market."""

import math
from enum import StrEnum

from msgspec import Struct

from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS, Shape

# Room that takes longer to come free counts for nothing. More keeps a winner's room idle longer.
MAX_HOLD_SECONDS = 3600.0
MAX_GRACE_SECONDS = MAX_HOLD_SECONDS - TERMINATION_MARGIN_SECONDS


class Cause(StrEnum):
    """Why room is held."""

    PREEMPTION = "preemption"  # its owner's victims are terminating
    RESERVATION = "reservation"  # its nodes are draining for a job that was overtaken
    ABSENCE = "absence"  # its owner is not in the queue, but may yet come to use the room
    BOOKING = "booking"  # an admin has booked it for a namespace


class Hold(Struct, frozen=True):
    """Room on some nodes that only its owner may use. Whatever of it comes free stays free.

    Before the hold's start, any job may use the room if that job ends by then.
    """

    owner: str  # the key of a job, or for a booking a namespace
    cause: Cause
    pods: tuple[Shape, ...]
    nodes: tuple[str, ...]  # one for each pod
    start: float = 0.0
    end: float = math.inf  # a reservation does not end then, but its nodes are chosen anew
