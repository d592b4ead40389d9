"""Put jobs beside the oldest ones, so that the nodes which could drain soon do."""

from caei.admission.placement.lifetime import Lifetimes
from caei.admission.placement.sizes import NodeSizes
from caei.market.numeric.arrays import Amounts, Floats, Indices


def youth(
    sizes: NodeSizes, lifetimes: Lifetimes, room: Amounts, need: Amounts, nodes: Indices
) -> Floats:
    """Less for older jobs. Where there are devices, only if pod and node both use some."""
    ages = lifetimes.classes[nodes]
    if len(sizes.devices):
        in_use = room[sizes.devices] < sizes.allocatable[sizes.devices].take(nodes, axis=1)
        ages = ages * (in_use & (need[sizes.devices, None] > 0)).any(axis=0)
    return -ages
