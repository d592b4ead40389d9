"""The whole market by types, beside the Leontief program alone with one variable for each pod."""

import cvxpy as cp
import numpy as np

from benchmarks.bursts import solve
from benchmarks.common import report, timed
from caei.market.clearing.equilibria import leontief_equilibrium
from caei.market.clearing.market import Market

PODS, SHAPES = 10_000, 100


def per_pod(market):
    shares = market.shares[market.type_of] * PODS
    utility = cp.Variable(PODS)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(utility))), [shares.T @ utility <= PODS])
    problem.solve(solver=cp.CLARABEL)
    return problem.status


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    demands, type_of = rng.integers(1, 64, (SHAPES, 3)), rng.integers(0, SHAPES, PODS)
    market = Market(demands[type_of].sum(axis=0) // 4, demands, type_of)
    (_, ours), (status, theirs) = timed(lambda: solve(market)), timed(lambda: per_pod(market), 3)
    _, leontief = timed(lambda: leontief_equilibrium(market))
    rows = [
        (name, f"{seconds * 1e3:.1f}", f"{theirs / seconds:.0f}")
        for name, seconds in [
            (f"one variable for each pod ({status})", theirs),
            ("the same equilibrium by types", leontief),
            ("that, the search and the type LP", ours),
        ]
    ]
    report("10,000 pods in 100 shapes", ["Program", "ms", "Times faster"], rows)
