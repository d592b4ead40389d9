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
    rooms = room - np.multiply.outer((0, 1), need)[:, :, None]  # before, and after
    parts = (rooms / np.maximum(size, 1) + (size == 0)).take(sizes.others, axis=1)
    backed = parts.min(axis=1, initial=1, keepdims=True) * size.take(sizes.devices, axis=0)
    unbacked = np.maximum(rooms.take(sizes.devices, axis=1) - backed, 0).sum(axis=1)
    return np.asarray((unbacked[1] - unbacked[0]).round(6))
