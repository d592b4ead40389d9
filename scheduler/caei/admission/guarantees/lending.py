"""Keeping firm jobs off the room that a tenant has to be able to get back."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from caei.admission.guarantees.cover import covered
from caei.admission.holdings import SHORT_SECONDS
from caei.admission.ledger import Ledger
from caei.admission.model.guarantees import Guarantee, has_device
from caei.admission.model.holds import Cause
from caei.admission.model.nodes import by_good
from caei.admission.model.scopes import Scope
from caei.admission.model.waits import Reason, Wait
from caei.admission.placement.bars import Bar
from caei.market.numeric.arrays import Amounts, Bools, Indices, ordered_by, summable

GUARANTEED = Wait(
    Reason.GUARANTEED,
    "the free room is guaranteed to another tenant, and is lent only to Jobs that can be stopped "
    "and to run times of up to 1h",
)


def bar_firm_jobs(ledger: Ledger) -> None:
    """For each scope, pick room that is free or lent, and close it to the jobs that would keep it.

    Only with preemption: without, a guarantee comes back as jobs end, whichever they are.
    """
    holdings, queue, node_set = ledger.holdings, ledger.queue, ledger.queue.node_set
    if not (ledger.policy.preemption and holdings.guarantees and len(jobs := _firm(ledger))):
        return
    goods = tuple(node_set.total)
    size, lent = node_set.allocatable(goods), queue.table(holdings.lent, "lent", goods).copy()
    room = (size - queue.table(ledger.snapshot.usage.used, "all used", goods) + lent).clip(min=0)
    reserved = node_set.mask(node for hold in ledger.snapshot.memory.holds for node in hold.nodes)
    # A tenant's own firm jobs may have the room, up to its guarantee.
    own = covered(ledger, jobs, holdings.firm)
    rows = [(row, goods.index(good)) for row, good in enumerate(queue.goods) if good in goods]
    for scope, wanted in _to_keep(ledger):
        kept = _pieces(goods, wanted, size, room * node_set.within(scope), lent, reserved)
        idle = (kept - lent).clip(min=0)
        room, lent = room - kept, lent - (kept - idle)
        closed = np.zeros_like(ledger.room.capacity.free)
        for row, good in rows:
            closed[row] = idle[good]
        owners = [job for job, guarantee in own.items() if guarantee.scope == scope]
        others = np.setdiff1d(jobs, owners, assume_unique=True)
        ledger.bars.add(others, Bar(closed, np.asarray(kept.any(axis=0)), GUARANTEED))


def _firm(ledger: Ledger) -> Indices:
    """The waiting jobs that would be firm. One that has waited `reserveWithin` is let off."""
    queue, ends = ledger.queue, ledger.room.capacity.lifetimes.ends
    is_firm = ledger.in_play & ~queue.resumes & (queue.jobs.column("is_preemptible") == 0)
    is_firm &= (ends > ledger.now + SHORT_SECONDS) & (ledger.waited < ledger.policy.reserve_within)
    is_firm[list(ledger.earlier_holds(Cause.PREEMPTION))] = False
    if is_firm.any():
        ledger.review_by(ledger.now + ledger.policy.reserve_within - ledger.waited[is_firm].max())
    return np.flatnonzero(is_firm)


def _to_keep(ledger: Ledger) -> Iterator[tuple[Scope, Counter[str]]]:
    """For each scope, the smallest first: its guarantees, less what their firm jobs hold."""
    node_set, by_scope = ledger.queue.node_set, defaultdict[Scope, Counter[str]](Counter)
    earlier = defaultdict[str, list[tuple[Guarantee, dict[str, int]]]](list)
    for each in ledger.holdings.guarantees:
        firm, its = ledger.holdings.firm(each), earlier[each.tenant]
        inner = [kept for other, kept in its if node_set.contains(each.scope, other.scope)]
        left = {
            good: max(0, amount - firm.get(good, 0) - sum(kept.get(good, 0) for kept in inner))
            for good, amount in each.named.items()
        }
        its.append((each, left))
        by_scope[each.scope].update(left)
    return ((scope, +wanted) for scope, wanted in by_scope.items() if +wanted)


def _pieces(
    goods: tuple[str, ...],
    wanted: Counter[str],
    size: Amounts,
    room: Amounts,
    lent: Amounts,
    reserved: Bools,
) -> Amounts:
    """[good, node]: the wanted amounts on few nodes, each with the same part of its other goods."""
    pieces, is_device = np.zeros_like(room), np.array([has_device([good]) for good in goods])
    amounts = by_good([wanted], goods)[:, 0]
    for good in ordered_by(~is_device).tolist():
        if (lack := int(amounts[good]) - sum(pieces[good].tolist())) <= 0:
            continue
        spare = room[good] - pieces[good]
        # 1. Not where a job is gathering room. 2. Room for large pods. 3. The least that idles.
        order = ordered_by(reserved, -np.minimum(spare, lack), -lent[good])
        offered = summable(spare[order], len(order))
        taken = np.minimum(offered, (lack - offered.cumsum() + offered).clip(min=0))
        pieces[good, order] += taken.astype(np.int64)
        if is_device[good]:
            beside = np.ceil(pieces[good] / np.maximum(size[good], 1) * size).astype(np.int64)
            pieces = np.maximum(pieces, np.minimum(beside, room) * ~is_device[:, None])
    return pieces
