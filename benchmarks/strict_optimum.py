"""The best strict CAEI of the trace's bursts: branch and bound beside a big-M MILP in HiGHS."""

import math

import numpy as np

from benchmarks.common import FRACTIONS, burst, report, timed, trace
from caei.market.numeric.programs import run_integer
from caei.market.search.demand_types import DemandTypes
from caei.market.search.milp import big_m_program
from caei.market.search.welfare import best_prices


def row(workload, fraction):
    market = burst(workload, fraction)
    demands = [tuple(each) for each in market.demands.tolist()]
    counts = np.bincount(market.type_of).tolist()
    types = DemandTypes(tuple(market.supply.tolist()), demands, counts, market.money)
    (prices, bound), ours = timed(lambda: best_prices(types, math.inf))
    (_, least), theirs = timed(lambda: run_integer(big_m_program(types, 1e-4, []), 60))
    served = types.welfare(types.affordable(prices))
    times = f"{ours * 1e3:.0f}", f"{theirs * 1e3:.0f}", f"{theirs / ours:.1f}"
    return f"1/{fraction}", served, bound, round(-least), *times


if __name__ == "__main__":
    workload = trace()
    headers = ["Capacity", "Served", "Bound", "MILP", "ms", "MILP ms", "Ratio"]
    report("Best strict CAEI", headers, [row(workload, fraction) for fraction in FRACTIONS])
