"""Compute a CAEI for divisible goods, a cake or discrete items, from a YAML or JSON file."""

import argparse
import gc
import json
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

from caei.cli.options import seconds
from caei.cli.output import print_table

if TYPE_CHECKING:
    from caei.market import Cake, Divisible, Outcome

_TIME_LIMIT = 30.0  # the library's, which is too slow to import for a flag's default
_MAX_ROWS = 200


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument(
        "--method",
        choices=["max-welfare", "any"],
        default="max-welfare",
        help="serve the most agents (the default), or run the paper's existence algorithm",
    )
    parser.add_argument(
        "--time-limit",
        type=seconds,
        default=_TIME_LIMIT,
        metavar="SECONDS",
        help="then stop searching, and give the best so far with a bound (default: %(default)g)",
    )
    parser.add_argument("--json", action="store_true", help="print the whole result as JSON")


def execute(options: argparse.Namespace) -> int:
    from caei.files import within_memory

    with within_memory(options.file):
        return _solve(options)


def _solve(options: argparse.Namespace) -> int:
    from caei import market
    from caei.market.reader import read_problems

    gc.disable()  # a large problem is millions of small objects, and no cycles
    for problem in read_problems(options.file):
        outcome = market.solve(problem, options.method, options.time_limit)
        if options.json:
            print(json.dumps(_as_json(outcome), default=_as_number))
        else:
            _show(problem, outcome)
    return 0


def _as_json(outcome: "Outcome[Any, Any]") -> dict[str, Any]:
    prices = outcome.prices
    if isinstance(prices, list):
        prices = [{"from": start, "to": end, "price": price} for start, end, price in prices]
    return {
        "welfare": outcome.welfare,
        "optimal": outcome.optimal,
        "bound": outcome.bound,
        "leftovers": outcome.leftovers,
        "served": outcome.served,
        "prices": prices,
        "allocation": outcome.allocation,
    }


def _as_number(number: Fraction) -> int | float:
    return number.numerator if number.denominator == 1 else float(number)


def _show(problem: "Divisible | Cake", outcome: "Outcome[Any, Any]") -> None:
    from caei.market import Cake
    from caei.market.verifier import demand_costs

    proof = "the most possible" if outcome.optimal else f"no CAEI serves more than {outcome.bound}"
    print(f"{outcome.welfare} of {len(problem.demands)} agents served; {proof}.")
    print("Each has an income of 1." + " Copies may stay unsold." * outcome.leftovers + "\n")
    served, costs = set(outcome.served), demand_costs(problem, outcome.prices)
    _abridged(
        ["AGENT", "SERVED", "DEMAND COSTS"],
        [(name, "yes" if name in served else "no", costs[name]) for name in problem.demands],
    )
    if isinstance(problem, Cake):
        _abridged(["FROM", "TO", "PRICE"], outcome.prices)
    else:
        rows = [(good, n, outcome.prices[good]) for good, n in problem.supply.items()]
        _abridged(
            ["GOOD", "SUPPLY", "PRICE OF ONE", "PRICE OF ALL"],
            [(good, amount, price, amount * price) for good, amount, price in rows],
        )


def _abridged(headers: list[str], rows: list[tuple[Any, ...]]) -> None:
    print_table(headers, ([_cell(value) for value in row] for row in rows[:_MAX_ROWS]))
    more = len(rows) - _MAX_ROWS
    print(f"... and {more} more; --json has them all\n" if more > 0 else "")


def _cell(value: str | Fraction) -> str:
    if isinstance(value, str) or value.denominator == 1:
        return str(value)
    rounded = f"{float(value):.6g}"
    return str(float(value)) if rounded == "1" else rounded  # which side of the income it is on
