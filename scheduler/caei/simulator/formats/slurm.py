"""Slurm's accounting, as `sacct -P` prints it."""

import math
import re
from array import array
from collections.abc import Sequence
from fractions import Fraction
from itertools import chain, islice

from caei.admission.model.jobs import Shape
from caei.admission.model.topology import Node
from caei.errors import InputError
from caei.files import TextFile
from caei.kube.objects.gangs import MAX_GANG_SIZE
from caei.quantity import to_units
from caei.simulator.formats.cells import duration
from caei.simulator.formats.limits import PODS
from caei.simulator.formats.logs import Log, workload_of
from caei.simulator.formats.tables import SURPLUS, Row, Table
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
COLUMNS = (
    *_ALIASES,
    "jobid",
    "submit",
    "start",
    "elapsed",
    "alloctres",
    "alloccpus",
    "nnodes",
    "timelimit",
    "timelimitraw",
)
_FIELDS = "JobID,JobName,Account,User,Submit,Start,Elapsed,Timelimit,AllocTRES"
_COMMAND = f"sacct -P -a -S now-30days -o {_FIELDS}"
_TRES = re.compile(r"(cpu|mem|node|gres/gpu)(:[^=]+)?=([0-9]{1,18}(?:\.[0-9]{1,9})?)([KMGTP]?)")
_STEP = re.compile(r"[0-9][0-9_+]*\.[\w+.]+")
_DIGIT = re.compile(r"\d")
_NEVER_RAN = "jobs that never ran"
_OF_PODS = ("alloctres", "alloccpus", "nnodes")
_GOODS = {"cpu": "cpu", "mem": "memory", "gres/gpu": GPU}


def is_unquoted(file: TextFile) -> bool:
    """Whether this is sacct's own output, in which a quotation mark is like any other character."""
    start = "".join(islice(chain.from_iterable(file.chunks()), 10_000))
    return bool(re.search(r"(?im)(^|\|)jobid(raw)?(\||$)", start))


def is_sacct(table: Table) -> bool:
    has_id = not table.columns.keys().isdisjoint(("jobid", "jobidraw"))
    return has_id and "duration" not in table.columns


def sacct_jobs(table: Table, nodes: Sequence[Node] | None) -> Workload:
    """A job on several nodes is a gang of equal pods. Its tenant is its account, or its user."""
    table.rename(_ALIASES)
    resources = "alloccpus" if "alloccpus" in table.columns else "alloctres"
    for column in (c for c in ("submit", "elapsed", resources) if c not in table.columns):
        raise InputError(f"{table.path}: it has no column {column!r}; make it with `{_COMMAND}`")
    table.skip("a | in a field", table.cells(SURPLUS))
    if not all(table.cells("jobid")):
        row = next(row for row in table.rows("jobid") if not row.text("jobid", ""))
        raise row.error("jobid", "is empty")
    table.skip("job steps", map(_STEP.fullmatch, table.cells("jobid")))
    if "start" in table.columns:
        table.skip(_NEVER_RAN, (not _DIGIT.search(text) for text in table.cells("start")))
    table.skip(_NEVER_RAN, table.each(lambda row: not _elapsed(row), "elapsed"))
    return workload_of(table.path, _log_of(table), nodes, table.skipped)


def _log_of(table: Table) -> Log:
    gangs = list(table.each(_pods_of, *_OF_PODS))
    table.skip(f"jobs on more than {MAX_GANG_SIZE:,} nodes", (not pods for pods in gangs))
    gangs = list(filter(None, gangs))
    PODS.check(sum(map(len, gangs)), table.path)
    tenants, names = table.keywords("account", "default"), _names(table)
    times = table.times("submit", "start" if "start" in table.columns else "submit")
    durations = array("d", table.each(_elapsed, "elapsed"))
    column = "timelimit" if "timelimit" in table.columns else "timelimitraw"
    limits = array("d", table.each(lambda row: _time_limit(row, column), column))
    submits, starts = times[: len(names)], times[len(names) :]
    users = table.keywords("user", "") if "user" in table.columns else ()
    return Log(names, tenants, gangs, submits, starts, durations, limits, users)


def _names(table: Table) -> list[str]:
    """The jobs' names if all differ, and otherwise their numbers."""
    names: dict[str, None] = {}
    for name in table.cells("jobname"):
        if not name or name in names:
            return list(map(table.kept.name, table.cells("jobid")))
        names[table.kept.name(name)] = None
    return list(names)


def _elapsed(row: Row, column: str = "elapsed") -> float:
    if re.fullmatch("[0-9]{2}:[0-9]{2}", text := row.text(column)):  # to Slurm, minutes
        return float(duration(f"0:{text}", str))
    return row.seconds(column)


def _time_limit(row: Row, column: str) -> float:
    """In seconds; 0 for a word such as UNLIMITED or Partition_Limit. A bare number is minutes."""
    if not _DIGIT.search(text := row.text(column, "")):
        return 0
    return 60 * row.seconds(column) if text.isdecimal() else _elapsed(row, column)


def _pods_of(row: Row) -> tuple[Shape, ...]:
    tres = row.text("alloctres", "")
    if not _TRES.search(tres):
        if "alloccpus" not in row.table.columns:
            raise row.error("alloctres", f"{tres[:40]!r} is not a list such as cpu=8,mem=32G")
        tres = f"cpu={row.whole('alloccpus')}"
    shape, count = _pods(tres, row.whole("nnodes", "0"))
    return row.table.kept.gang(shape, count) if count <= MAX_GANG_SIZE else ()


def _pods(tres: str, nodes: int) -> tuple[Shape, int]:
    """What a job has on each node, and on how many.

    >>> _pods("cpu=8,gres/gpu:a100=2,gres/gpu=2,mem=1K,node=2", 0)
    (Shape({'cpu': 4000, 'memory': 512, 'nvidia.com/gpu': 1, 'pods': 1}), 2)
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
    return shape, count
