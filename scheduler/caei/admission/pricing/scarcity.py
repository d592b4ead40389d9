"""The scarcity of each good: its price if all running and waiting jobs bid for the whole cluster.

It is steadier than a round's prices, which are only for the room that happens to be free.
"""

from collections.abc import Mapping

import numpy as np

from caei.admission.model.jobs import Shape
from caei.admission.model.nodes import NodeSet, by_good
from caei.admission.model.preemption import LEAST_PRICE
from caei.market.clearing.leontief import leontief_prices

_MAX_TYPES = 256


def scarcity(node_set: NodeSet, pods: Mapping[Shape, int]) -> dict[str, float]:
    """Each good's share of the cluster's worth. They sum to 1, or are all 0 with no jobs."""
    goods = tuple(node_set.total)
    shapes = [shape for shape in pods if shape.demand.keys() <= node_set.total.keys()]
    demands = by_good([shape.demand for shape in shapes], goods)
    possible = (demands <= node_set.allocatable(goods).max(axis=1, keepdims=True, initial=0)).all(0)
    if not possible.any():
        return dict.fromkeys(goods, 0.0)
    shares = demands.T[possible] / np.array(list(node_set.total.values()), dtype=float)
    counts = np.array([pods[shape] for shape in shapes], dtype=float)[possible]
    prices = leontief_prices(shares, counts, _MAX_TYPES)
    return dict(zip(goods, (prices / prices.sum()).tolist(), strict=True))


def unit_prices(shares: Mapping[str, float], node_set: NodeSet) -> dict[str, float]:
    """The part of the cluster's worth that one unit of each good has, by its scarcity."""
    return {good: max(shares.get(good, 0), LEAST_PRICE) / n for good, n in node_set.total.items()}
