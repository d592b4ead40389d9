"""Telling the formats of nodes and jobs apart by what they hold."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from caei.admission.model.topology import Node
from caei.errors import InputError
from caei.files import read_text
from caei.simulator.formats import alibaba, csv_files, philly, slurm, swf
from caei.simulator.formats.tables import MAX_BYTES, parse_table
from caei.simulator.workload import GPU, Workload, skipped_note

_COLUMNS = (*slurm.COLUMNS, *csv_files.COLUMNS, *alibaba.COLUMNS, *philly.COLUMNS)


def read_workload(nodes_path: Path | None, jobs_path: Path) -> Workload:
    """The workload of a file of nodes and a file of jobs. Logs need no nodes."""
    if nodes_path is None:
        return _with_jobs(None, jobs_path)
    table = parse_table(nodes_path, _text_of(nodes_path), _COLUMNS)
    nodes = alibaba.trace_nodes(table) if alibaba.is_trace(table) else csv_files.own_nodes(table)
    workload = _with_jobs(nodes, jobs_path)
    return replace(workload, notes=[*skipped_note(nodes_path, table.skipped), *workload.notes])


def _with_jobs(nodes: Sequence[Node] | None, path: Path) -> Workload:
    if swf.is_swf(text := _text_of(path)):
        return swf.swf_jobs(path, text, nodes)
    table = parse_table(path, text, _COLUMNS, has_quotes=not slurm.is_unquoted(text))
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


def _text_of(path: Path) -> str:
    return read_text(path, MAX_BYTES, legacy_encoding="cp1252")
