"""The earliest time at which a job will fit, by the run times that others have declared."""

import math
from bisect import bisect_left
from functools import cache
from typing import NamedTuple

import numpy as np

from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS
from caei.admission.placement.gangs import find
from caei.admission.room import Room
from caei.market.numeric.arrays import Bools, Indices

# The gaps between windows that are searched. With fewer, a job may be planned later than need be.
_MAX_GAPS = 8


class Start(NamedTuple):
    """When a job will fit, and a node for each of its pods."""

    time: float
    nodes: Indices


def earliest(room: Room, job: int, area: Bools, before: float = math.inf) -> Start | None:
    """The first moment at which it fits on the nodes of an area; None if none is known."""
    queue, now = room.capacity.queue, room.capacity.lifetimes.now
    waiting, kind = queue.jobs[job], queue.kind_of[job]
    moments = room.moments(area & queue.nodes_for(kind))
    moments = moments[moments > now - TERMINATION_MARGIN_SECONDS]
    if (moments <= now).any():  # those pods are just going
        moments = np.union1d(moments[moments > now], [now + TERMINATION_MARGIN_SECONDS])
    moments = moments[moments < before]

    @cache
    def nodes_at(moment: float) -> Indices | None:
        return find(room.open_at(waiting, moment).within(area), kind)

    # Room only grows with time, until the job would run into one more window.
    cuts = room.window_starts(waiting)
    gaps = [gap for gap in np.split(moments, moments.searchsorted(cuts, "right")) if len(gap)]
    for gap in gaps if len(gaps) <= _MAX_GAPS else [*gaps[: _MAX_GAPS - 1], gaps[-1]]:
        if nodes_at(gap.item(-1)) is not None:
            first = bisect_left(
                gap.tolist(), True, hi=len(gap) - 1, key=lambda t: nodes_at(t) is not None
            )
            nodes = nodes_at(time := gap.item(first))
            assert nodes is not None
            return Start(time, nodes)
    return None
