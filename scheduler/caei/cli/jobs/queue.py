"""List waiting and admitted jobs with their cost and reason, above the current prices."""

import argparse
import json
import sys
import time
from typing import TYPE_CHECKING

from caei.cli.jobs.common import add_flags, as_json, controller_state, read_jobs
from caei.cli.output import print_table
from caei.quantity import format_duration, format_price

if TYPE_CHECKING:
    from caei.cli.jobs.reader import JobStatus
    from caei.kube.objects.status import Status

configure = add_flags


def execute(options: argparse.Namespace) -> int:
    reader, place = read_jobs(options)
    jobs, controller = reader.jobs(), controller_state(reader)
    prices = _prices(reader.status)
    if options.output:
        rows = [dict(zip(("resource", "pool", "price"), row, strict=True)) for row in prices]
        found = [as_json(each) for each in jobs]
        print(json.dumps({"controller": controller, "jobs": found, "prices": rows}, indent=2))
        return 0
    if controller["warning"]:
        print(controller["warning"], file=sys.stderr)
    if jobs:
        skip = 0 if options.all_namespaces else 1
        headers = ["NAMESPACE", "NAME", "PODS", "STATE", "COST", "AGE", "REASON"]
        print_table(headers[skip:], (_row(each)[skip:] for each in jobs))
    else:
        print(f"No waiting or admitted jobs in {place}.")
    if reader.status and reader.status.priced_at:
        ago = format_duration(time.time() - reader.status.priced_at)
        print(f"\nPrices, in incomes, set {ago} ago:")
        print_table(
            ["RESOURCE", "POOL", "PRICE"],
            ((good, pool or "-", format_price(good, price)) for good, pool, price in prices),
        )
    elif reader.status:
        print("\nPrices: all 0. No jobs have had to compete for free room.")
    return 0


def _row(job: "JobStatus") -> list[object]:
    return [
        job.pods[0].namespace,
        job.name,
        len(job.pods),
        "Admitted" if job.is_admitted else "Waiting",
        "-" if job.cost is None else f"{job.cost:.3g}",
        format_duration(time.time() - job.pods[0].created),
        job.message,
    ]


def _prices(status: "Status | None") -> list[tuple[str, str, float]]:
    if status is None:
        return []
    pools = {"": status.prices} | {name: pool.prices for name, pool in status.pools.items()}
    return [(g, name, price) for name, each in pools.items() for g, price in sorted(each.items())]
