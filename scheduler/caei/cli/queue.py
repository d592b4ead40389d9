"""List waiting and admitted jobs with their cost and reason, above the current prices."""

import argparse
import json
import sys
import time
from typing import TYPE_CHECKING

from caei.cli.answers import add_flags, as_json, controller_state, inquire
from caei.cli.output import print_table
from caei.quantity import format_duration, format_price

if TYPE_CHECKING:
    from caei.kube.inquiry import Standing
    from caei.kube.status import Status

configure = add_flags


def execute(options: argparse.Namespace) -> int:
    inquiry, place = inquire(options)
    standings, controller = inquiry.standings(), controller_state(inquiry)
    prices = _prices(inquiry.status)
    if options.output:
        rows = [dict(zip(("resource", "pool", "price"), row, strict=True)) for row in prices]
        jobs = [as_json(each) for each in standings]
        print(json.dumps({"controller": controller, "jobs": jobs, "prices": rows}, indent=2))
        return 0
    if controller["warning"]:
        print(controller["warning"], file=sys.stderr)
    if standings:
        skip = 0 if options.all_namespaces else 1
        headers = ["NAMESPACE", "NAME", "PODS", "STATE", "COST", "AGE", "REASON"]
        print_table(headers[skip:], (_row(each)[skip:] for each in standings))
    else:
        print(f"No waiting or admitted jobs in {place}.")
    if inquiry.status and inquiry.status.priced_at:
        ago = format_duration(time.time() - inquiry.status.priced_at)
        print(f"\nPrices, in incomes, set {ago} ago:")
        print_table(
            ["RESOURCE", "POOL", "PRICE"],
            ((good, pool or "-", format_price(good, price)) for good, pool, price in prices),
        )
    elif inquiry.status:
        print("\nPrices: all 0. No jobs have had to compete for free room.")
    return 0


def _row(standing: "Standing") -> list[object]:
    return [
        standing.pods[0].namespace,
        standing.name,
        len(standing.pods),
        "Admitted" if standing.is_admitted else "Waiting",
        "-" if standing.cost is None else f"{standing.cost:.3g}",
        format_duration(time.time() - standing.pods[0].created),
        standing.message,
    ]


def _prices(status: "Status | None") -> list[tuple[str, str, float]]:
    if status is None:
        return []
    pools = {"": status.prices} | {name: pool.prices for name, pool in status.pools.items()}
    return [(g, name, price) for name, each in pools.items() for g, price in sorted(each.items())]
