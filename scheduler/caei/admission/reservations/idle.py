"""Charging the idle allowance for reservations, and what follows once it is overdrawn."""

import math
from collections import defaultdict

import numpy as np

from caei.admission.ledger import Ledger
from caei.admission.model.allowance import Allowance
from caei.admission.model.constraints import Constraints
from caei.admission.model.holds import Cause, Hold
from caei.admission.model.usage import dominant_share
from caei.admission.placement.fit import fitting, useful_nodes
from caei.market.numeric.arrays import Amounts, Indices

# A drain may cost this part of its job's wait, in idle time of the whole pool. With more, the
# widest jobs start sooner, and one of them can bring a small cluster to a halt.
IDLE_PART = 0.1
# A drain is given up at this debt, or at `IDLE_PART` of its job's wait if that is more. With less,
# more drains are in vain. With more, one job that runs for weeks idles a small cluster for longer.
MAX_DEBT_SECONDS = 6 * 3600.0
# A reservation that starts within this time is never given up for its cost. With more, jobs with
# no run time, which cannot backfill, can be kept out for longer.
NEAR_SECONDS = 24 * 3600.0
_REVIEW_SECONDS = 3600.0


def charge_allowance(ledger: Ledger) -> None:
    """From now on, charge for the reserved room that a waiting job could have used."""
    room, holders = ledger.room, ledger.holding(Cause.RESERVATION)
    if not holders or ledger.starts_left <= 0:
        return
    is_other = ledger.in_play.copy()
    is_other[holders] = False
    payers = (ledger.holders[job].key for job in holders if job not in ledger.owed)
    holds = [hold for key in payers for hold in room.holds_of(key)]
    if begun := [each for each in holds if each.start <= ledger.now]:
        _charge(ledger, begun, room.idle(), np.flatnonzero(is_other))
    if timed := [each for each in holds if each.start > ledger.now]:
        others = np.flatnonzero(is_other & (room.capacity.lifetimes.ends == math.inf))
        if len(others):
            kept = room.capacity.free - room.open_to().until(math.inf).free
            _charge(ledger, timed, kept, others)


def owing(ledger: Ledger, jobs: Indices, seconds: float) -> Indices:
    """The jobs with a pod whose eligible nodes are overdrawn by more than so many seconds."""
    queue, allowance = ledger.queue, ledger.allowance
    if allowance is None or not len(jobs):
        return jobs[:0]
    owes = np.array([allowance.owes(nodes, seconds) for nodes in queue.eligible])
    return np.asarray(jobs[queue.any_pod(owes[queue.constraints_of])[queue.kind_of[jobs]]])


def has_cost_too_much(ledger: Ledger, job: int) -> bool:
    """Whether a reservation has idled so much room that it is to be given up.

    The debt that it may run up grows with its job's wait, so that the job does not starve.
    """
    waiting, allowance = ledger.queue.jobs[job], ledger.allowance
    starts = (hold.start - ledger.now for hold in ledger.room.holds_of(waiting.key))
    if (
        allowance is None
        or job in ledger.owed
        or any(0 < start <= NEAR_SECONDS for start in starts)
    ):
        return False
    most = max(MAX_DEBT_SECONDS, IDLE_PART * ledger.waited[job])
    pools = map(ledger.queue.node_set.eligible, {pod.constraints for pod in waiting.pods})
    return any(allowance.owes(nodes, most) for nodes in pools)


def _charge(ledger: Ledger, holds: list[Hold], idle: Amounts, others: Indices) -> None:
    """Charge for the part of some holds' `idle` room that other jobs want."""
    queue, capacity, node_set = ledger.queue, ledger.room.capacity, ledger.queue.node_set
    if not idle.any() or not len(others := others[fitting(capacity, others)]):
        return
    idle = idle * useful_nodes(capacity, others)
    wanted, reserved = queue.total_demand(others), defaultdict[Constraints, set[str]](set)
    for hold in holds:
        for pod, node in zip(hold.pods, hold.nodes, strict=True):
            reserved[pod.constraints].add(node)
    allowance = ledger.allowance or Allowance.full(node_set, ledger.now)
    for constraints, names in reserved.items():
        amounts = np.minimum(idle[:, node_set.positions(names)].sum(axis=1), wanted)
        bundle = dict(zip(queue.goods, amounts.tolist(), strict=True))
        part = dominant_share(bundle, node_set.pool_total(constraints))
        allowance = allowance.charging(node_set.eligible(constraints), min(part, 1.0))
    ledger.allowance = allowance
    ledger.review_by(ledger.now + _REVIEW_SECONDS)  # the debt grows though nothing else happens
