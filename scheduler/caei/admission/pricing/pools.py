"""Contended sets of nodes that jobs select. Their resources are goods of their own."""

from dataclasses import dataclass

import numpy as np

from caei.admission.placement.capacity import FreeCapacity
from caei.market.numeric.arrays import Amounts, Bools, Floats, Indices, summable

MAX_POOLS = 4


@dataclass(frozen=True)
class Pool:
    """A set of nodes that jobs select, named after the selector."""

    name: str
    nodes: Bools
    rules: Bools  # which of the queue's constraints confine a pod to these nodes
    supply: Amounts  # [good]


def most_contended(capacity: FreeCapacity, jobs: Indices) -> list[Pool]:
    """The selected sets of nodes of which these jobs want the largest part of what is free."""
    queue = capacity.queue
    if not any(rule.selects for rule in queue.rules):
        return []
    wanted = _wanted_by_rule(capacity, jobs)
    sets: dict[bytes, list[int]] = {}
    for rule in np.flatnonzero(wanted.any(axis=1)).tolist():
        if queue.node_set.selection(queue.rules[rule]):
            sets.setdefault(queue.eligible[rule].tobytes(), []).append(rule)
    free = capacity.free.astype(float)
    ranked = sorted(
        (
            -(
                wanted[rules].sum(axis=0)
                / np.maximum(free.compress(queue.eligible[rules[0]], axis=1).sum(axis=1), 1)
            ).max(),
            min(queue.node_set.selection(queue.rules[rule]) for rule in rules),
            rules[0],
        )
        for rules in sets.values()
    )
    pools: dict[str, Pool] = {}
    for _, name, rule in ranked[:MAX_POOLS]:
        nodes = queue.eligible[rule]
        confined = np.array([queue.node_set.confines(each, nodes) for each in queue.rules])
        supply = summable(capacity.free[:, nodes], len(nodes)).sum(axis=1)
        pools.setdefault(name, Pool(name, nodes, confined, supply))
    return list(pools.values())


def _wanted_by_rule(capacity: FreeCapacity, jobs: Indices) -> Floats:
    queue = capacity.queue
    counts = np.bincount(queue.kind_of[jobs], minlength=len(queue.shape_of))
    pods = np.bincount(queue.all_pods, counts.repeat(queue.sizes), minlength=len(queue.rule_of))
    return np.transpose([np.bincount(queue.rule_of, row * pods) for row in queue.need])
