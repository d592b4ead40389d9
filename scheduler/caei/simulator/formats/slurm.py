"""Slurm's accounting, as `sacct -P` prints it. A row that cannot be read is skipped and counted."""

import math
import re
from array import array
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import chain, islice

import numpy as np

from caei.admission.model.jobs import Shape
from caei.admission.model.topology import Node
from caei.errors import InputError
from caei.files import Limit, TextFile
from caei.kube.objects.gangs import MAX_GANG_SIZE
from caei.quantity import to_units
from caei.simulator.formats import bars, tres
from caei.simulator.formats.cells import duration
from caei.simulator.formats.limits import PODS
from caei.simulator.formats.logs import Log, workload_of
from caei.simulator.formats.pools import Pools
from caei.simulator.formats.tables import SURPLUS, Row, Table
from caei.simulator.workload import GPU, Workload
from caei.text import counted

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
_OF_PODS = ("alloctres", "alloccpus", "nnodes", "allocgres", "reqgres", "partition")
_OF_TIMES = ("submit", "eligible", "start", "elapsed", "timelimit", "timelimitraw")
COLUMNS = (*_ALIASES, "jobid", *_OF_TIMES, *_OF_PODS)
# Slurm heeded these, and a replay does not.
_UNHEEDED = ("qos", "priority", "reservation", "constraints", "cluster", "reqmem")
_FIELDS = "JobID,Account,User,Partition,Submit,Eligible,Start,Elapsed,Timelimit,AllocTRES"
_COMMAND = f"TZ=UTC sacct -P -a -X -S now-30days -o {_FIELDS}"
_STEP = re.compile(r"[0-9][0-9_+]*\.[\w+.]+")
_PART = re.compile(r"([0-9]+)\+[0-9]+")  # of a heterogeneous job
_DIGIT = re.compile(r"\d")
_NEVER_RAN = "jobs that never ran"
_GOODS = {"cpu": "cpu", "mem": "memory", "gres/gpu": GPU}
_UNREADABLE_FORMS = {
    r" *JobID .*\n-{5,} -": "sacct cuts long values short without -P",
    r"[0-9][0-9_+]*\|.*[0-9]T[0-9]{2}:": "it has no row of column names",
}
_YEAR = re.compile(r"[0-9]{4}(?=-)")
_POOLS = Limit(2000, "partitions and GPU models")


def is_unquoted(file: TextFile) -> bool:
    """Whether this is sacct's own output, in which a quotation mark is like any other character."""
    start = "".join(islice(chain.from_iterable(file.chunks()), 10_000))
    return bool(re.search(r"(?im)(^|\|)jobid(raw)?(\||$)", start))


def check_form(file: TextFile) -> None:
    """Refuse sacct's output in the forms that cannot be read, with the command that helps."""
    start = "\n".join(line[:1000] for line in islice(file.lines(), 2))
    for pattern, cause in _UNREADABLE_FORMS.items():
        if re.match(pattern, start):
            raise InputError(f"{file.path}: {cause}; make it with `{_COMMAND}`")


def mended(table: Table, cells: list[str], width: int) -> list[str]:
    """A row that a bar in a job's name, or in other free text, has made too long."""
    return bars.mended(cells, table.columns, width, (*COLUMNS, "account"))


def is_sacct(table: Table) -> bool:
    has_id = not table.columns.keys().isdisjoint(("jobid", "jobidraw"))
    return has_id and "duration" not in table.columns


def sacct_jobs(table: Table, nodes: Sequence[Node] | None) -> Workload:
    """A job on several nodes is a gang of equal pods. Its tenant is its account, or its user."""
    table.rename(_ALIASES)
    resources = "alloccpus" if "alloccpus" in table.columns else "alloctres"
    for column in (c for c in ("submit", "elapsed", resources) if c not in table.columns):
        raise InputError(f"{table.path}: it has no column {column!r}; make it with `{_COMMAND}`")
    _skip_odd_rows(table)
    pools = Pools(nodes)
    gangs = _gangs(table, pools)
    log = _log_of(table, gangs) if gangs else Log.empty()
    first_parts, early = _first_parts(table, log), _clip_waits(log)
    workload = workload_of(table.path, log, nodes, table.skipped, first_parts)
    workload = replace(workload, never_ran=table.skipped[_NEVER_RAN])
    return workload.with_notes(*pools.notes(), *_notes(table, early))


