"""The best strict CAEI of the trace's bursts: branch and bound beside a big-M MILP in HiGHS."""

import math

import numpy as np

from benchmarks.common import FRACTIONS, burst, report, timed, trace
from caei.market.census import Census
from caei.market.milp import big_m_program
from caei.market.programs import run_integer
from caei.market.welfare import best_prices


def row(workload, fraction):
    market = burst(workload, fraction)
    demands = [tuple(each) for each in market.demands.tolist()]
    counts = np.bincount(market.type_of).tolist()
    census = Census(tuple(market.supply.tolist()), demands, counts, market.money)
    (prices, bound), ours = timed(lambda: best_prices(census, math.inf))
    (_, least), theirs = timed(lambda: run_integer(big_m_program(census, 1e-4, []), 60))
    served = census.welfare(census.affordable(prices))
    times = f"{ours * 1e3:.0f}", f"{theirs * 1e3:.0f}", f"{theirs / ours:.1f}"
    return f"1/{fraction}", served, bound, round(-least), *times


if __name__ == "__main__":
    workload = trace()
    headers = ["Capacity", "Served", "Bound", "MILP", "ms", "MILP ms", "Ratio"]
    report("Best strict CAEI", headers, [row(workload, fraction) for fraction in FRACTIONS])
