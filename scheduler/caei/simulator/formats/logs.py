"""What the logs of other schedulers have in common: jobs that ran, and no list of nodes."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from caei.admission.model.jobs import Job, Shape, total_demand
from caei.admission.model.topology import Node
from caei.errors import InputError
from caei.quantity import format_amount
from caei.simulator.workload import MAX_NODES, Submission, Workload, skipped_note


class Entry(NamedTuple):
    """A job that ran."""

    name: str
    tenant: str
    submit: float
    start: float
    duration: float
    pods: tuple[Shape, ...]


def workload_of(
    path: Path, entries: Sequence[Entry], nodes: Sequence[Node] | None, skipped: Counter[str]
) -> Workload:
    """The jobs from the first one's submission on. Without nodes, on as many as the log shows."""
    notes = skipped_note(path, skipped)
    if not entries:
        raise InputError(" ".join([f"{path}: no job in it ran.", *notes]))
    wanted = {good for shape in {each.pods[0] for each in entries} for good in shape.demand}
    if nodes is None:
        nodes = _inferred(entries)
        sizes = (format_amount(g, n) for g, n in nodes[0].allocatable.items() if g != "pods")
        notes.append(
            f"Nodes: {len(nodes):,}, each with {', '.join(sizes)}. That is the largest request on "
            "one node, and the log's busiest moment. Give --nodes for the real ones."
        )
    elif lacking := wanted - {g for node in nodes for g, n in node.allocatable.items() if n}:
        raise InputError(f"{path}: the nodes have no resource {min(lacking)!r}, which jobs want")
    first, seen, submissions = min(each.submit for each in entries), Counter[str](), []
    for arrival, each in enumerate(entries):
        seen[each.name] += 1  # a job that was requeued has a row for each run
        key = each.name + f"#{seen[each.name]}" * (seen[each.name] > 1)
        job = Job(key, each.pods, each.tenant, 0, each.submit - first, arrival)
        submissions.append(Submission(job, each.duration))
    return Workload(nodes, submissions, notes=notes)


def _inferred(entries: Sequence[Entry]) -> list[Node]:
    size, used, peak = Counter[str](), Counter[str](), Counter[str]()
    changes = [(each.start, +1, n) for n, each in enumerate(entries)]
    changes += [(each.start + each.duration, -1, n) for n, each in enumerate(entries)]
    for _, sign, number in sorted(changes):
        size |= Counter(entries[number].pods[0].demand)
        used.update({g: sign * n for g, n in total_demand(entries[number].pods).items()})
        peak |= used
    size["pods"] = peak["pods"]
    count = max(math.ceil(peak[good] / size[good]) for good in size)
    count = min(MAX_NODES, max(count, *(len(each.pods) for each in entries)))
    return [Node(f"node-{n + 1}", dict(size)) for n in range(count)]