def _skip_odd_rows(table: Table) -> None:
    table.skip("a | in a field", table.cells(SURPLUS))
    table.skip("job steps", map(_STEP.fullmatch, table.cells("jobid")))
    table.skip_unreadable(lambda row: row.text("jobid"), "jobid")
    table.skip("rows that are cut short", (not text for text in table.cells("elapsed")))
    if "start" in table.columns:
        table.skip(_NEVER_RAN, (not _DIGIT.search(text) for text in table.cells("start")))
    table.skip(_NEVER_RAN, (not ran for ran in table.readable(_elapsed, "elapsed")))
    table.skip_odd_times("submit", *["start"] * ("start" in table.columns))
    # Slurm writes a time that it has lost as the first day of Unix time.
    is_lost = (text.startswith(("1970-01-01", "1969-12-31")) for text in table.cells("submit"))
    table.skip("jobs with no submit time", is_lost)
    are_apart = map(_are_years_apart, table.cells("submit"), table.cells("start"))
    table.skip("jobs whose submit and start times are years apart", are_apart)
    table.skip_unreadable(_time_limit, "timelimit", "timelimitraw")
    table.skip("runs that a later row repeats", _are_repeated(table))


def _are_repeated(table: Table) -> list[bool]:
    """Mark all but the last row of a run that is listed twice. The last is the most up to date."""
    columns = ("cluster", "jobid", "account", "submit", "start", *_OF_PODS)
    runs = zip(*map(table.cells, columns), strict=True)
    digests = np.fromiter(map(hash, runs), np.int64)[::-1]  # millions of tuples would not fit
    is_repeated = np.ones(len(digests), dtype=bool)
    is_repeated[np.unique(digests, return_index=True)[1]] = False
    return list(is_repeated[::-1].tolist())


def _are_years_apart(submit: str, start: str) -> bool:
    if submit[:4] == start[:4]:
        return False
    first, second = _YEAR.match(submit), _YEAR.match(start)
    return bool(first and second and abs(int(first[0]) - int(second[0])) > 1)


def _gangs(table: Table, pools: Pools) -> list[tuple[Shape, ...]]:
    """The pods of each row that is kept."""
    partitions = table.each(lambda row: pools.lacks(_partition(row)), "partition")
    table.skip("jobs in a partition that no node has", partitions)
    gangs = table.readable(lambda row: _pods_of(row, pools), *_OF_PODS)
    table.skip(f"jobs on more than {MAX_GANG_SIZE:,} nodes", (not pods for pods in gangs))
    gangs = list(filter(None, gangs))
    PODS.check(sum(map(len, gangs)), table.path)
    _POOLS.check(len({shape.constraints for shape in {pods[0] for pods in gangs}}), table.path)
    return gangs


def _log_of(table: Table, gangs: list[tuple[Shape, ...]]) -> Log:
    tenants, names = table.keywords("account", "default"), _names(table)
    submits, waits = _submits_and_waits(table, len(names))
    durations = array("d", table.each(_elapsed, "elapsed"))
    limits = array("d", table.each(_time_limit, "timelimit", "timelimitraw"))
    users = table.keywords("user", "") if "user" in table.columns else []
    return Log(names, tenants, gangs, submits, waits, durations, limits, users)


def _submits_and_waits(table: Table, count: int) -> tuple["array[float]", "array[float]"]:
    """A job queues from when it is eligible. Before that, a dependency or a throttle holds it."""
    columns = [column for column in ("submit", "eligible", "start") if column in table.columns]
    times = table.times(*columns, stand_ins={"eligible": "submit"})
    of = {column: times[n * count : (n + 1) * count] for n, column in enumerate(columns)}
    queued = array("d", map(max, of["submit"], of.get("eligible", of["submit"])))
    if "start" not in of:
        return queued, array("d", [math.nan]) * count
    # A requeued job may show the start of one run, and the eligibility of the next.
    queued = array("d", map(max, of["submit"], map(min, queued, of["start"])))
    return queued, array("d", (b - a for a, b in zip(queued, of["start"], strict=True)))


def _clip_waits(log: Log) -> int:
    """Set each negative wait to 0, and count them. Such a job started before its submission."""
    rows = [row for row, wait in enumerate(log.waits) if wait < 0]
    for row in rows:
        log.waits[row] = 0
    return len(rows)


def _names(table: Table) -> list[str]:
    """The jobs' names if all differ, and otherwise their numbers."""
    names: dict[str, None] = {}
    for name in table.cells("jobname"):
        if not name or name in names:
            return list(map(table.kept.name, table.cells("jobid")))
        names[table.kept.name(name)] = None
    return list(names)


