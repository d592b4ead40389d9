"""A workload from two CSV files: our own, the Alibaba trace's or the Philly trace's."""

import math
from pathlib import Path

from caei.admission.model.gang_topology import GangTopology
from caei.admission.model.jobs import Job, Shape
from caei.admission.model.topology import Node
from caei.errors import InputError
from caei.files import suggestion
from caei.kube.objects.gangs import MAX_GANG_SIZE
from caei.quantity import to_units
from caei.simulator.formats.alibaba import is_trace, trace_jobs, trace_nodes
from caei.simulator.formats.philly import is_philly, philly_jobs, philly_nodes
from caei.simulator.formats.tables import Row, Table, read_table
from caei.simulator.workload import GPU, POD_SLOTS, Submission, Workload

_TOPOLOGIES = ("required-topology", "preferred-topology")
_JOB_COLUMNS = (
    "name",
    "submit",
    "duration",
    "tenant",
    "pods",
    "priority",
    "checkpoint",
    *_TOPOLOGIES,
)
_LABEL = "label:"


def read_tables(nodes_path: Path | None, jobs_path: Path) -> Workload:
    """The workload of a file of nodes and a file of jobs. The Philly trace needs no nodes."""
    node_table, job_table = nodes_path and read_table(nodes_path), read_table(jobs_path)
    if node_table:
        nodes = trace_nodes(node_table) if is_trace(node_table) else _nodes(node_table)
    elif is_philly(job_table):
        nodes = philly_nodes()
    else:
        raise InputError("give --nodes with --jobs, unless the jobs are the Philly trace")
    if is_philly(job_table):
        if not (largest := max(node.allocatable.get(GPU, 0) for node in nodes)):
            raise InputError(f"{nodes_path}: no node has {GPU}, which the Philly trace's jobs want")
        return Workload(nodes, philly_jobs(job_table, largest))
    if is_trace(job_table):
        return Workload(nodes, trace_jobs(job_table))
    return Workload(nodes, _jobs(job_table, nodes))


def _nodes(table: Table) -> list[Node]:
    table.require(["name"])
    table.require_unique("name")
    labels = [column for column in table.columns if column.startswith(_LABEL)]
    goods = [column for column in table.columns if column not in ("name", *labels)]
    return [
        Node(
            row.text("name"),
            _amounts(row, [*goods, "pods"], {"pods": str(POD_SLOTS)}),
            {key.removeprefix(_LABEL).strip(): v for key in labels if (v := row.text(key, ""))},
        )
        for row in table.rows
    ]


def _jobs(table: Table, nodes: list[Node]) -> list[Submission]:
    offered, labels = set(nodes[0].allocatable), {key for node in nodes for key in node.labels}
    table.require(_JOB_COLUMNS[:3])
    table.require_unique("name")
    goods = [column for column in table.columns if column not in _JOB_COLUMNS]
    for good in goods:
        # A device that no node has is a job that never fits; a plain word is more likely a slip.
        if good not in offered and "/" not in good:
            hint = suggestion(good, [*offered, *_JOB_COLUMNS])
            raise InputError(f"{table.path}: the nodes have no resource {good!r}{hint}")
    shapes: dict[Shape, Shape] = {}
    submissions = []
    for arrival, row in enumerate(table.rows):
        shape = Shape(_amounts(row, goods, {}) | {"pods": 1})
        size, priority = row.whole("pods", "1"), row.whole("priority", "0")
        if not 1 <= size <= MAX_GANG_SIZE:
            raise row.error("pods", f"a job has from 1 to {MAX_GANG_SIZE} pods")
        if abs(priority) >= 2**31:
            raise row.error("priority", "does not fit in 32 bits")
        for column in _TOPOLOGIES:
            if key := row.text(column, "").lower():  # as the column names are
                if key not in labels:
                    hint = suggestion(key, labels) or f"; give the nodes a column {_LABEL}{key}"
                    raise row.error(column, f"no node has the label {key!r}{hint}")
                shape = GangTopology(key, column == _TOPOLOGIES[0]).applied_to(
                    shape, row.text("name")
                )
        pods = (shapes.setdefault(shape, shape),) * size
        tenant, submit = row.text("tenant", "default"), row.seconds("submit")
        job = Job(row.text("name"), pods, tenant, priority, submit, arrival)
        interval = row.seconds("checkpoint") if row.text("checkpoint", "") else 0
        submissions.append(Submission(job, row.seconds("duration"), interval or math.inf))
    return submissions


def _amounts(row: Row, goods: list[str], defaults: dict[str, str]) -> dict[str, int]:
    return {good: to_units(good, row.quantity(good, defaults.get(good, "0"))) for good in goods}
