"""Pods that start other pods. If they filled the cluster, each would wait for ever for its own."""

from collections import Counter

import numpy as np

from caei.admission.model import Snapshot
from caei.admission.room import Room
from caei.market.arrays import Bools


def over_the_limit(room: Room, snapshot: Snapshot) -> Bools:
    """The waiting drivers that would take drivers past their share. One may always run."""
    queue = room.queue
    capped = np.zeros(len(queue.jobs), dtype=bool)
    shares = np.array([rule.driver_share for rule in queue.rules])[queue.rule_of[queue.shape_of]]
    drivers = np.flatnonzero((shares < 1)[queue.kind_of])
    if not len(drivers):
        return capped
    held: Counter[str] = Counter()
    for (_, constraints), amounts in snapshot.running.items():
        held.update(amounts if constraints.driver_share < 1 else {})
    goods, total = queue.goods, queue.fleet.total
    left = np.array([shares.min() * total.get(good, 0) - held[good] for good in goods])

    # Only those that could start use up the share, or one too large would block the rest.
    drivers = drivers[np.argsort(-queue.priority[drivers], kind="stable")]
    needs = queue.demands(queue.kind_of[drivers]).astype(float)
    ahead = (needs * room.fitting(drivers)[:, None]).cumsum(axis=0)
    is_first = (ahead <= needs).all(axis=1) & (not held)
    capped[drivers] = ((ahead > left) & (needs > 0)).any(axis=1) & ~is_first
    return capped
