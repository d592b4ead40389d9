"""Contended sets of nodes that jobs select. Their resources are goods of their own."""

from dataclasses import dataclass

import numpy as np

from caei.admission.placement.capacity import FreeCapacity
from caei.market.numeric.arrays import Amounts, Bools, Floats, Indices

MAX_POOLS = 4


@dataclass(frozen=True)
class Pool:
    """A set of nodes that jobs select, named after the selector."""

    name: str
    nodes: Bools
    confined: Bools  # which of the queue's constraints confine a pod to these nodes
    supply: Amounts  # [good]


def most_contended(capacity: FreeCapacity, jobs: Indices) -> list[Pool]:
    """The pools that these jobs want most, relative to what is free in each; a few at most."""
    queue = capacity.queue
    if not any(each.selects for each in queue.constraints):
        return []
    wanted = _wanted_by_constraints(capacity, jobs)
    sets: dict[bytes, list[int]] = {}
    for number in np.flatnonzero(wanted.any(axis=1)).tolist():
        if queue.node_set.selection(queue.constraints[number]):
            sets.setdefault(queue.eligible[number].tobytes(), []).append(number)
    free = capacity.free.astype(float)
    ranked = sorted(
        (
            -(
                wanted[numbers].sum(axis=0)
                / np.maximum(free.compress(queue.eligible[numbers[0]], axis=1).sum(axis=1), 1)
            ).max(),
            min(queue.node_set.selection(queue.constraints[number]) for number in numbers),
            numbers[0],
        )
        for numbers in sets.values()
    )
    pools: dict[str, Pool] = {}
    for _, name, number in ranked[:MAX_POOLS]:
        nodes = queue.eligible[number]
        confined = np.array([queue.node_set.confines(each, nodes) for each in queue.constraints])
        pools.setdefault(name, Pool(name, nodes, confined, capacity.total(nodes)))
    return list(pools.values())


def _wanted_by_constraints(capacity: FreeCapacity, jobs: Indices) -> Floats:
    queue = capacity.queue
    counts = np.bincount(queue.kind_of[jobs], minlength=len(queue.shape_of))
    pods = np.bincount(
        queue.all_pods, counts.repeat(queue.pod_counts), minlength=len(queue.constraints_of)
    )
    return np.transpose([np.bincount(queue.constraints_of, row * pods) for row in queue.need])
