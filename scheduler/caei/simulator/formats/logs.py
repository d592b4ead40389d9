"""What the logs of other schedulers have in common: jobs that ran, and no list of nodes."""

import math
from array import array
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np

from caei.admission.model.jobs import Job, Shape
from caei.admission.model.topology import Node
from caei.errors import InputError
from caei.quantity import format_amount
from caei.simulator.workload import MAX_NODES, Submission, Workload, run_time_of, skipped_note


class Log(NamedTuple):
    """The jobs that ran, as columns. Equal jobs share one tuple of equal pods."""

    names: list[str]
    tenants: list[str]
    gangs: list[tuple[Shape, ...]]
    submits: "array[float]"
    starts: "array[float]"
    durations: "array[float]"
    limits: "array[float]"  # the declared run times; 0 for none
    users: Sequence[str] = ()  # where a tenant has several


def workload_of(
    path: Path, log: Log, nodes: Sequence[Node] | None, skipped: Counter[str]
) -> Workload:
    """The jobs from the first one's submission on. Without nodes, on as many as the log shows."""
    notes = skipped_note(path, skipped)
    if not log.names:
        raise InputError(" ".join([f"{path}: no job in it ran.", *notes]))
    wanted = {good for shape in {pods[0] for pods in log.gangs} for good in shape.demand}
    if nodes is None:
        nodes = _inferred(log)
        sizes = (format_amount(g, n) for g, n in nodes[0].allocatable.items() if g != "pods")
        notes.append(
            f"Nodes: {len(nodes):,}, each with {', '.join(sizes)}. That is the largest request on "
            "one node, and the log's busiest moment. Give --nodes for the real ones."
        )
    elif lacking := wanted - {g for node in nodes for g, n in node.allocatable.items() if n}:
        raise InputError(f"{path}: the nodes have no resource {min(lacking)!r}, which jobs want")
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
    return Workload(nodes, submissions, notes=notes)


def _number_repeats(names: list[str]) -> None:
    """A job that was requeued has a row for each run: 7, 7#2, 7#3."""
    seen: dict[str, int] = {}
    for position, name in enumerate(names):
        seen[name] = count = seen.get(name, 0) + 1
        if count > 1:
            names[position] = f"{name}#{count}"


def _inferred(log: Log) -> list[Node]:
    gangs = list({id(pods): pods for pods in log.gangs}.values())
    numbers = {id(pods): number for number, pods in enumerate(gangs)}
    of_jobs = np.fromiter((numbers[id(pods)] for pods in log.gangs), np.int32)
    # Each end and start in order, as a gang's number. A start's is higher by the count of gangs.
    times = np.concatenate([np.add(log.starts, log.durations), log.starts])
    changes = np.concatenate([of_jobs, of_jobs + len(gangs)])[times.argsort(kind="stable")]
    size = Counter[str]()
    for number in dict.fromkeys((changes % len(gangs)).data):
        size |= Counter(gangs[number][0].demand)
    peak = {}
    for good in size:
        totals = [len(pods) * pods[0].demand.get(good, 0) for pods in gangs]
        steps = [-total for total in totals] + totals
        peak[good] = max(1, max(accumulate(map(steps.__getitem__, changes.data))))
    size["pods"] = peak["pods"]
    count = max(math.ceil(peak[good] / size[good]) for good in size)
    count = min(MAX_NODES, max(count, *map(len, gangs)))
    return [Node(f"node-{n + 1}", dict(size)) for n in range(count)]
