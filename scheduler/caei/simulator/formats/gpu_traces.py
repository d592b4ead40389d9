"""Traces that give each job's GPUs and team, and list no nodes."""

from collections.abc import Sequence
from typing import NamedTuple

from caei.admission.model.jobs import Job, Shape
from caei.admission.model.topology import Node
from caei.errors import InputError
from caei.kube.objects.gangs import MAX_GANG_SIZE
from caei.simulator.formats.limits import PODS
from caei.simulator.formats.tables import Row, Table
from caei.simulator.workload import GPU, POD_SLOTS, Submission, Workload


class Trace(NamedTuple):
    """A trace's name, its number of nodes with 8 GPUs, and the names of its columns."""

    name: str
    nodes: int
    submit: str
    gpus: str
    tenant: str
    job: str = ""

    @property
    def columns(self) -> tuple[str, ...]:
        return self.submit, "duration", self.gpus, self.tenant


_TRACES = (
    # As the extract in github.com/pkusys/ElasticFlow has it. 80 nodes are about full at its peak.
    Trace("Philly", 80, "timestamp", "num_gpus", "cluster"),
    # One of SenseTime's Helios traces, with the nodes that its teams owned.
    Trace("Venus", 135, "submit_time", "gpu_num", "vc", job="jobid"),
)
COLUMNS = tuple(column for each in _TRACES for column in each.columns)


def trace_of(table: Table) -> Trace | None:
    """The trace that has all but one of these columns. The one that it lacks is then an error."""
    found = (each for each in _TRACES if len(table.columns.keys() & each.columns) > 2)
    return None if "submit" in table.columns else next(found, None)


def trace_jobs(trace: Trace, table: Table, nodes: Sequence[Node] | None) -> Workload:
    """A job that is larger than a node is a gang of the fewest equal pods."""
    size = {GPU: 8, "pods": POD_SLOTS}
    nodes = nodes or [Node(f"node-{n:02}", size) for n in range(trace.nodes)]
    if not (largest := max(node.allocatable.get(GPU, 0) for node in nodes)):
        raise InputError(
            f"{table.path}: no node has {GPU}, which the {trace.name} trace's jobs want"
        )
    table.require(trace.columns)

    def pods_of(row: Row) -> tuple[Shape, ...]:
        if not 1 <= (gpus := row.whole(trace.gpus)) <= MAX_GANG_SIZE:
            raise row.error(trace.gpus, f"a job has from 1 to {MAX_GANG_SIZE} GPUs")
        each = next((n for n in range(min(gpus, largest), 1, -1) if gpus % n == 0), 1)
        return table.kept.gang(Shape({GPU: each, "pods": 1}), gpus // each)

    tenants, gangs = table.keywords(trace.tenant), list(table.each(pods_of, trace.gpus))
    PODS.check(sum(map(len, gangs)), table.path)
    names = table.names(trace.job) if trace.job in table.columns else None
    times, users = table.times(trace.submit), table.keywords("user", "")
    first, submissions = min(times), []
    rows = zip(gangs, tenants, users, times, table.seconds("duration"), strict=True)
    for arrival, (pods, tenant, user, time, duration) in enumerate(rows):
        name = names[arrival] if names else f"job-{arrival + 1}"
        job = Job(name, pods, tenant, 0, time - first, arrival, user=user)
        submissions.append(Submission(job, duration))
    return Workload(nodes, submissions)
