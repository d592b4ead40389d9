"""Starting a namespace's jobs on the room that it has booked."""

import numpy as np

from caei.admission.ledger import Ledger
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
from caei.market.numeric.arrays import Indices


def start_booked(ledger: Ledger, jobs: Indices) -> None:
    """Start a namespace's jobs on the room that it has booked, in its own order."""
    queue, room = ledger.queue, ledger.room
    for namespace in room.booking_namespaces:
        if not len(line := ledger.line_of(namespace, jobs)):
            continue
        ends, least_missed = room.capacity.lifetimes.ends, dict[int, float]()  # by kind
        for job in line[fitting(room.open_to(queue.jobs[line[0]]), line)].tolist():
            kind = queue.kind_of.item(job)
            if ledger.starts_left <= 0:
                return
            if kind not in least_missed or ends[job] < least_missed[kind]:
                if (nodes := _booked_nodes_for(ledger, job)) is None:
                    least_missed[kind] = ends[job]
                else:
                    ledger.commit({job: nodes})


def _booked_nodes_for(ledger: Ledger, job: int) -> Indices | None:
    """Nodes on which its namespace has some left of the booked goods that it wants.

    A gang may reach beyond them, if the booking has at least half of what it wants.
    """
    queue, room, kind = ledger.queue, ledger.room, ledger.queue.kind_of.item(job)
    waiting = queue.jobs[job]
    wanted = np.isin(queue.goods, ledger.booked_goods(waiting.namespace)) & (
        queue.demands[kind] > 0
    )
    left = room.unused_booking(waiting.namespace)[wanted].clip(min=0)
    area = room.booked_nodes(waiting.namespace) & (left > 0).all(axis=0)
    trial = room.open_to(waiting).for_job(job)
    if (nodes := find(trial.within(area), kind)) is not None:
        return nodes
    is_mostly_booked = (2 * left.sum(axis=1, dtype=float) >= queue.demands[kind, wanted]).all()
    if queue.is_gang[kind] and wanted.any() and is_mostly_booked:
        nodes = find(trial, kind)
    return nodes if nodes is not None and area[nodes].any() else None
