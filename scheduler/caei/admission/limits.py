"""Jobs that sit a round out because there are too many like them."""

from collections import Counter

import numpy as np

from caei.admission.model import Snapshot
from caei.admission.queue import Queue
from caei.admission.room import Room
from caei.market.arrays import Bools, occurrence


def surplus_jobs(queue: Queue, limit: int) -> Bools:
    """Those past the limit on the queue: the last of the longest lines, so a flood is its own."""
    surplus = np.zeros(len(queue.jobs), dtype=bool)
    if len(surplus) > limit:
        order = np.argsort(-queue.priority, kind="stable")
        places = occurrence(queue.jobs.column("tenant")[order])
        surplus[order[np.argsort(places, kind="stable")[limit:]]] = True
    return surplus


def surplus_drivers(room: Room, snapshot: Snapshot) -> Bools:
    """Pods that start other pods, past their share of the cluster. One may always run.

    If they filled it, each would wait for ever for its own.
    """
    queue = room.queue
    capped = np.zeros(len(queue.jobs), dtype=bool)
    shares = np.array([rule.driver_share for rule in queue.rules])[queue.rule_of[queue.shape_of]]
    drivers = np.flatnonzero((shares < 1)[queue.kind_of])
    if not len(drivers):
        return capped
    held: Counter[str] = Counter()
    for rule, tenants in snapshot.running.by_rule.items():
        for amounts in tenants.values() if rule.driver_share < 1 else ():
            held.update(amounts)
    goods, total = queue.goods, queue.fleet.total
    left = np.array([shares.min() * total.get(good, 0) - held[good] for good in goods])

    # Only those that could start use up the share, or one too large would block the rest.
    drivers = drivers[np.argsort(-queue.priority[drivers], kind="stable")]
    needs = queue.demands(queue.kind_of[drivers]).astype(float)
    ahead = (needs * room.fitting(drivers)[:, None]).cumsum(axis=0)
    is_first = (ahead <= needs).all(axis=1) & (not held)
    capped[drivers] = ((ahead > left) & (needs > 0)).any(axis=1) & ~is_first
    return capped
