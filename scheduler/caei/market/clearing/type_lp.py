"""The paper's linear program over types, with its money variables eliminated."""

from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from caei.market.numeric.arrays import Floats
from caei.market.numeric.programs import padded_size, run

_MAX_COMPILED_CELLS = 2048


def widest_margin(
    below: Floats, at: Floats, above: Floats, money: float
) -> tuple[Floats, float] | None:
    """Prices, and the greatest margin up to 1, at which each row of shares costs what it should.

    Rows `below` cost at most 1 - margin, rows `at` exactly 1, rows `above` at least 1 + margin,
    and all goods together at most `money`. None if not even a margin of 0 is possible.

    >>> prices, margin = widest_margin(np.array([[.25]]), np.array([[.5]]), np.array([[.6]]), 3)
    >>> prices.round(3), round(margin, 3)
    (array([2.]), 0.2)
    """
    goods = below.shape[1]
    # Shares of a large cluster are tiny; the solver is accurate near 1.
    scale = np.vstack([below, at, above]).max(axis=0, initial=1e-30)
    # Each row reads: row[:goods] @ prices + row[goods] * margin <= row[goods + 1].
    rows = np.vstack(
        [
            _rows(below / scale, 1, 1),
            _rows(at / scale, 0, 1),
            _rows(-at / scale, 0, -1),
            _rows(-above / scale, 1, -1),
            _rows(1 / (money * np.maximum(scale, 1e-12))[None, :], 0, 1),
        ]
    )
    if padded_size(len(rows)) * goods <= _MAX_COMPILED_CELLS:
        rows = np.resize(rows, (padded_size(len(rows)), goods + 2))
        answer = run(_compiled(*rows.shape), cp.HIGHS, rows=rows)
    else:
        answer = run(_program(rows), cp.HIGHS)
    if answer is None:
        return None
    return np.maximum(answer["prices"], 0) / scale, float(answer["margin"])


def _rows(shares: Floats, margin: float, bound: float) -> Floats:
    return np.hstack([shares, np.tile([margin, bound], (len(shares), 1))])


def _program(rows: Any) -> cp.Problem:
    prices = cp.Variable(rows.shape[1] - 2, nonneg=True, name="prices")
    margin = cp.Variable(name="margin", bounds=[0, 1])
    return cp.Problem(
        cp.Maximize(margin), [rows[:, :-2] @ prices + rows[:, -2] * margin <= rows[:, -1]]
    )


@lru_cache(maxsize=64)
def _compiled(rows: int, columns: int) -> cp.Problem:
    return _program(cp.Parameter((rows, columns), name="rows"))
