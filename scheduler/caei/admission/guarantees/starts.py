"""Starting the jobs that go first of all: those an admin has bumped, and those in a guarantee."""

from itertools import groupby

import numpy as np

from caei.admission.guarantees.cover import covered
from caei.admission.ledger import Ledger
from caei.admission.model.holds import Cause
from caei.admission.model.jobs import Hand
from caei.admission.model.scopes import WHOLE, Scope
from caei.admission.placement.assign import assign
from caei.admission.placement.fit import fitting
from caei.admission.placement.plans import pack_front
from caei.market.numeric.arrays import Bools, Indices, ordered_by


def find_owed(ledger: Ledger, jobs: Indices) -> Indices:
    """Note in the ledger which of some jobs go first, and return them, the oldest first."""
    queue = ledger.queue
    bumped = jobs[queue.jobs.column("bumped_by")[jobs] == Hand.ADMIN]
    ledger.owed = dict.fromkeys(bumped[ordered_by(-queue.priority[bumped])].tolist())
    if ledger.holdings.guarantees:
        ledger.owed |= covered(ledger, jobs, ledger.holdings.of)
    return np.array(sorted(ledger.owed), dtype=np.intp)


def start_owed(ledger: Ledger) -> None:
    """Start the owed jobs that fit. Nodes that others have reserved are their last resort."""
    queue, bumped_by = ledger.queue, ledger.queue.jobs.column("bumped_by")
    earlier = ledger.earlier_holds(Cause.RESERVATION).items()
    others = (hold for job, holds in earlier if job not in ledger.owed for hold in holds)
    reserved = queue.node_set.mask(node for hold in others for node in hold.nodes)

    def lane(job: int) -> tuple[bool, Scope]:
        guarantee, is_bumped = ledger.owed[job], bumped_by[job] == Hand.ADMIN
        return is_bumped, guarantee.scope if guarantee and not is_bumped else WHOLE

    for (is_bumped, scope), group in groupby(ledger.owed, lane):
        jobs, nodes = np.array([*group]), queue.node_set.within(scope)
        if not is_bumped:
            jobs = np.sort(jobs)
            sizes = queue.sizes[queue.kind_of[jobs]]
            jobs = jobs[ordered_by(ledger.shares.turns(queue.jobs.take(jobs), sizes))]
        _start_on(ledger, jobs, nodes & ~reserved)
        if (nodes & reserved).any():
            _start_on(ledger, jobs, nodes)


def _start_on(ledger: Ledger, jobs: Indices, nodes: Bools) -> None:
    trial, most = ledger.room.open_to().within(nodes), ledger.starts_left
    jobs = jobs[ledger.in_play[jobs]]
    if most > 0 and len(jobs := jobs[fitting(trial, jobs)]):
        ledger.commit(assign(trial, jobs, pack_front(trial, jobs, most), most=most))
