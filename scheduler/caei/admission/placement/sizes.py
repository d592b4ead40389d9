"""The sizes of the nodes, in the form that packing and the scores read."""

from collections.abc import Sequence

import numpy as np

from caei.market.numeric.arrays import Amounts


class NodeSizes:
    """Allocatable amounts as floats, and which rows are devices, such as GPUs."""

    def __init__(self, goods: Sequence[str], allocatable: Amounts) -> None:
        self.allocatable = allocatable.astype(float)  # [good, node]
        self.devices = np.flatnonzero(["/" in good for good in goods])
        self.others = np.flatnonzero(["/" not in good for good in goods])
        self.is_slots = np.array([good == "pods" for good in goods], dtype=bool)
