"""The Alibaba GPU trace of 2023 (github.com/alibaba/clusterdata), as it is published.

A pod that shares a GPU takes a whole one, as it would under Kubernetes' device plugins.
"""

from caei.admission.model.constraints import Constraints, Requirement, Term
from caei.admission.model.jobs import Job, Shape
from caei.admission.model.topology import Node
from caei.simulator.formats.limits import AMOUNTS
from caei.simulator.formats.tables import Row, Table
from caei.simulator.workload import GPU, POD_SLOTS, Submission

_OF_NODES = ("sn", "cpu_milli", "memory_mib", "gpu")
_OF_JOBS = ("name", "cpu_milli", "memory_mib", "num_gpu", "creation_time", "deletion_time")
COLUMNS = (*_OF_NODES, *_OF_JOBS, "model", "gpu_spec", "scheduled_time")
_MODEL = "nvidia.com/gpu.product"


def is_trace(table: Table) -> bool:
    return "cpu_milli" in table.columns


def trace_nodes(table: Table) -> list[Node]:
    table.require(_OF_NODES)
    table.names("sn")
    return [
        Node(
            row.text("sn"),
            _amounts(row, "gpu") | {"pods": POD_SLOTS},
            {_MODEL: row.text("model", "")},
        )
        for row in table.rows(*_OF_NODES, "model")
    ]


def trace_jobs(table: Table) -> list[Submission]:
    table.require(_OF_JOBS)
    names = table.names("name")
    gangs = list(table.each(_pods, "cpu_milli", "memory_mib", "num_gpu", "gpu_spec"))
    rows = table.rows("creation_time", "scheduled_time", "deletion_time")
    submissions = []
    for arrival, (name, pods, row) in enumerate(zip(names, gangs, rows, strict=True)):
        created = row.quantity("creation_time")
        started = row.quantity("scheduled_time", row.text("creation_time"))
        job = Job(name, pods, created=float(created), arrival=arrival)
        submissions.append(
            Submission(job, max(0.0, float(row.quantity("deletion_time") - started)))
        )
    return submissions


def _pods(row: Row) -> tuple[Shape, ...]:
    kept = row.table.kept
    models = tuple(filter(None, kept.name(row.text("gpu_spec", "")).split("|")))
    kept.add(AMOUNTS, len(models))
    terms = (Term((Requirement(_MODEL, "In", models),)),) if models else None
    return kept.gang(Shape(_amounts(row, "num_gpu") | {"pods": 1}, Constraints(terms=terms)), 1)


def _amounts(row: Row, gpus: str) -> dict[str, int]:
    return {
        "cpu": int(row.quantity("cpu_milli")),
        "memory": int(row.quantity("memory_mib") * 2**20),
        GPU: int(row.quantity(gpus)),
    }
