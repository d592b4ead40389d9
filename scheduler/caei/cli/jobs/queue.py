"""List the waiting jobs in the order in which they would start, and then the admitted ones."""

import argparse
import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from caei.cli.jobs.common import add_flags, as_json, connect, controller_state, in_words
from caei.cli.output import document, table
from caei.quantity import format_duration, format_price
from caei.text import printable, some_of

if TYPE_CHECKING:
    from caei.cli.jobs.line import JobStatus
    from caei.cli.jobs.reader import JobReader
    from caei.kube.objects.status import Status

_WATCH_SECONDS = 1.0
_WIDE = ("TENANT", "USER", "PRIORITY", "REQUESTS", "NODES")


def configure(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, "wide")
    parser.add_argument("-w", "--watch", action="store_true", help="list again after each change")


def execute(options: argparse.Namespace) -> int:
    from caei.cli.jobs.line import statuses
    from caei.cli.jobs.reader import JobReader
    from caei.kube.client.api import ApiError

    (api, namespace), shown = connect(options), None
    while True:
        began = time.monotonic()
        try:
            reader = JobReader(api, namespace, options.status_config_map)
            jobs = [each for each in statuses(reader) if namespace in (None, each.job.namespace)]
        except ApiError as error:
            if shown is None or not error.is_transient:
                raise
            print(printable(error), file=sys.stderr)
        else:
            facts = [(j.name, len(j.pods), j.ahead, j.reason, j.message) for j in jobs]
            if (state := (facts, controller_state(reader)["running"])) != shown:
                if shown and options.output != "json":
                    print("---" if options.output == "yaml" else "")
                print(_listing(reader, jobs, namespace, options.output), flush=True)
                shown = state
        if not options.watch:
            return 0
        time.sleep(max(_WATCH_SECONDS, 10 * (time.monotonic() - began)))


def _listing(
    reader: "JobReader", jobs: Sequence["JobStatus"], namespace: str | None, output: str | None
) -> str:
    from caei.cli.jobs.podless import suspended_jobs
    from caei.cli.jobs.rows import rows_of, summary

    status, controller = reader.status, controller_state(reader)
    are_current = bool(status and status.prices_are_current)
    if output in ("json", "yaml"):
        prices = [dict(zip(("resource", "pool", "price"), p, strict=True)) for p in _prices(status)]
        found = {"controller": controller, "jobs": list(map(as_json, jobs)), "prices": prices}
        return document(found | {"pricesAreCurrent": are_current}, output)
    if controller["warning"]:
        print(controller["warning"], file=sys.stderr)
    if not jobs:
        if suspended := some_of(suspended_jobs(reader, namespace)):
            hint = f"Suspended Jobs do not queue. Ask `caei why` about {suspended}."
            print(printable(hint), file=sys.stderr)
        return f"No waiting or admitted jobs in {in_words(namespace)}."
    # Prices explain a wait only while some job cannot pay them.
    shows_prices = output == "wide" or any(each.reason == "priced_out" for each in jobs)
    rows = rows_of(jobs, are_current, reader.now)
    hidden = {"NAMESPACE" * bool(namespace), "COST" * (not shows_prices)}
    hidden.update(_WIDE if output != "wide" else ())
    headers = [header for header in rows[0] if header not in hidden]
    parts = [table(headers, ([row[header] for header in headers] for row in rows))]
    if shows_prices and status and status.priced_at:
        parts.append(_on_prices(status, reader.now))
    return "\n\n".join([*parts, "\n".join(map(printable, summary(jobs, reader.now)))])


def _on_prices(status: "Status", now: float) -> str:
    ago = format_duration(now - status.priced_at)
    heading = f"Jobs compete for the free room. A job can pay a COST of 1. Prices, set {ago} ago:"
    if not status.prices_are_current:
        heading = (
            "No waiting job fits, so prices decide nothing now. "
            f"When jobs last competed for room, {ago} ago, they were:"
        )
    prices = (each for each in _prices(status) if each[2])
    rows = ((good, pool or "all", format_price(good, price)) for good, pool, price in prices)
    return f"{heading}\n{table(['RESOURCE', 'NODES', 'PRICE'], rows)}"


def _prices(status: "Status | None") -> list[tuple[str, str, float]]:
    if status is None:
        return []
    pools = {"": status.prices} | {name: pool.prices for name, pool in status.pools.items()}
    return [(g, name, price) for name, each in pools.items() for g, price in sorted(each.items())]
