"""Microsoft's Philly trace of 2017, as the CSV extract in github.com/pkusys/ElasticFlow has it."""

from functools import cache

from caei.admission.model.jobs import Job, Shape
from caei.admission.model.topology import Node
from caei.kube.objects.gangs import MAX_GANG_SIZE
from caei.simulator.formats.tables import Table
from caei.simulator.workload import GPU, POD_SLOTS, Submission

COLUMNS = ("timestamp", "duration", "num_gpus", "cluster")


def is_philly(table: Table) -> bool:
    return "submit" not in table.columns and len(table.columns.keys() & COLUMNS) > 2


def philly_nodes() -> list[Node]:
    """The trace lists no nodes. These are about full in its busiest weeks."""
    return [Node(f"node-{n:02}", {GPU: 8, "pods": POD_SLOTS}) for n in range(80)]


def philly_jobs(table: Table, gpus_per_node: int) -> list[Submission]:
    """The jobs, named by row. One that is larger than a node is a gang of the fewest equal pods."""
    table.require(COLUMNS)

    @cache
    def pods(gpus: int) -> tuple[Shape, ...]:
        each = next((n for n in range(min(gpus, gpus_per_node), 1, -1) if gpus % n == 0), 1)
        return (Shape({GPU: each, "pods": 1}),) * (gpus // each)

    times = table.times("timestamp")
    first, submissions = min(times), []
    for arrival, (row, time) in enumerate(zip(table.rows, times, strict=True)):
        if not 1 <= (gpus := row.whole("num_gpus")) <= MAX_GANG_SIZE:
            raise row.error("num_gpus", f"a job has from 1 to {MAX_GANG_SIZE} GPUs")
        job = Job(
            f"job-{arrival + 1}", pods(gpus), row.keyword("cluster"), 0, time - first, arrival
        )
        submissions.append(Submission(job, row.seconds("duration")))
    return submissions
