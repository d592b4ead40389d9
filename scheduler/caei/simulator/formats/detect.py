"""Telling the formats of nodes and jobs apart by what they hold."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path

from caei.admission.model.topology import Node
from caei.errors import InputError
from caei.files import TextFile, open_text
from caei.simulator.formats import alibaba, csv_files, gpu_traces, slurm, swf, tenants
from caei.simulator.formats.limits import JOBS_FILE, NODES_FILE, TENANTS_FILE, Size, check_rows
from caei.simulator.formats.table_files import open_table
from caei.simulator.formats.tables import Table
from caei.simulator.workload import Workload, skipped_note

_COLUMNS = (*slurm.COLUMNS, *csv_files.COLUMNS, *alibaba.COLUMNS, *gpu_traces.COLUMNS)
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"')


def read_workload(nodes_path: Path | None, jobs_path: Path) -> Workload:
    """The workload of a file of nodes and a file of jobs. Logs need no nodes."""
    nodes, notes = _read_nodes(nodes_path) if nodes_path else (None, [])
    with _open(jobs_path, JOBS_FILE) as file:
        if swf.is_swf(file):
            workload = swf.swf_jobs(file, nodes)
        else:
            slurm.check_form(file)
            mend = slurm.mended if slurm.is_unquoted(file) else None
            with open_table(file, _COLUMNS, JOBS_FILE.cells, mend) as table:
                workload = _with_jobs(nodes, table)
    return replace(workload, notes=[*notes, *workload.notes])


def with_tenants_of(path: Path, workload: Workload) -> Workload:
    """A workload with the weights, guarantees and limits of a file of tenants."""
    with (
        _open(path, TENANTS_FILE) as file,
        open_table(file, tenants.COLUMNS, TENANTS_FILE.cells) as table,
    ):
        return tenants.with_terms(table, workload)


def _read_nodes(path: Path) -> tuple[list[Node], list[str]]:
    with _open(path, NODES_FILE) as file, open_table(file, _COLUMNS, NODES_FILE.cells) as table:
        read = alibaba.trace_nodes if alibaba.is_trace(table) else csv_files.own_nodes
        return read(table), skipped_note(path, table.skipped)


def _with_jobs(nodes: Sequence[Node] | None, table: Table) -> Workload:
    path = table.path
    if slurm.is_sacct(table):
        return slurm.sacct_jobs(table, nodes)
    if trace := gpu_traces.trace_of(table):
        workload = gpu_traces.trace_jobs(trace, table, nodes)
    elif nodes is None:
        raise InputError(
            f"give --nodes too: {path} is not from `sacct -P`, in the Standard Workload Format, "
            "or the Philly or Venus trace"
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
        if _JSON.match("".join(islice(file.lines(), 3))):
            raise InputError(
                f"{path}: expected a table, and this is JSON; "
                "give the output of `kubectl get -o json` as --snapshot"
            )
        yield file
