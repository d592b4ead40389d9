"""Keeping firm jobs off the room that a tenant has to be able to get back."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from caei.admission.guarantees.cover import covered
from caei.admission.guarantees.pieces import Nodes, pieces
from caei.admission.holdings import SHORT_SECONDS
from caei.admission.ledger import Ledger
from caei.admission.model.guarantees import Guarantee
from caei.admission.model.holds import Cause
from caei.admission.model.scopes import Scope
from caei.admission.model.waits import Reason, Wait
from caei.admission.placement.bars import Bar
from caei.market.numeric.arrays import Amounts, Indices

GUARANTEED = Wait(
    Reason.GUARANTEED,
    "the free room is guaranteed to another tenant, and is lent only to Jobs that can be stopped "
    "and to run times of up to 1h",
)


_MAX_OWN_BARS = 8  # in each scope. Each costs the round a pass over its jobs.


def bar_firm_jobs(ledger: Ledger) -> None:
    """Close enough room to firm jobs that each tenant can get its guarantee back soon.

    The closed room is free, or held by jobs that can be stopped or are short. Without preemption
    nothing is closed, since room then comes back only as jobs end anyway.
    """
    holdings, queue, node_set = ledger.holdings, ledger.queue, ledger.queue.node_set
    if not (ledger.policy.preemption and holdings.guarantees and len(jobs := _firm(ledger))):
        return
    goods, usage = tuple(node_set.total), ledger.snapshot.usage
    size, used = node_set.allocatable(goods), queue.table(usage.used, "all used", goods)
    lent = queue.table(holdings.lent, "lent", goods)
    if usage.fillers:
        lent = lent + queue.table(usage.fillers, "all fillers", goods)
    room = (size - used + lent).clip(min=0)
    within, nodes = _own_jobs(ledger, jobs), Nodes.of(ledger, jobs)
    for scope, left in _to_keep(ledger).items():
        wanted = _total(left.values())
        kept = pieces(wanted, room * node_set.within(scope), lent, nodes)
        owners = np.array([job for job, each in within.items() if each.scope == scope], np.intp)
        others = np.setdiff1d(jobs, [*owners, *_there_already(ledger, jobs, scope)])
        for own, barred in _by_own_part(ledger, others, owners, _unused(ledger, scope, left)):
            closed = pieces(wanted - own, kept, lent, nodes) if own else kept
            if closed.any():
                idle = _of_queue(ledger, (closed - lent).clip(min=0), goods)
                ledger.bars.add(barred, Bar(idle, np.asarray(closed.any(axis=0)), GUARANTEED))
        room, lent = room - kept, (lent - kept).clip(min=0)


def _own_jobs(ledger: Ledger, jobs: Indices) -> dict[int, Guarantee]:
    """The firm jobs that may use the room which is kept for their own tenant, by guarantee.

    A narrow single pod may, even if that turns its tenant's stoppable jobs into borrowers. A wide
    job would often cost one that has run for days, so it has to fit in the guarantee beside them.
    """
    queue, within = ledger.queue, covered(ledger, jobs, ledger.holdings.of)
    is_narrow = ~queue.is_wide[queue.kind_of[jobs]] & (queue.pod_counts[queue.kind_of[jobs]] == 1)
    return covered(ledger, jobs[is_narrow | np.isin(jobs, [*within])], ledger.holdings.firm)


def _there_already(ledger: Ledger, jobs: Indices, scope: Scope) -> list[int]:
    """The jobs that are the rest of a gang on a scope's nodes, or whose gate is already gone."""
    queue, running = ledger.queue, ledger.snapshot.usage.running
    resumed = jobs[queue.resumes[jobs]].tolist()
    if not (resumed and scope.selector):
        return list(resumed)
    names = queue.node_set.names(np.flatnonzero(queue.node_set.within(scope)))
    there = {key for name in names for key in running.get(name, ())}
    # A later stage has its gang's key, with a number after it.
    its = ((job, queue.jobs[job]) for job in resumed)
    return [job for job, each in its if not each.namespace or each.key.partition("+")[0] in there]


