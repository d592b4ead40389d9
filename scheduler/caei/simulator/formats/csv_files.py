"""Our own tables of nodes and of jobs."""

import math
from collections.abc import Collection, Sequence
from functools import lru_cache

from caei.admission.model.gang_topology import MAX_SLICES, Bond
from caei.admission.model.jobs import Job, Shape
from caei.admission.model.topology import Node
from caei.errors import InputError
from caei.files import suggestion
from caei.kube.objects.gangs import MAX_GANG_SIZE
from caei.quantity import format_units, is_bytes, to_units
from caei.simulator.formats.cells import is_amount
from caei.simulator.formats.limits import PODS
from caei.simulator.formats.pools import MODEL, PARTITION
from caei.simulator.formats.tables import Row, Table
from caei.simulator.workload import GPU, MAX_NODES, POD_SLOTS, Submission, Workload, run_time_of

_REQUIRED, _PREFERRED = "required-topology", "preferred-topology"
_SLICE_LEVEL, _SLICE_SIZE = "slice-required-topology", "slice-size"
_TOPOLOGIES = (_REQUIRED, _PREFERRED, _SLICE_LEVEL, _SLICE_SIZE)
_OPTIONAL = ("tenant", "user", "pods", "priority", "checkpoint", "run-time", *_TOPOLOGIES)
_OF_JOBS = ("name", "submit", "duration", *_OPTIONAL)
_RESOURCES = ("cpu", "memory", "pods", GPU)
_ALIASES = {
    alias: name
    for name, aliases in {
        "name": "node job node_name job_name hostname id",
        "submit": "submitted submit_time arrival",
        "duration": "elapsed run-time",  # alone, `run-time` is a released name for the duration
        "run-time": "timelimit",
        "tenant": "team account namespace user",  # so is `user` for the tenant
        "cpu": "cpus cores vcpus",
        "memory": "mem ram",
    }.items()
    for alias in aliases.split()
}
_GPUS = ("gpu", "gpus")
_REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks", "id", "index", "#", "row")
COLUMNS = (*_OF_JOBS, *_RESOURCES, *_ALIASES, *_GPUS, "count")
_LABEL = "label:"
_LEAST_BYTES = 2**20  # less is a number that lacks its unit


def own_nodes(table: Table) -> list[Node]:
    """A row stands for `count` nodes. A column of text is a label; one of amounts, a resource."""
    table.rename(_ALIASES | dict.fromkeys(_GPUS, GPU))
    table.require(["name"])
    table.names("name")
    others = [column for column in table.columns if column not in ("name", "count")]
    goods = [column for column in others if _is_resource(table, column)]
    nodes: dict[str, Node] = {}
    for row in table.rows("name", "count", "pods", *others):
        count, name = row.whole("count", "1"), row.text("name")
        if not 0 <= count <= MAX_NODES - len(nodes):
            raise row.error("count", f"there can be from 0 to {MAX_NODES:,} nodes in all")
        amounts = _amounts(row, goods) | {"pods": row.whole("pods", str(POD_SLOTS))}
        labels = {c.removeprefix(_LABEL).strip(): row.keyword(c, "") for c in others}
        labels = {key: text for key, text in labels.items() if text and key not in _RESOURCES}
        for each in [name] if count == 1 else (f"{name}-{n + 1}" for n in range(count)):
            if each in nodes:
                raise row.error("name", f"{each!r} appears twice")
            nodes[each] = Node(each, amounts, labels)
    if not nodes:
        raise InputError(f"{table.path}: every count is 0")
    return list(nodes.values())


def own_jobs(table: Table, nodes: Sequence[Node]) -> Workload:
    """The jobs, with a note of the columns that say nothing to the simulator."""
    largest = {good: max(node.allocatable[good] for node in nodes) for good in nodes[0].allocatable}
    gpu = min((g for g in largest if g.endswith("/gpu")), key=lambda g: g != GPU, default=GPU)
    table.rename(_ALIASES | dict.fromkeys(_GPUS, gpu))
    table.require(_OF_JOBS[:3])
    others = [column for column in table.columns if column not in _OF_JOBS]
    goods = [column for column in others if column in largest and column not in _REMARKS]
    ignored = [column for column in others if column not in goods]
    for column in ignored:
        _check_unknown(table, column, largest)
    labels = {key for node in nodes for key in node.labels}
    tenants = table.keywords("tenant", "default")
    # A required topology is a rule about the job's own pods, so its shape has the job's name.
    is_named = _REQUIRED in table.columns or _SLICE_LEVEL in table.columns
    of_pods = [*goods, "pods", *_TOPOLOGIES, *["name"] * is_named]
    gangs = list(table.each(lambda row: _pods(row, goods, largest, labels), *of_pods))
    PODS.check(sum(map(len, gangs)), table.path)
    rows = zip(
        table.names("name"),
        gangs,
        tenants,
        table.keywords("user", ""),
        table.each(_priority, "priority"),
        table.times("submit"),
        table.seconds("duration"),
        table.seconds("checkpoint", "0"),
        table.seconds("run-time", "0"),
        strict=True,
    )
    submissions = []
    shared = lru_cache(4096)(float)  # most limits are one of a few
    for arrival, row in enumerate(rows):
        name, pods, tenant, user, priority, submit, duration, interval, limit = row
        run_time = shared(run_time_of(limit, duration))
        job = Job(name, pods, tenant, priority, submit, arrival, run_time=run_time, user=user)
        submissions.append(Submission(job, duration, interval or math.inf))
    note = f"{table.path}: columns ignored: {', '.join(ignored)}."
    return Workload(nodes, submissions, notes=[note] * bool(ignored))


