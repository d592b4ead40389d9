"""How many of the trace's pods one market serves, and how fast."""

from benchmarks.common import FRACTIONS, burst, report, timed, trace
from caei.admission.model.snapshot import Policy
from caei.market.clearing.equilibria import best_clearings, leontief_equilibrium, with_widest_margin


def solve(market):
    floor = Policy().price_floor
    prices, welfare = leontief_equilibrium(market)
    best = next(best_clearings(market, prices, welfare, floor, limit=1))
    return welfare, with_widest_margin(market, best, floor).served


def row(workload, fraction):
    market = burst(workload, fraction)
    first_come = market.demands[market.type_of].cumsum(axis=0) <= market.supply
    (leontief, served), seconds = timed(lambda: solve(market))
    return f"1/{fraction}", leontief, first_come.all(axis=1).sum(), served, f"{seconds * 1e3:.0f}"


if __name__ == "__main__":
    workload = trace()
    headers = ["Capacity", "Leontief", "Strict first come", "caei", "ms"]
    report("Pods served", headers, [row(workload, fraction) for fraction in FRACTIONS])
