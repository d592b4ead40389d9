"""The whole market by types, beside the Leontief program alone with one variable for each pod."""

from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.bursts import solve
from benchmarks.common import report, timed
from caei.market.clearing import Market
from caei.market.equilibria import leontief_equilibrium

PODS, SHAPES = 10_000, 100


def scalar_per_pod(market):
    shares = market.shares[market.type_of] * PODS
    utilities = cp.hstack([cp.Variable() for _ in range(PODS)])
    cp.Problem(cp.Maximize(cp.sum(cp.log(utilities))), [shares.T @ utilities <= PODS]).solve(
        cp.CLARABEL
    )


def vector_per_pod(market):
    shares = market.shares[market.type_of] * PODS
    utility = cp.Variable(PODS)
    cp.Problem(cp.Maximize(cp.sum(cp.log(utility))), [shares.T @ utility <= PODS]).solve(
        cp.CLARABEL
    )


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    demands, type_of = rng.integers(1, 64, (SHAPES, 3)), rng.integers(0, SHAPES, PODS)
    market = Market(demands[type_of].sum(axis=0) // 4, demands, type_of)
    programs = {
        "Leontief, a cvxpy Variable for each pod": (scalar_per_pod, 1),
        "Leontief, one vector with an entry for each pod": (vector_per_pod, 3),
        "Leontief by types": (leontief_equilibrium, 9),
        "The whole market by types": (solve, 9),
    }
    rows = [(k, f"{timed(partial(f, market), n)[1] * 1e3:.1f}") for k, (f, n) in programs.items()]
    report("10,000 pods in 100 shapes", ["Program", "ms"], rows)
