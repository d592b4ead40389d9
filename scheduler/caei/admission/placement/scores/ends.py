"""Put jobs that end together on the same nodes, so that whole nodes come free."""

import numpy as np

from caei.admission.placement.lifetime import UNKNOWN_END, EndClasses
from caei.admission.placement.sizes import NodeSizes
from caei.market.numeric.arrays import Amounts, Floats, Indices


def apart_in_time(
    sizes: NodeSizes, ends: EndClasses, room: Amounts, need: Amounts, nodes: Indices
) -> Floats:
    """Least for a node that drains just after the job, and most for one that it would break open.

    Between those come the nodes whose drain the job would put off.
    """
    gap, is_begun = ends.nodes[nodes] - ends.own, ends.nodes[nodes] >= 0
    if len(sizes.devices):
        free, wanted = room[sizes.devices], need[sizes.devices, None] > 0
        in_use = free < sizes.allocatable[sizes.devices].take(nodes, axis=1)
        is_begun &= (in_use & wanted).any(axis=0) if wanted.any() else ~free.any(axis=0)
    return np.where(is_begun, np.where(gap >= 0, gap, UNKNOWN_END - gap), np.inf)
