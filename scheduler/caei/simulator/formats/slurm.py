"""Slurm's accounting, as `sacct -P` prints it."""

import math
import re
from collections.abc import Sequence
from fractions import Fraction
from functools import cache

from caei.admission.model.jobs import Shape
from caei.admission.model.topology import Node
from caei.errors import InputError
from caei.kube.objects.gangs import MAX_GANG_SIZE
from caei.quantity import to_units
from caei.simulator.formats.cells import duration
from caei.simulator.formats.logs import Entry, workload_of
from caei.simulator.formats.tables import Row, Table
from caei.simulator.workload import GPU, Workload

_ALIASES = {
    "jobidraw": "jobid",
    "elapsedraw": "elapsed",
    "job_name": "jobname",
    "user": "account",
    "reqtres": "alloctres",
    "ncpus": "alloccpus",
    "reqcpus": "alloccpus",
    "allocnodes": "nnodes",
}
COLUMNS = (*_ALIASES, "jobid", "submit", "start", "elapsed", "alloctres", "alloccpus", "nnodes")
_COMMAND = "sacct -P -a -S now-30days -o JobID,JobName,Account,Submit,Start,Elapsed,AllocTRES"
_TRES = re.compile(r"(cpu|mem|node|gres/gpu)(:[^=]+)?=([0-9]{1,18}(?:\.[0-9]{1,9})?)([KMGTP]?)")
_GOODS = {"cpu": "cpu", "mem": "memory", "gres/gpu": GPU}


def is_unquoted(text: str) -> bool:
    """Whether this is sacct's own output, in which a quotation mark is like any other character."""
    return bool(re.search(r"(?im)(^|\|)jobid(raw)?(\||$)", text[:10_000]))


def is_sacct(table: Table) -> bool:
    has_id = not table.columns.keys().isdisjoint(("jobid", "jobidraw"))
    return has_id and "duration" not in table.columns


def sacct_jobs(table: Table, nodes: Sequence[Node] | None) -> Workload:
    """A job on several nodes is a gang of equal pods. Its tenant is its account, or its user."""
    table.rename(_ALIASES)
    resources = "alloccpus" if "alloccpus" in table.columns else "alloctres"
    for column in (c for c in ("submit", "elapsed", resources) if c not in table.columns):
        raise InputError(f"{table.path}: it has no column {column!r}; make it with `{_COMMAND}`")
    rows = []
    for row in table.rows:
        if cause := _cause_to_skip(row):
            table.skipped[cause] += 1
        else:
            rows.append(row)
    table.rows = rows
    names = [row.text("jobname", "") for row in rows]
    if not all(names) or len(set(names)) < len(names):
        names = [row.text("jobid") for row in rows]
    times = table.times("submit", "start" if "start" in table.columns else "submit")
    entries = [
        Entry(name, row.keyword("account", "default"), submit, start, _elapsed(row), _pods_of(row))
        for row, name, submit, start in zip(rows, names, times, times[len(rows) :], strict=False)
    ]
    return workload_of(table.path, entries, nodes, table.skipped)


def _cause_to_skip(row: Row) -> str:
    if any(row.values[max(row.table.columns.values()) + 1 :]):
        return "a | in a field"
    if re.fullmatch(r"[0-9][0-9_+]*\.[\w+.]+", row.text("jobid")):
        return "job steps"
    start = row.text("start", "") if "start" in row.table.columns else None
    if (start is not None and not any(map(str.isdigit, start))) or not _elapsed(row):
        return "jobs that never ran"
    return f"jobs on more than {MAX_GANG_SIZE:,} nodes" * (not _pods_of(row))


def _elapsed(row: Row) -> float:
    if re.fullmatch("[0-9]{2}:[0-9]{2}", text := row.text("elapsed")):  # to Slurm, minutes
        return float(duration(f"0:{text}", str))
    return row.seconds("elapsed")


def _pods_of(row: Row) -> tuple[Shape, ...]:
    tres = row.text("alloctres", "")
    if not _TRES.search(tres):
        if "alloccpus" not in row.table.columns:
            raise row.error("alloctres", f"{tres[:40]!r} is not a list such as cpu=8,mem=32G")
        tres = f"cpu={row.whole('alloccpus')}"
    return _pods(tres, row.whole("nnodes", "0"))


@cache
def _pods(tres: str, nodes: int) -> tuple[Shape, ...]:
    """
    >>> _pods("cpu=8,gres/gpu:a100=2,gres/gpu=2,mem=1K,node=2", 0)[1:]
    (Shape({'cpu': 4000, 'memory': 512, 'nvidia.com/gpu': 1, 'pods': 1}),)
    """
    totals: dict[str, Fraction] = {}
    for match in sorted(
        filter(None, map(_TRES.fullmatch, tres.split(","))), key=lambda m: not m[2]
    ):
        name, model, number, prefix = match.groups()
        power = " KMGTP".index(prefix or ("M" if name == "mem" else " "))
        totals[name] = Fraction(number) * 1024**power + (totals.get(name, 0) if model else 0)
    count = max(1, int(totals.pop("node", nodes)))
    each = {_GOODS[n]: to_units(_GOODS[n], total) / count for n, total in totals.items()}
    shape = Shape({good: math.ceil(amount) for good, amount in each.items()} | {"pods": 1})
    return (shape,) * count if count <= MAX_GANG_SIZE else ()
