"""The search for the price direction that serves the most buyers.

A served set is one side of a hyperplane: fix the ratios of the prices, and the cheapest buyers
are served until a good runs out. Floats only nominate directions; `clearing` judges them exactly.
"""

from functools import lru_cache

import numpy as np

from caei.market.numeric.arrays import Floats, Indices

# The work limit, in (direction, type, good) cells for each of the passes.
_CELLS_PER_PASS = 200_000
_MAX_DIRECTIONS = 512
_MANY_TYPES, _DIRECTIONS_FOR_MANY, _SAMPLE = 256, 48, 4096
_ZOOMS = (0.3, 0.1, 0.03)
_ZOOM_CENTRES = 4


def best_directions(
    shares: Floats, counts: Floats, start: Floats, floor: float, limit: int
) -> Floats:
    """Up to `limit` directions that serve different sets: most served, then nearest to `start`."""
    money, most = counts.sum(), _MAX_DIRECTIONS
    if len(counts) > _MANY_TYPES:
        contenders = _contenders(shares, counts, with_floor(start, floor))
        shares, counts, most = shares[contenders], counts[contenders], _DIRECTIONS_FOR_MANY
    if (step := len(counts) // _SAMPLE) > 1:
        shares, counts = shares[::step], counts[::step] * (counts.sum() / counts[::step].sum())
    types, goods = shares.shape
    batch = min(most, 16 * types, max(4, _CELLS_PER_PASS // shares.size))
    spread = _spread(batch, goods)
    corners = np.eye(goods)[:batch]
    tried = np.empty((0, goods))
    served = np.empty((0, types))
    start = with_floor(start, floor)
    fresh = np.vstack([start, corners, spread])
    for zoom in (*_ZOOMS, None):
        fresh = with_floor(fresh, floor)
        tried = np.vstack([tried, fresh])
        served = np.vstack([served, served_along(fresh, shares, counts, money)])
        ranking = np.lexsort((np.abs(tried - start).sum(axis=1), -served.sum(axis=1)))
        tried, served = tried[ranking], served[ranking]
        if zoom is not None:
            fresh = (1 - zoom) * np.resize(tried[:_ZOOM_CENTRES], spread.shape) + zoom * spread
    first_with: dict[bytes, int] = {}
    for index, row in enumerate(served):
        first_with.setdefault(row.tobytes(), index)
        if len(first_with) == limit:
            break
    return tried[list(first_with.values())]


def _contenders(shares: Floats, counts: Floats, start: Floats) -> Indices:
    """In a long queue only the cheapest types matter, by one measure or another."""
    order = np.argsort(shares @ start)
    used = (shares.take(order, axis=0) * counts[order, None]).cumsum(axis=0)
    served = np.count_nonzero((used <= 1).all(axis=1)) + 1
    wanted = min(len(counts) - 1, 3 * int(served) + 100)
    goods = len(start)
    measures = np.vstack([start, np.eye(goods)[:8] + 0.1 * start, np.ones(goods)]) @ shares.T
    return np.flatnonzero(np.bincount(np.argpartition(measures, wanted)[:, :wanted].ravel()))


def with_floor(directions: Floats, floor: float) -> Floats:
    """Scaled to a sum of 1, with no good far below `floor`."""
    raised = np.maximum(directions / directions.sum(axis=-1, keepdims=True), floor)
    return np.asarray(raised / raised.sum(axis=-1, keepdims=True))


def served_along(directions: Floats, shares: Floats, counts: Floats, money: float) -> Floats:
    """How many of each type are served, for each direction, the marginal type in part."""
    costs = directions @ shares.T
    order = np.argsort(costs, axis=1, kind="stable")
    wanted = counts[order]
    served = wanted.copy()
    for column in shares.T:
        each = column[order]
        left = 1 + 1e-12 - (np.cumsum(each * wanted, axis=1) - each * wanted)
        np.minimum(served, np.floor(left / np.maximum(each, 1e-30)), out=served)
    np.maximum(served, 0, out=served)
    # All the incomes together must be able to buy all the goods, or it is no equilibrium.
    margin = np.take_along_axis(order, (served < wanted).argmax(axis=1)[:, None], axis=1)
    affordable = np.take_along_axis(costs, margin, axis=1) * money >= 1
    served *= affordable | (served == wanted).all(axis=1, keepdims=True)
    np.put_along_axis(wanted, order, served, axis=1)
    return wanted


@lru_cache(maxsize=256)
def _spread(count: int, goods: int) -> Floats:
    """A fixed, evenly spread sample of directions (Roberts' sequence), a third of them sparse."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (goods + 1))
    cube = (0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, goods + 1))) % 1
    points = -np.log(np.maximum(cube, 1e-9))
    points[::3] *= points[::3] >= np.median(points[::3], axis=1, keepdims=True)
    return np.asarray(points / points.sum(axis=1, keepdims=True))
