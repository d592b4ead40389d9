"""Which waiting jobs are within a guarantee."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from caei.admission.ledger import Ledger
from caei.admission.lines import sums_ahead
from caei.admission.model.guarantees import Guarantee, has_device
from caei.admission.model.holds import Cause
from caei.admission.model.scopes import Scope
from caei.admission.model.usage import Bundle
from caei.admission.placement.fit import fitting
from caei.market.numeric.arrays import Bools, Floats, Indices, ordered_by
from caei.quantity import is_device


def covered(
    ledger: Ledger, jobs: Indices, held: Callable[[Guarantee], Bundle]
) -> dict[int, Guarantee]:
    """Map each job that is within a guarantee to it. `held` gives the part already in use.

    A tenant's jobs are taken in its own order, after those that hold room already.
    """
    queue, found = ledger.queue, dict[int, Guarantee]()
    taken = defaultdict[str, list[tuple[Scope, Bundle]]](list)  # by tenant
    for group in alike(ledger.holdings.guarantees):
        scope, numbers = group[0].scope, queue.catalog.tenants
        left = np.full((len(numbers), len(queue.goods)), -1.0)
        owners = {n: each for each in group for n in numbers.known([each.tenant])}
        for number, each in owners.items():
            used = held(each)
            for inner, demand in taken.get(each.tenant, ()):
                if queue.node_set.contains(scope, inner):
                    used = Counter(used) + Counter(demand)
            left[number] = [each.amounts.get(g, np.inf) - used.get(g, 0) for g in queue.goods]
        for job in _fitting_together(ledger, jobs, group[0], left.clip(min=0), [*owners]).tolist():
            found[job] = each = owners[queue.jobs.column("tenant").item(job)]
            taken[each.tenant].append((scope, queue.jobs[job].demand))
        jobs = np.setdiff1d(jobs, [*found], assume_unique=True) if found else jobs
    return found


def alike(guarantees: Sequence[Guarantee]) -> Iterator[list[Guarantee]]:
    """In groups that have the same scope and name the same goods."""
    groups = defaultdict[tuple[Scope, frozenset[str]], list[Guarantee]](list)
    for each in guarantees:
        groups[each.scope, frozenset(each.named)].append(each)
    return iter(groups.values())


def applying(guarantee: Guarantee, goods: Sequence[str], wants: Bools) -> Bools:
    """`Guarantee.applies_to` for each column of a [good, job] table."""
    found = wants[[good in guarantee.named for good in goods]].any(axis=0)
    if not has_device(guarantee.named):
        found &= ~wants[[is_device(good) for good in goods]].any(axis=0)
    return np.asarray(found)


def _fitting_together(
    ledger: Ledger, jobs: Indices, sample: Guarantee, left: Floats, tenants: list[int]
) -> Indices:
    """The front of each line that fits in what is `left`, a [tenant, good] table."""
    queue, tenant_of = ledger.queue, ledger.queue.jobs.column("tenant")
    has_left = np.zeros(len(left), dtype=bool)
    has_left[tenants] = left[tenants][:, [g in sample.named for g in queue.goods]].any(axis=1)
    jobs = jobs[has_left[tenant_of[jobs]]]
    demands = queue.demands[queue.kind_of[jobs]].astype(float)
    is_small = (demands <= left[tenant_of[jobs]]).all(axis=1)
    if not len(jobs := jobs[is_small & applying(sample, queue.goods, demands.T > 0)]):
        return jobs
    drained = ledger.drained.within(queue.node_set.within(sample.scope))
    jobs = ledger.in_line(jobs[fitting(drained, jobs)])
    holders = [*ledger.earlier_holds(Cause.PREEMPTION), *ledger.earlier_holds(Cause.RESERVATION)]
    order = ordered_by(tenant_of[jobs], -queue.priority[jobs], ~np.isin(jobs, holders))
    fits = np.ones(len(jobs), dtype=bool)
    demands = queue.demands[queue.kind_of[jobs]].astype(float)
    for need, room in zip(demands.T, left[tenant_of[jobs]].T, strict=True):
        fits &= (sums_ahead(order, tenant_of[jobs], need) + need <= room) | (need == 0)
    return np.asarray(jobs[order[fits[order]]])