def _first_parts(table: Table, log: Log) -> dict[int, int]:
    """For the row of 103+1, that of 103+0 with the same start. It names that one 103."""
    first_parts, firsts, pods = dict[int, int](), dict[tuple[str, str], int](), dict[int, int]()
    for row, (job, start) in enumerate(
        zip(table.cells("jobid"), table.cells("start"), strict=True)
    ):
        if part := _PART.fullmatch(job):
            first = firsts.setdefault((part[1], start), row)
            pods[first] = pods.get(first, 0) + len(log.gangs[row])
            if first == row:
                log.names[row] = part[1] if log.names[row] == job else log.names[row]
            elif pods[first] <= MAX_GANG_SIZE:
                first_parts[row] = first
    return first_parts


def _notes(table: Table, early_starts: int) -> list[str]:
    notes = []
    unheeded = [column for column in _UNHEEDED if any(table.texts(column))]
    if "reqmem" in unheeded and any("mem=" in text for text in table.texts("alloctres")):
        unheeded.remove("reqmem")
    if unheeded:
        notes.append(f"{table.path}: columns ignored: {', '.join(unheeded)}.")
    if "eligible" not in table.columns and any("_" in job for job in table.cells("jobid")):
        notes.append(
            f"{table.path}: it has job arrays and no column Eligible, so the time for which an "
            "array's own throttle held a job counts as a wait."
        )
    if early_starts:
        notes.append(
            f"{table.path}: in {counted(early_starts, 'row')} the start is before the submission, "
            "which counts as no wait. If the clocks changed, export the log with TZ=UTC."
        )
    if count := sum(table.each(_has_uneven_gpus, *_OF_PODS)):
        notes.append(
            f"{table.path}: the GPUs of {counted(count, 'job')} do not divide evenly among the "
            "nodes, and were rounded up."
        )
    return notes


def _has_uneven_gpus(row: Row) -> bool:
    totals = _allocation(row).totals
    return bool(totals.get("gres/gpu", 0) % max(1, int(totals["node"])))


def _elapsed(row: Row, column: str = "elapsed") -> float:
    if re.fullmatch("[0-9]{2}:[0-5][0-9]", text := row.text(column)):  # to Slurm, minutes
        return float(duration(f"0:{text}", str))
    return row.seconds(column)


def _time_limit(row: Row) -> float:
    """In seconds; 0 for a word such as UNLIMITED or Partition_Limit. A bare number is minutes."""
    column = "timelimit" if "timelimit" in row.table.columns else "timelimitraw"
    if not _DIGIT.search(text := row.text(column, "")):
        return 0
    return 60 * row.seconds(column) if text.isdecimal() else _elapsed(row, column)


def _partition(row: Row) -> str:
    return row.text("partition", "").partition(",")[0].casefold()


def _pods_of(row: Row, pools: Pools) -> tuple[Shape, ...]:
    """A pod for each of its nodes; none if they are too many."""
    totals, model = _allocation(row)
    if (count := max(1, int(totals.pop("node")))) > MAX_GANG_SIZE:
        return ()
    demand = {_GOODS[n]: -(-to_units(_GOODS[n], total) // count) for n, total in totals.items()}
    constraints = pools.constraints(_partition(row), model)
    return row.table.kept.gang(Shape(demand | {"pods": 1}, constraints), count)


def _allocation(row: Row) -> tres.Allocation:
    """Its TRES, and for what that lacks, the columns that older versions of Slurm had."""
    found = tres.of_tres(text := row.text("alloctres", ""))
    if found is None or not (found.totals or "alloccpus" in row.table.columns):
        raise row.error("alloctres", f"{text[:40]!r} is not a list such as cpu=8,mem=32G")
    totals = found.totals or {"cpu": _count(row, "alloccpus")}
    totals = totals | {"node": totals.get("node") or _count(row, "nnodes", "1")}
    gres = tres.of_gres(row.text("allocgres", ""))
    if not gres.totals:  # what a job requests is for each of its nodes
        each, model = tres.of_gres(row.text("reqgres", ""))
        gres = tres.Allocation({name: n * totals["node"] for name, n in each.items()}, model)
    return tres.Allocation(gres.totals | totals, found.model or gres.model)


def _count(row: Row, column: str, default: str | None = None) -> Fraction:
    text = row.text(column, default)
    return (tres.count(text) if text[-1] in "KM" else None) or Fraction(row.whole(column, default))