def _pods(
    row: Row, goods: list[str], largest: dict[str, int], labels: Collection[str]
) -> tuple[Shape, ...]:
    shape = Shape(_amounts(row, goods) | {"pods": 1})
    _check_units(row, shape, largest)
    if not 1 <= (size := row.whole("pods", "1")) <= MAX_GANG_SIZE:
        raise row.error("pods", f"a job has from 1 to {MAX_GANG_SIZE} pods")
    shape = _with_topology(row, shape, labels)
    if row.text(_SLICE_LEVEL, "") or row.text(_SLICE_SIZE, ""):
        return _in_slices(row, shape, size, labels)
    return row.table.kept.gang(shape, size)


def _priority(row: Row) -> int:
    if abs(priority := row.whole("priority", "0")) >= 2**31:
        raise row.error("priority", "does not fit in 32 bits")
    return priority


def _is_resource(table: Table, column: str) -> bool:
    if column in _RESOURCES or is_bytes(column):
        return True
    if column.startswith(_LABEL) or column in (*_REMARKS, PARTITION, MODEL):
        return False
    if "/" in column and any(map(is_amount, table.texts(column))):
        return True
    return all(map(is_amount, table.texts(column)))


def _check_unknown(table: Table, column: str, offered: Collection[str]) -> None:
    """Refuse a column that would change the result, were it understood."""
    if column in (*_REMARKS, *_ALIASES) or all(text == "0" for text in table.texts(column)):
        return
    hint = suggestion(column, {*offered, *_OF_JOBS} - table.columns.keys(), cutoff=0.75)
    if _is_resource(table, column):
        hint = hint or "; remove the column, or give the nodes one"
        raise InputError(f"{table.path}: the nodes have no resource {column!r}{hint}")
    if hint:
        raise InputError(f"{table.path}: the column {column!r} is not known{hint}")


def _check_units(row: Row, shape: Shape, largest: dict[str, int]) -> None:
    for good in filter(is_bytes, shape.demand):
        wanted, most = shape.demand[good], largest[good]
        if most and (wanted < _LEAST_BYTES <= most // 64 or most < _LEAST_BYTES <= wanted):
            raise row.error(
                good,
                f"{row.text(good)!r} is {_size(wanted)}, and the largest node has {_size(most)}; "
                "give both a unit, as in 32Gi",
            )


def _size(amount: int) -> str:
    return f"{amount} bytes" if amount < _LEAST_BYTES else format_units("memory", amount)


def _with_topology(row: Row, shape: Shape, labels: Collection[str]) -> Shape:
    if label := _label(row, _REQUIRED, labels):
        shape = Bond(label, True).applied_to(shape, row.table.kept.name(row.text("name")))
    if label := _label(row, _PREFERRED, labels):
        shape = Bond(label, False).applied_to(shape, "")
    return shape


def _in_slices(row: Row, shape: Shape, pods: int, labels: Collection[str]) -> tuple[Shape, ...]:
    if not (label := _label(row, _SLICE_LEVEL, labels)):
        raise row.error(_SLICE_SIZE, f"needs a {_SLICE_LEVEL} too")
    if (size := row.whole(_SLICE_SIZE, "0")) < 1:
        raise row.error(_SLICE_LEVEL, f"needs a {_SLICE_SIZE} of 1 or more")
    if pods > size * MAX_SLICES:
        raise row.error(_SLICE_SIZE, f"a job has at most {MAX_SLICES} slices")
    kept, found = row.table.kept, list[Shape]()
    for first in range(0, pods, size):
        bond = Bond(label, True, str(first), is_slice=True)
        its = bond.applied_to(shape, kept.name(row.text("name")))
        found += kept.gang(its, min(size, pods - first))
    return tuple(found)


def _label(row: Row, column: str, labels: Collection[str]) -> str:
    label = row.text(column, "").lower()  # as the column names are
    if label and label not in labels:
        hint = suggestion(label, labels) or f"; give the nodes a column {label}"
        raise row.error(column, f"no node has the label {label!r}{hint}")
    return label


def _amounts(row: Row, goods: list[str]) -> dict[str, int]:
    return {good: to_units(good, row.quantity(good, "0")) for good in goods}
