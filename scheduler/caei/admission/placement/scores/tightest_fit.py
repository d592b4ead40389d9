"""Fill the fullest nodes first, so that whole nodes stay whole."""

import numpy as np

from caei.admission.placement.lifetime import Lifetimes
from caei.admission.placement.sizes import NodeSizes
from caei.market.numeric.arrays import Amounts, Floats, Indices


def slack(sizes: NodeSizes, _: Lifetimes, room: Amounts, need: Amounts, nodes: Indices) -> Floats:
    """Free devices, with the free part of everything else to break ties."""
    size = np.maximum(sizes.allocatable.take(nodes, axis=1), 1)
    return np.asarray(room[sizes.devices].sum(axis=0) + (room / size).sum(axis=0) / (len(room) + 1))
