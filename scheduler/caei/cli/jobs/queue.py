"""List the waiting jobs in the order in which they would start, and then the admitted ones."""

import argparse
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from caei.cli.jobs.common import (
    add_flags,
    as_json,
    at_most,
    connect,
    controller_state,
    in_words,
    roughly,
)
from caei.cli.output import document, printable, table
from caei.quantity import format_amount, format_duration, format_price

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
    status, controller = reader.status, controller_state(reader)
    are_current = bool(status and status.prices_are_current)
    if output in ("json", "yaml"):
        prices = [dict(zip(("resource", "pool", "price"), p, strict=True)) for p in _prices(status)]
        found = {"controller": controller, "jobs": list(map(as_json, jobs)), "prices": prices}
        return document(found | {"pricesAreCurrent": are_current}, output)
    if controller["warning"]:
        print(controller["warning"], file=sys.stderr)
    parts = [f"No waiting or admitted jobs in {in_words(namespace)}."]
    if jobs:
        rows = [_row(each, are_current, reader.now) for each in jobs]
        hidden = {"NAMESPACE" * bool(namespace), *(_WIDE if output != "wide" else ())}
        headers = [header for header in rows[0] if header not in hidden]
        parts = [table(headers, ([row[header] for header in headers] for row in rows))]
    return "\n\n".join([*parts, *(_on_prices(status, reader.now) if status else ())])


def _row(each: "JobStatus", shows_cost: bool, now: float) -> dict[str, object]:
    job, nodes = each.job, sorted({pod.bound_to or pod.admitted_to for pod in each.pods} - {""})
    amounts = (format_amount(good, n) for good, n in job.demand.items() if good != "pods")
    has_cost = each.cost is not None and (shows_cost or each.is_admitted)
    return {
        "NAMESPACE": job.namespace,
        "NAME": each.name,
        "PODS": len(each.pods),
        "STATE": "Admitted" if each.is_admitted else "Waiting",
        "AHEAD": "-" if each.ahead is None else each.ahead,
        "STARTS IN": _starts_in(each),
        "COST": f"{each.cost:.3g}" if has_cost else "-",
        "AGE": format_duration(now - job.created),
        "TENANT": job.tenant,
        "USER": job.user or "-",
        "PRIORITY": job.priority,
        "REQUESTS": ", ".join(amounts) or "-",
        "NODES": ",".join(nodes[:3]) + ",…" * (len(nodes) > 3) or "-",
        "REASON": each.cause,
    }


def _starts_in(job: "JobStatus") -> str:
    if job.starts_in is None:
        return "-"
    if job.starts_by:
        return f"<={at_most(job.starts_in.high)}"
    return f"~{roughly(job.starts_in.likely)}"


def _on_prices(status: "Status", now: float) -> Iterator[str]:
    if not status.priced_at:
        yield "Prices: all 0. No jobs have had to compete for free room."
        return
    ago = format_duration(now - status.priced_at)
    heading = f"Prices, in incomes, set {ago} ago:"
    if not status.prices_are_current:
        heading = (
            "The cluster is full: no waiting job fits, whatever it could pay.\n"
            f"Prices when room was last contested, {ago} ago:"
        )
    rows = ((good, pool or "-", format_price(good, price)) for good, pool, price in _prices(status))
    yield f"{heading}\n{table(['RESOURCE', 'POOL', 'PRICE'], rows)}"


def _prices(status: "Status | None") -> list[tuple[str, str, float]]:
    if status is None:
        return []
    pools = {"": status.prices} | {name: pool.prices for name, pool in status.pools.items()}
    return [(g, name, price) for name, each in pools.items() for g, price in sorted(each.items())]
