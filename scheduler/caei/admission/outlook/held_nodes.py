"""The nodes that an autoscaler is to leave, because their room is kept for some job."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from caei.admission.model.holds import Cause
from caei.admission.model.jobs import Job
from caei.admission.model.memory import Memory
from caei.admission.model.nodes import by_good
from caei.admission.model.snapshot import Snapshot
from caei.market.numeric.arrays import ordered_by

# How long jobs that may never start can keep a node on which no job runs. With more, a slow drain
# loses fewer nodes, and a job that waits in vain costs more.
MAX_IDLE_SECONDS = 4 * 3600.0


class HeldNodes:
    """Remembers since when each node has been kept idle, so that no job keeps one for ever."""

    def __init__(self, drain_ahead: float) -> None:
        self._drain_ahead = drain_ahead
        self._idle_since: dict[str, float] = {}

    def at(self, now: float, snapshot: Snapshot, memory: Memory, asking: Iterable[Job]) -> set[str]:
        """The open nodes to keep after a round, given the jobs that are `asking` for nodes.

        A preemption and a booking end by themselves, so only the other holds have a time limit.
        """
        holds = [*memory.holds, *(hold for hold in snapshot.holds if now < hold.end)]
        for hold in (each.hold for each in memory.bookings if each.hold):
            if hold.start - self._drain_ahead <= now < hold.end:
                holds.append(hold)
        bounded, open_ended = set[str](), gathered(snapshot, asking)
        open_ended.update(*snapshot.kept_nodes.values())  # for later stages that are in the queue
        for hold in holds:
            has_end = hold.cause in (Cause.PREEMPTION, Cause.BOOKING)
            (bounded if has_end else open_ended).update(hold.nodes)
        # The time is the node's and not the job's, or a tenant's jobs could keep a node in turns.
        is_open, running = snapshot.node_set.index, snapshot.usage.running
        self._idle_since = since = {
            node: self._idle_since.get(node, now)
            for node in open_ended | self._idle_since.keys()
            if node in is_open and not running.get(node)
        }
        in_time = {node for node in open_ended if now < since.get(node, now) + MAX_IDLE_SECONDS}
        return {node for node in bounded | in_time if node in is_open}


def gathered(snapshot: Snapshot, asking: Iterable[Job]) -> set[str]:
    """The nodes that have room for a pod of a gang that asks for more, at most one for each pod."""
    if not (gangs := [job for job in asking if len(job.pods) > 1]):
        return set()
    node_set = snapshot.node_set
    goods = tuple(node_set.total)
    free = node_set.allocatable(goods) - node_set.table(snapshot.usage.used, goods)
    chosen = node_set.mask(())
    for gang in gangs:
        for shape, count in Counter(gang.pods).most_common():
            if shape.demand.keys() <= node_set.total.keys():
                has_room = (free.clip(min=0) >= by_good([shape.demand], goods)).all(axis=0)
                nodes = np.flatnonzero(has_room & node_set.eligible(shape.constraints))
                chosen[nodes[ordered_by(~chosen[nodes])[:count]]] = True
    return set(node_set.names(np.flatnonzero(chosen)))
