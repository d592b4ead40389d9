"""Workloads from files: our own CSVs, the Alibaba trace, and a dump of a real cluster."""

import math
import re
from fractions import Fraction
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from caei.admission.fleet import Node
from caei.admission.model import Job, Shape
from caei.documents import parse_documents
from caei.errors import InputError
from caei.files import read_text, suggestion
from caei.kube import names, wire
from caei.kube.gangs import MAX_GANG_SIZE
from caei.kube.ledger import Ledger
from caei.kube.records import Drivers
from caei.quantity import to_units
from caei.simulator.alibaba import is_trace, trace_jobs, trace_nodes
from caei.simulator.tables import Row, Table, read_table
from caei.simulator.workload import POD_SLOTS, Submission, Workload

_JOB_COLUMNS = ("name", "submit", "duration", "tenant", "pods", "priority")
_MAX_SECONDS = 10**11
_MAX_DUMP_BYTES = 2**31


def read_tables(nodes_path: Path, jobs_path: Path) -> Workload:
    node_table, job_table = read_table(nodes_path), read_table(jobs_path)
    nodes = trace_nodes(node_table) if is_trace(node_table) else _nodes(node_table)
    if is_trace(job_table):
        return Workload(nodes, trace_jobs(job_table))
    return Workload(nodes, _jobs(job_table, set(nodes[0].allocatable)))


def _nodes(table: Table) -> list[Node]:
    table.require(["name"])
    table.require_unique("name")
    goods = [column for column in table.columns if column != "name"]
    slots = {"pods": str(POD_SLOTS)}
    return [Node(row.text("name"), _amounts(row, [*goods, "pods"], slots)) for row in table.rows]


def _jobs(table: Table, offered: set[str]) -> list[Submission]:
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
        pods = (shapes.setdefault(shape, shape),) * size
        tenant, submit = row.text("tenant", "default"), _seconds(row, "submit")
        job = Job(row.text("name"), pods, tenant, priority, submit, arrival)
        submissions.append(Submission(job, _seconds(row, "duration")))
    return submissions


def _amounts(row: Row, goods: list[str], defaults: dict[str, str]) -> dict[str, int]:
    return {good: to_units(good, row.quantity(good, defaults.get(good, "0"))) for good in goods}


def _seconds(row: Row, column: str) -> float:
    seconds: Fraction = row.quantity(column)
    if row.text(column)[-1].isalpha() or seconds > _MAX_SECONDS:  # 5m would be 5 milliseconds
        raise row.error(column, f"{row.text(column)!r} is not a plain number of seconds")
    return float(seconds)


def read_dump(path: Path, drivers: Drivers) -> Workload:
    """Running pods stay for ever, and every pod that awaits a node is a job, gated or not."""
    ledger = Ledger(drivers=drivers)
    kinds = set()
    for number, item in enumerate(_items(path)):
        kinds.add(str(kind := item.get("kind")))
        if not re.fullmatch("[A-Z][A-Za-z0-9]*", str(kind)) or kind is None:
            raise InputError(f"{path}: items[{number}]: {kind!r} is not a kind such as Pod or Node")
        try:
            if kind == "Node":
                ledger.nodes.put(msgspec.convert(item, wire.Node))
            elif kind == "Namespace":
                ledger.namespaces.put(msgspec.convert(item, wire.Object))
            elif kind == "Pod":
                pod = _as_if_managed(msgspec.convert(item, wire.Pod))
                ledger.pods.put(pod)
                ledger.finished_gang_pods("dump").put(pod)
        except msgspec.ValidationError as error:
            raise InputError(f"{path}: items[{number}]: {error}") from error
    if "Node" not in kinds:
        raise InputError(f"{path}: no nodes; make it with `kubectl get nodes,pods -A -o json`")
    snapshot = ledger.view().snapshot
    if not snapshot.jobs:
        raise InputError(f"{path}: no job is waiting, so there is nothing to decide")
    ordered = sorted(snapshot.jobs, key=lambda job: (job.created, job.arrival, job.key))
    jobs = [replace(job, created=0, arrival=n) for n, job in enumerate(ordered)]
    submissions = [Submission(job, math.inf) for job in jobs]
    return Workload(
        snapshot.fleet.nodes, submissions, snapshot.used, snapshot.running, snapshot.weights
    )


def _items(path: Path) -> list[dict[str, Any]]:
    items = []
    for document in parse_documents(read_text(path, _MAX_DUMP_BYTES), path):
        found = document.get("items", [document]) if isinstance(document, dict) else None
        if not isinstance(found, list) or not all(isinstance(each, dict) for each in found):
            raise InputError(f"{path}: expected the output of `kubectl get nodes,pods -A -o json`")
        items += found
    return items


def _as_if_managed(pod: wire.Pod) -> wire.Pod:
    meta, spec, gate = pod.metadata, pod.spec, wire.Named(names.GATE)
    meta = replace(meta, uid=f"{meta.namespace or 'default'}/{meta.name}")
    is_placed = spec.node_name or names.NODE in meta.annotations
    if not is_placed and gate not in spec.scheduling_gates:
        spec = replace(spec, scheduling_gates=(*spec.scheduling_gates, gate))
    if spec.node_name and meta.owner.kind not in names.SERVICE_OWNERS:  # batch: its tenant pays
        meta = replace(meta, annotations={names.NODE: spec.node_name, **meta.annotations})
    return replace(pod, metadata=meta, spec=spec)
