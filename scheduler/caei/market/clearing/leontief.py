"""The Leontief market: every buyer spends its whole income on multiples of its demand."""

from functools import lru_cache

import cvxpy as cp
import numpy as np

from caei.errors import SolverError
from caei.market.numeric.arrays import Floats
from caei.market.numeric.programs import padded_size, run

_SOLD_OUT = 1 - 1e-3
_ACCURACY = 1e-4
_NEWTON_STEPS = 6
_MAX_COMPILED_CELLS = 2048


def leontief_prices(shares: Floats, incomes: Floats, max_types: int | None = None) -> Floats:
    """The price of the whole supply of each good; together they equal the incomes.

    `shares[type, good]` is a demand as a part of the supply, and `incomes[type]` is what all
    buyers of the type hold. Past `max_types`, types with like proportions are merged.

    >>> leontief_prices(np.array([[0.5, 0.4], [0.0, 0.6]]), np.ones(2)).round(3)
    array([0., 2.])
    """
    wants = shares.any(axis=1)
    if not wants.any():
        return np.zeros(shares.shape[1])
    # Only the proportions of a demand move prices, and so the program can be well scaled.
    proportions = shares[wants] / shares[wants].max(axis=1, keepdims=True)
    money = incomes[wants].sum()
    budgets = incomes[wants] / money
    if max_types is not None and len(budgets) > max_types:
        proportions, budgets = _merge(proportions, budgets, max_types)
    # In a busy cluster one good is usually all that is scarce, and that needs no solver.
    alone = np.eye(1, shares.shape[1], int((budgets @ proportions).argmax()))[0]
    if _excess(alone, proportions, budgets) < 1e-12:
        return np.asarray(alone * money)
    prices = _polish(_solve(proportions, budgets), proportions, budgets)
    if not _excess(prices, proportions, budgets) < _ACCURACY:
        raise SolverError("the Leontief prices do not clear the market")
    return np.asarray(prices * money)


def _solve(proportions: Floats, budgets: Floats) -> Floats:
    types, goods = proportions.shape
    if padded_size(types) * goods <= _MAX_COMPILED_CELLS:
        rows = np.arange(padded_size(types)) % types
        budgets = (budgets / np.bincount(rows))[rows]
        program = _compiled(len(rows), goods)
        answer = run(program, cp.CLARABEL, proportions=proportions[rows], budgets=budgets)
    else:
        answer = run(_dual(proportions, budgets), cp.CLARABEL)
    if answer is None:
        raise SolverError("the Leontief market was reported infeasible")
    return np.asarray(np.maximum(answer["prices"], 0))


def _dual(proportions: Floats | cp.Parameter, budgets: Floats | cp.Parameter) -> cp.Problem:
    """The dual of the Eisenberg-Gale program, which never divides by a demand."""
    prices = cp.Variable(proportions.shape[1], nonneg=True, name="prices")
    log_costs = cp.Variable(proportions.shape[0], name="log_costs")
    return cp.Problem(
        cp.Minimize(cp.sum(prices) - budgets @ log_costs),
        [log_costs <= cp.log(proportions @ prices)],
    )


@lru_cache(maxsize=64)
def _compiled(types: int, goods: int) -> cp.Problem:
    return _dual(
        cp.Parameter((types, goods), name="proportions"), cp.Parameter(types, name="budgets")
    )


def _sold(prices: Floats, proportions: Floats, budgets: Floats) -> Floats:
    return np.asarray(budgets / (proportions @ prices) @ proportions)


def _excess(prices: Floats, proportions: Floats, budgets: Floats) -> float:
    """How far prices are from equilibrium: oversold goods, and the value of unsold ones."""
    if (prices < 0).any() or (proportions @ prices <= 0).any():
        return np.inf
    surplus = 1 - _sold(prices, proportions, budgets)
    return float(max(-surplus.min(), np.abs(prices * surplus).max()))


def _polish(prices: Floats, proportions: Floats, budgets: Floats) -> Floats:
    """An interior-point answer prices every good a little. Zero those, and sharpen the rest."""
    with np.errstate(all="ignore"):
        scarce = _sold(prices, proportions, budgets) > _SOLD_OUT
        polished = prices * scarce
        for _ in range(_NEWTON_STEPS):
            costs = proportions @ polished
            if not (costs > 0).all():
                return prices
            wanted = proportions[:, scarce]
            slope = wanted.T @ (wanted * (budgets / costs**2)[:, None])
            oversold = budgets / costs @ wanted - 1
            polished[scarce] += np.linalg.lstsq(slope, oversold, rcond=1e-12)[0]
            scarce &= polished > 1e-12
            polished *= scarce
    return min(polished, prices, key=lambda each: _excess(each, proportions, budgets))


def _merge(proportions: Floats, budgets: Floats, max_types: int) -> tuple[Floats, Floats]:
    """Average the types in each cell of the finest grid that leaves few enough."""
    # Random-looking multipliers turn a cell's coordinates into one sortable number.
    multipliers = np.sqrt(np.arange(proportions.shape[1]) * np.pi + 2)
    for steps in (16, 8, 4, 2, 1):
        _, cell = np.unique(np.ceil(proportions * steps) @ multipliers, return_inverse=True)
        if cell.max() < max_types:
            break
    merged = np.bincount(cell, budgets).astype(float)
    totals = [np.bincount(cell, budgets * column) for column in proportions.T]
    return np.transpose(totals) / merged[:, None], merged
