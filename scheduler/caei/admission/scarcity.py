"""The steady price of each good: all running and waiting jobs against the whole cluster."""

from collections.abc import Mapping

import numpy as np

from caei.admission.fleet import Fleet, by_good
from caei.admission.model import Shape
from caei.market.leontief import leontief_prices

_MAX_TYPES = 256


def scarcity(fleet: Fleet, pods: Mapping[Shape, int]) -> dict[str, float]:
    """Shares that sum to 1, or all 0 in a cluster with no jobs."""
    goods = tuple(fleet.total)
    shapes = [shape for shape in pods if shape.demand.keys() <= fleet.total.keys()]
    demands = by_good([shape.demand for shape in shapes], goods)
    possible = (demands <= fleet.allocatable(goods).max(axis=1, keepdims=True, initial=0)).all(0)
    if not possible.any():
        return dict.fromkeys(goods, 0.0)
    shares = demands.T[possible] / np.array(list(fleet.total.values()), dtype=float)
    counts = np.array([pods[shape] for shape in shapes], dtype=float)[possible]
    prices = leontief_prices(shares, counts, _MAX_TYPES)
    return dict(zip(goods, (prices / prices.sum()).tolist(), strict=True))
