"""Choosing the nodes on which an amount is kept for its owners."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from caei.admission.ledger import Ledger
from caei.admission.model.constraints import Constraints
from caei.admission.model.nodes import by_good
from caei.market.numeric.arrays import (
    Amounts,
    Bools,
    Floats,
    Indices,
    distinct,
    ordered_by,
    summable,
)
from caei.quantity import is_device

_FEW_CORES = 0.75  # of the mean for each device. The owner's pods may not fit on such a node.


class Nodes(NamedTuple):
    """The nodes' sizes, and what speaks against keeping room on each."""

    goods: tuple[str, ...]
    size: Amounts  # [good, node]
    is_tainted: Bools
    is_held: Bools
    demand: Floats  # by the firm jobs, of which those that have few nodes count the most

    @classmethod
    def of(cls, ledger: Ledger, firm: Indices) -> "Nodes":
        queue, node_set = ledger.queue, ledger.queue.node_set
        held = node_set.mask(node for hold in ledger.snapshot.memory.holds for node in hold.nodes)
        numbers = distinct(queue.constraints_of[queue.shape_of[queue.kind_of[firm]]])[0]
        eligible = (queue.eligible[number] for number in numbers.tolist())
        demand = sum((its / max(1, its.sum()) for its in eligible), np.zeros(len(held)))
        goods, is_tainted = tuple(node_set.total), ~node_set.eligible(Constraints())
        return cls(goods, node_set.allocatable(goods), is_tainted, held, demand)


def pieces(wanted: Counter[str], room: Amounts, lent: Amounts, nodes: Nodes) -> Amounts:
    """[good, node]: the wanted amounts on few nodes, each with the same part of its other goods."""
    goods, size, found = nodes.goods, nodes.size, np.zeros_like(room)
    amounts, cores = by_good([wanted], goods)[:, 0], room[np.array(goods) == "cpu"].sum(axis=0)
    devices = np.array([is_device(good) for good in goods])
    for good in ordered_by(~devices).tolist():
        spare, lack = room[good] - found[good], int(amounts[good]) - sum(found[good].tolist())
        if lack <= 0 or not spare.any():
            continue
        cores_each = cores / np.maximum(room[good], 1)
        lacks_cores = cores_each < _FEW_CORES * cores_each[spare > 0].mean()
        order = ordered_by(
            nodes.is_tainted | lacks_cores,  # 1. Room that the owner's pods can use.
            nodes.is_held,  # 2. Not where a job is gathering room.
            -np.minimum(spare, lack),  # 3. Room for large pods.
            -lent[good],  # 4. The least that idles.
            nodes.demand,  # 5. The least in others' way.
        )
        offered = summable(spare[order], len(order))
        taken = np.minimum(offered, (lack - offered.cumsum() + offered).clip(min=0))
        found[good, order] += taken.astype(np.int64)
        if devices[good]:
            beside = np.ceil(found[good] / np.maximum(size[good], 1) * size).astype(np.int64)
            found = np.maximum(found, np.minimum(beside, room) * ~devices[:, None])
    return found