def _by_own_part(
    ledger: Ledger, jobs: Indices, owners: Indices, left: Mapping[str, Counter[str]]
) -> Iterator[tuple[Counter[str], Indices]]:
    """Group jobs that are not within a guarantee by how much closed room is their tenant's.

    They may use that much, unless their tenant has a job among the `owners`, which gets it first.
    """
    tenants, tenant_of = ledger.queue.catalog.tenants, ledger.queue.jobs.column("tenant")
    numbers, firsts = np.unique(tenant_of[jobs], return_index=True)
    taken, group_of = set(tenant_of[owners].tolist()), np.zeros(len(tenants), dtype=np.intp)
    groups: dict[frozenset[tuple[str, int]], int] = {frozenset(): 0}
    for number in numbers[firsts.argsort()].tolist():  # the tenant with the oldest job first
        part = frozenset(left.get(tenants.values[number], {}).items())
        if number not in taken and (part in groups or len(groups) <= _MAX_OWN_BARS):
            group_of[number] = groups.setdefault(part, len(groups))
    for part, group in groups.items():
        if len(its := jobs[group_of[tenant_of[jobs]] == group]):
            yield Counter(dict(part)), its


def _unused(
    ledger: Ledger, scope: Scope, left: Mapping[str, Counter[str]]
) -> dict[str, Counter[str]]:
    """By tenant: the part of what is kept for it that its own jobs do not hold.

    A firm job on the rest would make those jobs borrowers, and they may have run for days.
    """
    holdings = ledger.holdings
    return {
        each.tenant: kept & (Counter(each.named) - Counter(holdings.of(each)))
        for tenant, kept in left.items()
        for each in holdings.guarantees_of(tenant)
        if each.scope == scope
    }


def _of_queue(ledger: Ledger, table: Amounts, goods: tuple[str, ...]) -> Amounts:
    """A [good, node] table, with the rows of the queue's goods."""
    found = np.zeros_like(ledger.room.capacity.free)
    for row, good in enumerate(ledger.queue.goods):
        found[row] = table[goods.index(good)] if good in goods else 0
    return found


def _total(amounts: Iterable[Counter[str]]) -> Counter[str]:
    total = Counter[str]()
    for each in amounts:
        total.update(each)
    return total


def _firm(ledger: Ledger) -> Indices:
    """The waiting jobs that would be firm, except those that have waited `reserveWithin`."""
    queue, ends = ledger.queue, ledger.room.capacity.lifetimes.ends
    is_firm = ledger.in_play & (queue.jobs.column("is_preemptible") == 0)
    is_firm &= (ends > ledger.now + SHORT_SECONDS) & (ledger.waited < ledger.policy.reserve_within)
    is_firm[list(ledger.earlier_holds(Cause.PREEMPTION))] = False
    if is_firm.any():
        ledger.review_by(ledger.now + ledger.policy.reserve_within - ledger.waited[is_firm].max())
    return np.flatnonzero(is_firm)


def _to_keep(ledger: Ledger) -> dict[Scope, dict[str, Counter[str]]]:
    """By scope, the smallest first, and by tenant: its guarantee, less what its firm jobs hold."""
    node_set, found = ledger.queue.node_set, defaultdict[Scope, dict[str, Counter[str]]](dict)
    for each in ledger.holdings.guarantees:
        firm = ledger.holdings.firm(each)
        left = Counter({g: n - firm.get(g, 0) for g, n in each.named.items() if n > firm.get(g, 0)})
        for inner in ledger.holdings.guarantees_of(each.tenant):
            if (
                inner.scope in found
                and inner is not each
                and node_set.contains(each.scope, inner.scope)
            ):
                left -= found[inner.scope].get(each.tenant, Counter())
        if left:
            found[each.scope][each.tenant] = left
    return found
