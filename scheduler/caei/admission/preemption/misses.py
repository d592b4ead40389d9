"""Why a search for victims found none."""

import numpy as np

from caei.admission.model.jobs import Job
from caei.admission.model.nodes import MAX_AMOUNT
from caei.admission.model.waits import Miss
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.packing import slots_in
from caei.admission.preemption.candidates import Candidates
from caei.admission.preemption.rights import Rights
from caei.market.numeric.arrays import Bools


def why_none(capacity: FreeCapacity, rights: Rights, job: Job, kind: int) -> Miss:
    """The first test that leaves too few victims. It counts room, and does not search again."""
    table, nodes = rights.candidates, capacity.queue.nodes_for(kind)

    def are_enough(rows: Bools) -> bool:
        return _would_make_room(capacity, kind, table, rows)

    if not are_enough(np.ones(len(table.node), dtype=bool)):
        return Miss.EXEMPT
    if not are_enough(rights.unshielded(job)):
        return Miss.GUARANTEE
    every = list(rights.offers(job, nodes))
    if not (offers := [(budget, rows) for budget, rows in every if are_enough(rows)]):
        return rights.lack_of_right(job, nodes)
    is_affordable = any(are_enough(rows & (table.cost <= budget)) for budget, rows in offers)
    cause = (rights.objection or Miss.PLACEMENT) if is_affordable else Miss.WORK
    # A second offer is the small budget of a job that takes its tenant past its fair share.
    return Miss.OVER_SHARE if cause is Miss.WORK and len(offers) < len(every) else cause


def _would_make_room(capacity: FreeCapacity, kind: int, table: Candidates, rows: Bools) -> bool:
    """Whether there is room for the job's pods of each shape once all these victims are gone."""
    queue, free = capacity.queue, capacity.free.copy()
    for number, good in enumerate(queue.goods):
        if good in table.goods:
            held = table.held[table.goods.index(good), rows]
            freed = np.bincount(table.node[rows], held, free.shape[1])
            free[number] += freed.clip(max=MAX_AMOUNT).astype(np.int64)
    for shape, count in zip(*np.unique(queue.pods(kind), return_counts=True), strict=True):
        slots = slots_in(free.clip(min=0), queue.need[:, shape], int(count))
        if slots @ capacity.eligible[queue.constraints_of[shape]] < count:
            return False
    return True
