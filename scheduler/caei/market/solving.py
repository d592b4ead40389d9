"""Choosing the algorithm for a problem. Nothing is returned before it is verified."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal, get_args, overload

from caei.errors import InputError, SolverError
from caei.market import verifier
from caei.market.models import cake, discrete, divisible
from caei.market.models.problems import (
    DEFAULT_TIME_LIMIT,
    Bundle,
    Cake,
    Discrete,
    Divisible,
    NoCaeiError,
    Number,
    Outcome,
    Piece,
    Stretch,
    exact,
)
from caei.market.search import welfare

Method = Literal["max-welfare", "any", "subsets"]
Amounts = Mapping[str, Number]
Intervals = Iterable[Sequence[Number]]

MAX_TABLE_CELLS = 1_000_000  # types times goods


@overload
def solve(
    problem: Divisible, method: Method = ..., time_limit: float = ...
) -> Outcome[Bundle, Bundle]: ...
@overload
def solve(
    problem: Cake, method: Method = ..., time_limit: float = ...
) -> Outcome[Sequence[Stretch], Piece]: ...
def solve(
    problem: Divisible | Cake,
    method: Method = "max-welfare",
    time_limit: float = DEFAULT_TIME_LIMIT,
) -> Outcome[Any, Any]:
    """A strict CAEI: identical agents are all served or all left out.

    `max-welfare` serves the most agents, and after `time_limit` seconds of search returns its best
    with a bound. `any` is the paper's existence algorithm, and `subsets` its Algorithm 1.
    """
    if method not in get_args(Method):
        raise InputError(f"unknown method {method!r}; choose from {', '.join(get_args(Method))}")
    deadline = time.monotonic() + time_limit
    choosers: dict[Method, divisible.Chooser] = {
        "any": welfare.any_prices,
        "max-welfare": lambda types: welfare.best_prices(types, deadline),
        "subsets": welfare.prices_by_subsets,
    }
    if isinstance(problem, Cake):
        return _solve_cake(problem, method, choosers[method])
    if isinstance(problem, Discrete):
        return _solve_discrete(problem, method, choosers[method])
    _require_table(problem)
    prices, bound = divisible.choose_prices(problem, choosers[method], len(problem.demands))
    return _verified(problem, prices, divisible.allocation_for(problem, prices), bound)


@overload
def prices_for(
    problem: Divisible, allocation: Mapping[str, Amounts], *, leftovers: bool = ...
) -> Bundle: ...
@overload
def prices_for(
    problem: Cake, allocation: Mapping[str, Intervals], *, leftovers: bool = ...
) -> Sequence[Stretch]: ...
def prices_for(
    problem: Divisible | Cake, allocation: Mapping[str, Any], *, leftovers: bool = False
) -> Any:
    """Prices that make this allocation a CAEI. Raises `NoCaeiError` if there are none."""
    found = verifier.examine(problem, None, allocation, leftovers)
    if found.broken:
        raise NoCaeiError(found.broken[0])
    served = set(found.served)
    prices: Any
    if isinstance(problem, Cake):
        pieces = {a: [(exact(s), exact(e)) for s, e in piece] for a, piece in allocation.items()}
        goods = cake.AsGoods(problem, pieces=pieces)
        prices = goods.curve(divisible.prices_for(goods.problem, goods.allocation, served))
    else:
        bundles = {a: {g: exact(n) for g, n in b.items()} for a, b in allocation.items()}
        prices = divisible.prices_for(problem, bundles, served)
    return _verified(problem, prices, allocation, 0, leftovers).prices


@overload
def allocation_for(
    problem: Divisible, prices: Amounts, time_limit: float = ...
) -> Mapping[str, Bundle]: ...
@overload
def allocation_for(
    problem: Cake, prices: Intervals, time_limit: float = ...
) -> Mapping[str, Piece]: ...
def allocation_for(
    problem: Divisible | Cake, prices: Any, time_limit: float = DEFAULT_TIME_LIMIT
) -> Mapping[str, Any]:
    """An allocation that makes a CAEI with these prices. Raises `NoCaeiError` if there is none.

    For discrete goods that is hard, and a `SolverError` says that the time ran out.
    """
    if broken := verifier.bad_prices(problem, prices):
        raise InputError(broken[0])
    allocation: Mapping[str, Any]
    if isinstance(problem, Cake):
        goods = cake.AsGoods(problem, curve=[Stretch(*map(exact, each)) for each in prices])
        allocation = goods.pieces(divisible.allocation_for(goods.problem, goods.prices))
    else:
        prices = {good: exact(price) for good, price in prices.items()}
        if isinstance(problem, Discrete):
            allocation = discrete.allocation_for(problem, prices, time_limit)
        else:
            allocation = divisible.allocation_for(problem, prices)
    return _verified(problem, prices, allocation, 0).allocation


def _solve_cake(problem: Cake, method: Method, choose: divisible.Chooser) -> Outcome[Any, Any]:
    agents = len(problem.demands)
    if method == "max-welfare" and cake.is_contiguous(problem):
        return _verified(problem, *cake.by_earliest_finish(problem), bound=0)
    if method == "any" or agents * len(cake.Cells(problem)) > MAX_TABLE_CELLS:
        return _verified(problem, *cake.by_halving(problem), bound=agents)
    goods = cake.AsGoods(problem)
    prices, bound = divisible.choose_prices(goods.problem, choose, agents)
    pieces = goods.pieces(divisible.allocation_for(goods.problem, prices))
    return _best(_verified(problem, goods.curve(prices), pieces, bound), problem, cake.by_halving)


def _solve_discrete(
    problem: Discrete, method: Method, choose: divisible.Chooser
) -> Outcome[Any, Any]:
    agents = len(problem.demands)
    if method == "any":
        return _verified(problem, *discrete.any_caei(problem), bound=agents)
    prices, bound = discrete.contested_priced_out(problem), agents
    if _table_cells(problem) <= MAX_TABLE_CELLS:
        prices, bound = divisible.choose_prices(problem, choose, math.inf)
    allocation, _ = divisible.demands_met(problem, prices)
    return _best(_verified(problem, prices, allocation, bound, True), problem, discrete.any_caei)


def _best(outcome: Outcome[Any, Any], problem: Any, existence: Any) -> Outcome[Any, Any]:
    """The better of an outcome and the existence algorithm's, which may beat a search cut short."""
    if not outcome.optimal:
        with suppress(NoCaeiError):
            prices, allocation = existence(problem)
            other = _verified(problem, prices, allocation, outcome.bound, outcome.leftovers)
            return max(outcome, other, key=lambda each: each.welfare)
    return outcome


def _verified(
    problem: Divisible | Cake,
    prices: Any,
    allocation: Mapping[str, Any],
    bound: int,
    leftovers: bool = False,
) -> Outcome[Any, Any]:
    found = verifier.examine(problem, prices, allocation, leftovers)
    if found.broken:
        raise SolverError(f"the result is no CAEI, which is a bug: {found.broken[0]}")
    return Outcome(prices, allocation, found.served, max(bound, len(found.served)), leftovers)


def _table_cells(problem: Divisible) -> int:
    return len(divisible.types_of(problem)) * len(problem.supply)


def _require_table(problem: Divisible) -> None:
    if _table_cells(problem) > MAX_TABLE_CELLS:
        raise InputError(f"distinct demands times goods is above the limit of {MAX_TABLE_CELLS:,}")
