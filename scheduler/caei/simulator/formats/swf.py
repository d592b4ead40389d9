"""The Standard Workload Format of the Parallel Workloads Archive. Memory is not read."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import islice

from caei.admission.model.jobs import Shape
from caei.admission.model.topology import Node
from caei.files import TextFile
from caei.kube.objects.gangs import MAX_GANG_SIZE
from caei.simulator.formats.limits import MAX_SECONDS, PODS, TENANTS, Kept
from caei.simulator.formats.logs import Log, workload_of
from caei.simulator.workload import Workload

_FIELDS = 18
_NUMBER = re.compile(r"-?[0-9]{1,15}+(?:\.[0-9]*+)?+")
# Some logs add fields of their own after the format's.
_RECORD = re.compile(rf"\s*+{_NUMBER.pattern}(?:\s++{_NUMBER.pattern}){{{_FIELDS - 1}}}(?!\S)")
_MACHINE = re.compile(r";\s*max(procs|nodes):\s*([1-9][0-9]{0,8})\b")
_PARTIAL_RUNS = (2, 3, 4)  # the status of one stretch of a job that was swapped out
_PARTS = "parts of a job that ran in stretches"
_FIRST_ROWS = 5


def is_swf(file: TextFile) -> bool:
    """Whether it begins with a row of numbers, or with an odd row that records follow."""
    records = (record for line in file.lines() if (record := line.partition(";")[0].strip()))
    first = list(islice(records, _FIRST_ROWS)) or [""]
    fields = first[0].split()[:_FIELDS]
    if len(fields) > 4 and all(map(_NUMBER.fullmatch, fields)):
        return True
    return "\t" not in first[0] and any(map(_RECORD.match, first))  # with tabs, it is a table


def swf_jobs(file: TextFile, nodes: Sequence[Node] | None) -> Workload:
    """Its tenants are its users. Without nodes, the machine is one node, as the format has it."""
    size = max((node.allocatable.get("cpu", 0) // 1000 for node in nodes or ()), default=0)
    log, skipped, header = _read(file, size)
    if nodes is None and header:
        count = int(header.get("procs") or header["nodes"])
        nodes = [Node("machine", {"cpu": 1000 * count, "pods": count})]
    return workload_of(file.path, log, nodes, skipped)


def _read(file: TextFile, node_size: int) -> tuple[Log, Counter[str], dict[str, str]]:
    """The jobs, the counts of skipped rows, and what the header says of the machine's size."""
    log, skipped = Log.empty(), Counter[str]()
    header, tenants = dict[str, str](), dict[str, str]()
    kept, all_pods, odd_rows = Kept(file.path), 0, ""
    first_parts: dict[str, int] = {}  # by job number: the row in which its stretches add up
    further_parts = Counter[str]()
    pods_of = lru_cache(2**14)(lambda processors: _pods(processors, node_size, kept))
    for number, line in enumerate(file.lines(), 1):
        record = line.partition(";")[0]
        if not record.strip():
            if machine := _MACHINE.match(line.lower()):
                header[machine[1]] = machine[2]
            continue
        if not _RECORD.match(record):
            odd_rows = odd_rows or f"rows without {_FIELDS} numbers, such as line {number}"
            skipped[odd_rows] += 1
            continue
        fields = record.split()
        _, submit, wait, run, used, _, _, asked, limit, _, status, user = map(float, fields[:12])
        pods = pods_of(math.ceil(used if used > 0 else asked))
        if status in _PARTIAL_RUNS and fields[0] in first_parts:
            row = first_parts[fields[0]]
            log.durations[row] = min(MAX_SECONDS, log.durations[row] + max(0, run))
            further_parts[fields[0]] += 1
            continue
        if cause := _cause_to_skip(run, submit, pods):
            skipped[cause] += 1
            continue
        if status in _PARTIAL_RUNS:
            first_parts[fields[0]] = len(log.names)
        tenant = f"user-{user:.0f}" if user >= 0 else "unknown"
        log.names.append(kept.name(fields[0]))
        log.tenants.append(tenants.setdefault(tenant, tenant))
        log.gangs.append(pods)
        log.submits.append(submit)
        log.waits.append(wait if 0 <= wait <= MAX_SECONDS else math.nan)
        log.durations.append(run)
        log.limits.append(limit if limit <= MAX_SECONDS else 0)
        all_pods += len(pods)
        TENANTS.check(len(tenants), file.path)
        PODS.check(all_pods, file.path)
    # Most logs also have a row for the whole of such a job, and that is the one to keep.
    whole = {name for row, name in enumerate(log.names) if first_parts.get(name, row) != row}
    log.drop({first_parts[name] for name in whole})
    skipped[_PARTS] = sum(1 + further_parts[name] for name in whole)
    return log, +skipped, header


def _cause_to_skip(run: float, submit: float, pods: Sequence[Shape]) -> str:
    if not 0 < run <= MAX_SECONDS:
        return "jobs with no run time"
    if not 0 <= submit <= MAX_SECONDS:
        return "jobs with no submit time"
    return "" if pods else f"jobs with no processors, or more than {MAX_GANG_SIZE:,} nodes' worth"


def _pods(processors: int, size: int, kept: Kept) -> tuple[Shape, ...]:
    """The fewest equal pods that fit a node of this size, if one is given."""
    count = math.ceil(processors / size) if size else 1
    if processors <= 0 or count > MAX_GANG_SIZE:
        return ()
    return kept.gang(Shape({"cpu": 1000 * processors // count, "pods": 1}), count)
