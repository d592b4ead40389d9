"""Keep devices usable."""

import numpy as np

from caei.admission.placement.lifetime import Lifetimes
from caei.admission.placement.sizes import NodeSizes
from caei.market.numeric.arrays import Amounts, Floats, Indices


def stranded_devices(
    sizes: NodeSizes, _: Lifetimes, room: Amounts, need: Amounts, nodes: Indices
) -> Floats:
    """How many more devices a pod leaves without their share of the node's other goods."""
    if not len(sizes.devices):
        return np.zeros(len(nodes))
    size = sizes.allocatable.take(nodes, axis=1)
    rooms = np.stack([room, room - need[:, None]])
    others = size[sizes.others]
    parts = (rooms[:, sizes.others] / np.maximum(others, 1) + (others == 0)).min(axis=1, initial=1)
    unbacked = rooms[:, sizes.devices] - parts[:, None] * size[sizes.devices]
    before, after = np.maximum(unbacked, 0).sum(axis=1)
    return np.asarray((after - before).round(6))
