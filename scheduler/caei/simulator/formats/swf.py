"""The Standard Workload Format of the Parallel Workloads Archive. Only processors are read."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from caei.admission.model.jobs import Shape
from caei.admission.model.topology import Node
from caei.errors import InputError
from caei.kube.objects.gangs import MAX_GANG_SIZE
from caei.simulator.formats.logs import Entry, workload_of
from caei.simulator.formats.tables import MAX_SECONDS
from caei.simulator.workload import Workload

_FIELDS = 18
_NUMBER = re.compile(r"-?[0-9]{1,15}(\.[0-9]*)?")
_PARTIAL_RUNS = (2, 3, 4)  # each such job also has a line for the whole of it


def is_swf(text: str) -> bool:
    _, fields = next(_records(text), (0, []))
    return len(fields) > 4 and all(map(_NUMBER.fullmatch, fields))


def swf_jobs(path: Path, text: str, nodes: Sequence[Node] | None) -> Workload:
    """Its tenants are its users. Without nodes, the machine is one node, as the format has it."""
    size = max((node.allocatable.get("cpu", 0) // 1000 for node in nodes or ()), default=0)
    entries, skipped = [], Counter[str]()
    for line, fields in _records(text):
        if len(fields) != _FIELDS or not all(map(_NUMBER.fullmatch, fields)):
            raise InputError(f"{path}: line {line}: expected {_FIELDS} numbers, or a ; comment")
        _, submit, wait, run, used, _, _, asked, _, _, status, user = map(float, fields[:12])
        pods = _pods(math.ceil(used if used > 0 else asked), size)
        causes = {
            "parts of a job that ran in stretches": status in _PARTIAL_RUNS,
            "jobs with no run time": not 0 < run <= MAX_SECONDS,
            "jobs with no submit time": not 0 <= submit <= MAX_SECONDS,
            f"jobs with no processors, or more than {MAX_GANG_SIZE:,} nodes' worth": not pods,
        }
        if cause := next((cause for cause, holds in causes.items() if holds), ""):
            skipped[cause] += 1
        else:
            tenant = f"user-{user:.0f}" if user >= 0 else "unknown"
            entries.append(Entry(fields[0], tenant, submit, submit + max(0, wait), run, pods))
    header = dict(re.findall(r"(?m)^;\s*max(procs|nodes):\s*([1-9][0-9]{0,8})\b", text.lower()))
    if nodes is None and header:
        count = int(header.get("procs") or header["nodes"])
        nodes = [Node("machine", {"cpu": 1000 * count, "pods": count})]
    return workload_of(path, entries, nodes, skipped)


def _records(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(re.finditer("(?m)^.*$", text), 1):
        if fields := line[0].partition(";")[0].split():
            yield number, fields


@cache
def _pods(processors: int, size: int) -> tuple[Shape, ...]:
    """The fewest equal pods that fit a node of this size, if one is given."""
    count = math.ceil(processors / size) if size else 1
    if processors <= 0 or count > MAX_GANG_SIZE:
        return ()
    return (Shape({"cpu": 1000 * processors // count, "pods": 1}),) * count
