"""Show a month's resource-hours by tenant, namespace and GPU model, from Prometheus."""

import argparse
import csv
import re
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from caei.cli.output import document, print_table
from caei.quantity import format_duration, format_time
from caei.text import printable

if TYPE_CHECKING:
    from caei.cli.bill.charges import Bill, Rates

_COLUMNS = ("tenant", "namespace", "resource", "model", "unit", "hours", "rate", "cost")
# A spreadsheet reads these as a formula, a number, a truth value or a date.
_NOT_TEXT = re.compile(
    r"[^a-z]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-./ ]?[0-9]+$",
    re.IGNORECASE,
)
_MAX_TOKEN_BYTES = 2**16


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--prometheus", required=True, metavar="URL", help="one that scrapes caei")
    parser.add_argument("--month", metavar="YYYY-MM", help="in UTC (default: this month so far)")
    parser.add_argument(
        "--rate",
        action="append",
        default=[],
        metavar="RESOURCE[MODEL]=PRICE",
        help="of a core, a GiB or a device for an hour, such as nvidia.com/gpu=2.5",
    )
    parser.add_argument("-o", "--output", choices=["table", "csv", "json"], default="table")
    parser.add_argument(
        "--selector", default="", metavar="LABELS", help='of one cluster among several: cluster="a"'
    )
    parser.add_argument("--token-file", type=Path, metavar="FILE", help="a bearer token to send")


def execute(options: argparse.Namespace) -> int:
    from caei.cli.bill.charges import Month, bill_of, read_rates
    from caei.cli.bill.prometheus import Prometheus
    from caei.files import read_text

    month, rates = Month.named(options.month, time.time()), read_rates(options.rate)
    token = (
        "".join(read_text(options.token_file, _MAX_TOKEN_BYTES).split())
        if options.token_file
        else ""
    )
    server = Prometheus(options.prometheus, token)
    bill = bill_of(server, month, rates, options.selector)
    warnings = [*server.warnings, *_warnings(bill, rates)]
    if options.output == "json":
        print(document(_as_json(bill) | {"warnings": warnings}, "json"))
        return 0
    if options.output == "csv":
        _print_csv(bill)
    else:
        _print_tables(bill, bool(rates))
    print(_coverage(bill), file=sys.stderr if options.output == "csv" else sys.stdout)
    for warning in warnings:
        print(printable(warning), file=sys.stderr)
    return 0


def as_text(name: str) -> str:
    """A name as a cell that no spreadsheet takes for anything but text.

    >>> as_text("=1+1"), as_text("007"), as_text("sept-2"), as_text("vision")
    ("'=1+1", "'007", "'sept-2", 'vision')
    """
    name = printable(name).replace(";", "\\x3b")  # some split a row there, whatever the quotes
    return "'" * bool(_NOT_TEXT.match(name)) + name


def _coverage(bill: "Bill") -> str:
    month = bill.month
    return (
        f"From {format_time(month.start)} to {format_time(month.end)}, "
        f"{format_duration(bill.missing)} ({bill.missing / (month.end - month.start):.1%}) "
        "have no data, and are not billed."
    )


def _warnings(bill: "Bill", rates: "Rates") -> Iterator[str]:
    from caei.files import suggestion

    if bill.counted > 1.01 * (bill.month.end - bill.month.start) + 60:
        yield "Time counts twice: caei is scraped twice, or in two clusters. Give --selector."
    used = {_name(each.resource, model) for each in bill.charges for model in ("", each.model)}
    for name in sorted({_name(*key) for key in rates} - used) if used else ():
        whole = [each for each in used if each.endswith(f"/{name}")]
        hint = f"; did you mean {min(whole)!r}?" if whole else suggestion(name, used)
        yield f"The rate of {name} applies to nothing{hint or '.'}"
    if rates and (
        free := {_name(each.resource, each.model) for each in bill.charges if each.rate is None}
    ):
        yield f"These have no rate, so they cost nothing: {', '.join(sorted(free))}."


def _name(resource: str, model: str) -> str:
    return f"{resource}[{model}]" if model else resource


def _totals(bill: "Bill") -> dict[str, float]:
    totals = defaultdict[str, float](float)
    for each in bill.charges:
        totals[each.tenant] += each.cost or 0.0
    return totals


def _print_tables(bill: "Bill", has_rates: bool) -> None:
    if not bill.charges:
        print("No use is recorded.")
        return
    rows = [
        [
            *(each.tenant, each.namespace, each.resource, each.model or "-"),
            f"{each.hours:,.2f} {each.unit}-hours",
            *(("-", "-") if each.cost is None else (f"{each.rate:g}", f"{each.cost:,.2f}")),
        ][: 7 if has_rates else 5]
        for each in bill.charges
    ]
    print_table(
        ["TENANT", "NAMESPACE", "RESOURCE", "MODEL", "USED", "RATE", "COST"][: len(rows[0])], rows
    )
    print()
    if has_rates:
        print_table(["TENANT", "TOTAL"], [(name, f"{n:,.2f}") for name, n in _totals(bill).items()])
        print()


def _print_csv(bill: "Bill") -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(_COLUMNS)
    for each in bill.charges:
        numbers = ("" if n is None else f"{n:.6f}" for n in (each.hours, each.rate, each.cost))
        writer.writerow([*map(as_text, each[:4]), each.unit, *numbers])


def _as_json(bill: "Bill") -> dict[str, object]:
    month = bill.month
    return {
        "month": month.name,
        "start": month.start,
        "end": month.end,
        "secondsWithoutData": round(bill.missing),
        "charges": [{key: getattr(each, key) for key in _COLUMNS} for each in bill.charges],
        "totals": _totals(bill),
    }
