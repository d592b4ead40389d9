"""Microsoft's Philly trace of 2017, as the CSV extract in github.com/pkusys/ElasticFlow has it."""

from caei.admission.model.jobs import Job, Shape
from caei.admission.model.topology import Node
from caei.kube.objects.gangs import MAX_GANG_SIZE
from caei.simulator.formats.limits import PODS
from caei.simulator.formats.tables import Row, Table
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

    def pods_of(row: Row) -> tuple[Shape, ...]:
        if not 1 <= (gpus := row.whole("num_gpus")) <= MAX_GANG_SIZE:
            raise row.error("num_gpus", f"a job has from 1 to {MAX_GANG_SIZE} GPUs")
        each = next((n for n in range(min(gpus, gpus_per_node), 1, -1) if gpus % n == 0), 1)
        return table.kept.gang(Shape({GPU: each, "pods": 1}), gpus // each)

    tenants, gangs = table.keywords("cluster"), list(table.each(pods_of, "num_gpus"))
    PODS.check(sum(map(len, gangs)), table.path)
    times = table.times("timestamp")
    first, submissions = min(times), []
    rows = zip(gangs, tenants, times, table.seconds("duration"), strict=True)
    for arrival, (pods, tenant, time, duration) in enumerate(rows):
        job = Job(f"job-{arrival + 1}", pods, tenant, 0, time - first, arrival)
        submissions.append(Submission(job, duration))
    return submissions
