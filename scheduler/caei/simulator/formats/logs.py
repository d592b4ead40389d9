"""What the logs of other schedulers have in common: jobs that ran, and no list of nodes."""

import math
from array import array
from collections import Counter
from collections.abc import Container, Iterator, Mapping, MutableSequence, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from caei.admission.model.jobs import Job, Shape
from caei.admission.model.topology import Node
from caei.errors import InputError
from caei.simulator.formats.pools import Runs, inferred_nodes
from caei.simulator.workload import Submission, Workload, run_time_of, skipped_note
from caei.text import counted


class Log(NamedTuple):
    """The jobs that ran, as columns. Equal jobs share one tuple of equal pods."""

    names: list[str]
    tenants: list[str]
    gangs: list[tuple[Shape, ...]]
    submits: "array[float]"
    waits: "array[float]"  # nan where the log does not say
    durations: "array[float]"
    limits: "array[float]"  # the declared run times; 0 for none
    users: list[str]  # empty unless a tenant has several

    @staticmethod
    def empty() -> "Log":
        return Log([], [], [], array("d"), array("d"), array("d"), array("d"), [])

    def drop(self, rows: Container[int]) -> None:
        """Take some rows out of every column."""
        columns: Sequence[MutableSequence[Any]] = self
        for column in columns if rows else ():
            kept = [value for row, value in enumerate(column) if row not in rows]
            column[:] = array("d", kept) if isinstance(column, array) else kept


def workload_of(
    path: Path,
    log: Log,
    nodes: Sequence[Node] | None,
    skipped: Counter[str],
    first_parts: Mapping[int, int] = {},
) -> Workload:
    """The jobs from the first one's submission on. Without nodes, on as many as the log shows.

    `first_parts` maps each row that is a further part of a job to the row of its first part.
    """
    notes, are_guessed = skipped_note(path, skipped), nodes is None
    if not log.names:
        raise InputError(" ".join([f"{path}: no job in it ran.", *notes]))
    if nodes is None:
        nodes, note = inferred_nodes(Runs.of(log.gangs, log.submits, log.waits, log.durations))
        notes.append(note)
    else:
        notes += _lacking_goods(path, log, nodes)
    uneven = {its for row, its in first_parts.items() if log.durations[row] != log.durations[its]}
    if uneven:
        notes.append(
            f"{path}: the parts of {counted(len(uneven), 'job')} ran for different times. Here "
            "each part runs as long as the longest, under `actual` too."
        )
    _join_parts(log, first_parts)
    _number_repeats(log.names)
    first, submissions = min(log.submits), []
    rows = zip(
        log.names, log.gangs, log.tenants, log.submits, log.durations, log.limits, strict=True
    )
    shared = lru_cache(4096)(float)  # most limits are one of a few
    for arrival, (name, pods, tenant, submit, duration, limit) in enumerate(rows):
        run_time = shared(run_time_of(limit, duration))
        user = log.users[arrival] if log.users else ""
        job = Job(name, pods, tenant, 0, submit - first, arrival, run_time=run_time, user=user)
        submissions.append(Submission(job, duration))
    waits = () if all(map(math.isnan, log.waits)) else log.waits
    workload = Workload(nodes, submissions, notes=notes, logged_waits=waits)
    if are_guessed:
        return replace(workload, guessed_from="starts" if waits else "submits")
    return workload


def _lacking_goods(path: Path, log: Log, nodes: Sequence[Node]) -> Iterator[str]:
    """A note on each good that some jobs want and no node has. If most jobs do, it is an error."""
    offered = {good for node in nodes for good, amount in node.allocatable.items() if amount}
    lacking = Counter[str]()
    for shape, count in Counter(pods[0] for pods in log.gangs).items():
        lacking.update(dict.fromkeys(shape.demand.keys() - offered, count))
    for good, count in sorted(lacking.items()):
        cause = f"{path}: the nodes have no resource {good!r}"
        if 2 * count > len(log.gangs):
            raise InputError(f"{cause}, which most jobs want; give --nodes a column for it")
        yield f"{cause}, so {counted(count, 'job')} can never start."


def _join_parts(log: Log, first_parts: Mapping[int, int]) -> None:
    """Make one gang of a job's parts, which runs for as long as the longest."""
    for row, first in first_parts.items():
        log.gangs[first] += log.gangs[row]
        log.durations[first] = max(log.durations[first], log.durations[row])
        limits = log.limits[first], log.limits[row]
        log.limits[first] = max(limits) if all(limits) else 0
    log.drop(first_parts)


def _number_repeats(names: list[str]) -> None:
    """A job that was requeued has a row for each run: 7, 7#2, 7#3."""
    seen: dict[str, int] = {}
    for position, name in enumerate(names):
        while names[position] in seen:
            seen[name] += 1
            names[position] = f"{name}#{seen[name]}"
        seen[names[position]] = 1
