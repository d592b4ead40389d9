"""Other ways to admit, for comparison. They place pods with the same code as the market."""

import heapq
from collections import deque

import numpy as np
from msgspec.structs import replace

from caei.admission.decision import Decision
from caei.admission.earliest import earliest
from caei.admission.holdings import Holdings
from caei.admission.ledger import Ledger
from caei.admission.lines import Lines
from caei.admission.model.guarantees import Guarantee
from caei.admission.model.holds import Cause, Hold
from caei.admission.model.jobs import Job
from caei.admission.model.nodes import by_good
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.usage import Bundle
from caei.admission.placement.assign import assign
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.choose import closest_to
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
from caei.admission.placement.plans import Assignments, pack_front
from caei.admission.settling import settle
from caei.market.numeric.arrays import Indices
from caei.simulator.formats.pools import partition_of


def fifo(snapshot: Snapshot) -> Decision:
    """Strictly by priority and age within each partition. Only jobs that never fit are passed."""
    ledger, _, order = _in_order(snapshot)
    for line in _by_partition(ledger, order[fitting(ledger.drained, order)]):
        ledger.commit(_front(ledger.room.open_to(), line))
    return _decision(ledger, {})


def easy(snapshot: Snapshot) -> Decision:
    """EASY backfill: as `fifo`, but a job may pass the first that waits if it does not delay it.

    Where run times do not tell when that job will fit, nothing starts on the nodes that it needs.
    """
    ledger, _, order = _in_order(snapshot)
    order, room = order[fitting(ledger.drained, order)], ledger.room
    lines, may_pass = _by_partition(ledger, order), np.ones(len(ledger.queue.jobs), dtype=bool)
    for line in lines:
        ledger.commit(front := _front(room.open_to(), line))
        may_pass[line[: len(front) + 1]] = False
        if len(front) < len(line) and fitting(room.capacity, order[may_pass[order]]).any():
            _reserve(ledger, line[len(front)])
    capacity, order = room.open_to(), order[may_pass[order]]
    return _decision(ledger, _first_fit(capacity, order[fitting(capacity, order)]))


def _reserve(ledger: Ledger, job: int) -> None:
    queue, room = ledger.queue, ledger.room
    first, nowhere = queue.jobs[job], queue.node_set.mask(())
    start, nodes = earliest(room, job, ~nowhere) or (
        ledger.now,
        find(ledger.drained, queue.kind_of[job], closest_to(room.capacity, nowhere)),
    )
    if nodes is not None:
        room.hold(
            Hold(first.key, Cause.RESERVATION, first.pods, queue.node_set.names(nodes), start)
        )


def _by_partition(ledger: Ledger, order: Indices) -> list[Indices]:
    """A line for each partition, as in Slurm. The line with the first job comes first."""
    queue, lines = ledger.queue, dict[object, list[int]]()
    if len(queue.constraints) <= 1:
        return [order]
    kinds = queue.kind_of[order]
    for place in np.sort(np.unique(kinds, return_index=True)[1]):
        partition = partition_of(queue.jobs[order[place]].pods[0].constraints)
        lines.setdefault(partition, []).append(kinds[place])
    return [order[np.isin(kinds, its)] for its in lines.values()]


def backfill(snapshot: Snapshot) -> Decision:
    """By priority and age, and whatever fits passes whatever does not."""
    ledger, capacity, order = _in_order(snapshot)
    return _decision(ledger, _first_fit(capacity, order[fitting(capacity, order)]))


def drf(snapshot: Snapshot) -> Decision:
    """Dominant resource fairness: the tenant with least starts its first job that fits."""
    ledger, capacity, order = _in_order(snapshot)
    queue, total = capacity.queue, snapshot.node_set.total
    tenants = Lines.of(queue.jobs, order)
    holdings = [snapshot.usage.by_tenant.get(name, {}) for name in tenants.tenants]
    held, whole = by_good(holdings, list(total)).T.astype(float), np.array([*total.values()], float)
    lines: dict[int, deque[int]] = {}
    for job in order[fitting(capacity, order)].tolist():
        lines.setdefault(int(tenants.tenant_of[job]), deque()).append(job)

    def turn(tenant: int) -> tuple[float, int]:
        return (held[tenant] / whole).max() / ledger.shares.weight(tenants.tenants[tenant]), tenant

    turns = sorted(map(turn, lines))
    assignments: Assignments = {}
    unplaceable = set()
    while turns:
        _, tenant = heapq.heappop(turns)
        while lines[tenant]:
            kind = int(queue.kind_of[job := lines[tenant].popleft()])
            nodes = None if kind in unplaceable else find(capacity.for_job(job), kind)
            if nodes is not None:
                capacity.place(job, nodes)
                assignments[job] = nodes
                held[tenant] += by_good([queue.jobs[job].demand], list(total))[:, 0]
                heapq.heappush(turns, turn(tenant))
                break
            unplaceable.add(kind)
    return _decision(ledger, assignments)


def quota(snapshot: Snapshot) -> Decision:
    """Fixed quotas: as `backfill`, but each tenant has its guarantee and nothing more."""
    ledger, capacity, order = _in_order(snapshot)
    queue, holdings = ledger.queue, Holdings(snapshot)
    for job in order[fitting(capacity, order)].tolist():
        waiting = queue.jobs[job]
        for each in holdings.guarantees_of(waiting.tenant):
            if not _is_within(waiting, each, holdings.of(each)):
                continue
            trial = ledger.room.open_to().within(queue.node_set.within(each.scope))
            if (nodes := find(trial.for_job(job), queue.kind_of[job])) is not None:
                ledger.commit({job: nodes})
                holdings.count_start(waiting, queue.node_set.names(nodes))
                break
    return _decision(ledger, {})


def never_fit_a_quota(snapshot: Snapshot) -> list[str]:
    """The waiting jobs that no guarantee of their tenant's could hold, even alone."""
    guarantees_of = Holdings(snapshot).guarantees_of
    return [
        job.key
        for job in snapshot.jobs
        if not any(_is_within(job, each, {}) for each in guarantees_of(job.tenant))
    ]


def _is_within(job: Job, guarantee: Guarantee, held: Bundle) -> bool:
    """A quota caps only the goods that it names."""
    demand, most = job.demand, guarantee.named.items()
    is_small = all(held.get(good, 0) + demand.get(good, 0) <= amount for good, amount in most)
    return is_small and guarantee.applies_to(job.pods)


def _in_order(snapshot: Snapshot) -> tuple[Ledger, FreeCapacity, Indices]:
    """The baselines know no limits, pauses or bookings, and lend nothing."""
    ledger = Ledger(replace(snapshot, limits={}, scoped_limits={}, guarantees={}), Policy())
    return ledger, ledger.room.open_to(), np.argsort(-ledger.queue.priority, kind="stable")


def _front(capacity: FreeCapacity, order: Indices) -> Assignments:
    """Nodes for the jobs of an order, up to the first that does not fit."""
    order = order[: int(np.cumprod(fitting(capacity, order)).sum())]
    assignments = _first_fit(capacity, order)
    unbroken = int(np.cumprod([job in assignments for job in order.tolist()]).sum())
    return {job: assignments[job] for job in order[:unbroken].tolist()}


def _first_fit(capacity: FreeCapacity, order: Indices) -> Assignments:
    return assign(capacity, order, pack_front(capacity, order))


def _decision(ledger: Ledger, assignments: Assignments) -> Decision:
    ledger.commit(assignments)
    settle(ledger)
    return Decision(ledger.admissions, memory=ledger.snapshot.memory)
