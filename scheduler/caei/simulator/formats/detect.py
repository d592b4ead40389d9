"""Telling the formats of nodes and jobs apart by what they hold."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from caei.admission.model.topology import Node
from caei.errors import InputError
from caei.files import TextFile, open_text
from caei.simulator.formats import alibaba, csv_files, philly, slurm, swf
from caei.simulator.formats.limits import JOBS_FILE, NODES_FILE, Size, check_rows
from caei.simulator.formats.table_files import open_table
from caei.simulator.formats.tables import Table
from caei.simulator.workload import GPU, Workload, skipped_note

_COLUMNS = (*slurm.COLUMNS, *csv_files.COLUMNS, *alibaba.COLUMNS, *philly.COLUMNS)


def read_workload(nodes_path: Path | None, jobs_path: Path) -> Workload:
    """The workload of a file of nodes and a file of jobs. Logs need no nodes."""
    nodes, notes = _read_nodes(nodes_path) if nodes_path else (None, [])
    with _open(jobs_path, JOBS_FILE) as file:
        if swf.is_swf(file):
            workload = swf.swf_jobs(file, nodes)
        else:
            has_quotes = not slurm.is_unquoted(file)
            with open_table(file, _COLUMNS, JOBS_FILE.cells, has_quotes) as table:
                workload = _with_jobs(nodes, table)
    return replace(workload, notes=[*notes, *workload.notes])


def _read_nodes(path: Path) -> tuple[list[Node], list[str]]:
    with _open(path, NODES_FILE) as file, open_table(file, _COLUMNS, NODES_FILE.cells) as table:
        read = alibaba.trace_nodes if alibaba.is_trace(table) else csv_files.own_nodes
        return read(table), skipped_note(path, table.skipped)


def _with_jobs(nodes: Sequence[Node] | None, table: Table) -> Workload:
    path = table.path
    if slurm.is_sacct(table):
        return slurm.sacct_jobs(table, nodes)
    if philly.is_philly(table):
        nodes = nodes or philly.philly_nodes()
        if not (largest := max(node.allocatable.get(GPU, 0) for node in nodes)):
            raise InputError(f"{path}: no node has {GPU}, which the Philly trace's jobs want")
        workload = Workload(nodes, philly.philly_jobs(table, largest))
    elif nodes is None:
        raise InputError(
            f"give --nodes too: {path} is not from `sacct -P`, in the Standard Workload Format, "
            "or the Philly trace"
        )
    elif alibaba.is_trace(table):
        workload = Workload(nodes, alibaba.trace_jobs(table))
    else:
        workload = csv_files.own_jobs(table, nodes)
    return replace(workload, notes=[*skipped_note(path, table.skipped), *workload.notes])


@contextmanager
def _open(path: Path, size: Size) -> Iterator[TextFile]:
    with open_text(path, size.max_bytes, legacy_encoding="cp1252") as file:
        check_rows(file, size.rows)
        yield file
