"""The most agents that a CAEI can serve when goods are many: a binary variable for each type."""

import math
import time

import cvxpy as cp
import numpy as np

from caei.market.numeric.programs import run_integer
from caei.market.search.demand_types import DemandTypes, Prices
from caei.market.search.support import prices_serving

_CLEAR_MARGIN = 1e-3


def big_m_search(types: DemandTypes, beat: int, deadline: float) -> tuple[Prices | None, int]:
    """Prices that serve more than `beat`, if any are found in time, and a bound on what can.

    A first pass asks for a clear margin. The proof must allow any margin, and so 0 too: it rules
    out, one by one, the sets that only a margin of 0 supports.
    """
    best, bound, margin = None, sum(types.counts), _CLEAR_MARGIN
    refuted: list[list[int]] = []
    while beat < bound and (seconds := deadline - time.monotonic()) > 0:
        values, least = run_integer(big_m_program(types, margin, refuted), seconds)
        if not margin and math.isfinite(least):
            bound = min(bound, math.floor(1e-6 - least))
        margin = 0
        if values is not None:
            served = np.flatnonzero(values["served"] > 0.5).tolist()
            if types.welfare(served) > beat:
                if (prices := prices_serving(types, served)) is None:
                    refuted.append(served)
                else:
                    best, beat = prices, types.welfare(served)
    return best, max(beat, bound)


def big_m_program(types: DemandTypes, margin: float, refuted: list[list[int]]) -> cp.Problem:
    shares, counts = types.shares, np.array(types.counts, dtype=float)
    # At this price a good alone shuts out everyone who wants any of it.
    least = np.where(shares > 0, shares, np.inf).min(axis=0)
    highest = np.minimum(np.where(np.isfinite(least), 2 / least, 1), types.money)
    parts = cp.Variable(len(highest), bounds=[0, 1], name="parts")
    served = cp.Variable(len(counts), boolean=True, name="served")
    costs = (shares * highest) @ parts
    constraints = [
        np.minimum(shares.T * counts, 2) @ served <= 1,
        costs <= 1 + cp.multiply(shares @ highest, 1 - served),
        costs >= (1 + margin) * (1 - served),
        highest / types.money @ parts <= 1,
    ]
    for chosen in refuted:
        signs = np.where(np.isin(np.arange(len(counts)), chosen), 1, -1)
        constraints.append(signs @ served <= len(chosen) - 1)
    return cp.Problem(cp.Minimize(-counts @ served), constraints)
