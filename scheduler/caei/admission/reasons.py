"""Why a job waits, in words that stay the same for as long as the cause does."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from msgspec.structs import replace

from caei.admission.decision import Waits
from caei.admission.ledger import Ledger
from caei.admission.model.constraints import Constraints
from caei.admission.model.holds import Cause
from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS
from caei.admission.model.nodes import NodeSet
from caei.admission.model.topology import Node
from caei.admission.model.waits import Reason, Wait
from caei.admission.placement.capacity import FreeCapacity, SearchLog
from caei.admission.placement.closed_nodes import ClosedNodes
from caei.admission.placement.fit import Verdict, fitting, representatives, verdicts_when_empty
from caei.admission.placement.gangs import obstacles
from caei.admission.queue.catalog import Numbering
from caei.admission.queue.kinds import MAX_GOODS
from caei.admission.queue.queue import Queue
from caei.admission.room import Room
from caei.market.numeric.arrays import Indices, distinct
from caei.quantity import format_units
from caei.text import some_of

NO_ROOM = Wait(Reason.NO_ROOM, "no eligible node has enough free room")
PRICED_OUT = Wait(Reason.PRICED_OUT, "the free room went to cheaper or older jobs")
NO_ELIGIBLE_NODE = Wait(
    Reason.NO_ELIGIBLE_NODE,
    "no ready, uncordoned node matches its node selector, node affinity and tolerations",
)
TOO_MANY_GOODS = Wait(
    Reason.OVER_LIMIT, f"it and older jobs want more than {MAX_GOODS} different resources"
)
OUT_OF_STEPS = Wait(
    Reason.SEARCH_LIMIT, "its tenant's other gangs have used up this round's placement search"
)
WRITE_BACKLOG = Wait(Reason.WRITE_BACKLOG, "there is room, but other jobs are still being started")
AFTER_A_FAULT = Wait(
    Reason.FAULT, "caei ran into a bug while handling it, and tries again in 5 minutes"
)
BEHIND_SERVICES = Wait(
    Reason.NO_ROOM,
    "services or drivers hold room that it needs, and do not end by themselves",
    True,
)
FOR_MAINTENANCE = Wait(
    Reason.MAINTENANCE, "the nodes that it needs have maintenance now, or before it could end"
)
FOR_A_BOOKING = Wait(Reason.BOOKED, "the room that it needs is booked now, or before it could end")
_TOO_LARGE_FOR_CLOSED_NODES = Wait(
    Reason.TOO_LARGE,
    "the nodes that it could use are cordoned or not ready, and it would not fit on them anyway",
)
_WHEN_NODES_OPEN = "It can start when enough nodes are back in service. Ask an admin when."
_MAX_NAMED = 3

# Some jobs, a key for every job of the queue, and a function that gives a job's cause. Jobs with
# the same key have the same cause, so only one of them is asked.
_Group = tuple[Indices, Indices, Callable[[int], Wait]]


def explain(ledger: Ledger) -> Waits:
    """The reason of each job that the round leaves waiting."""
    queue, causes = ledger.queue, Numbering[Wait]()
    cause_of = np.where(ledger.priced_out, causes.of(PRICED_OUT), causes.of(NO_ROOM))
    for jobs, wait in ledger.aside:
        cause_of[jobs] = causes.of(wait)
    for source in (_diagnosed, _holders):  # a later one overrules an earlier
        with ledger.phase("explain"):
            for jobs, key_of, cause in (group for group in source(ledger) if len(group[0])):
                keys, place = distinct(key_of[jobs])
                samples = np.empty(len(keys), dtype=np.intp)
                samples[place[::-1]] = jobs[::-1]
                cause_of[jobs] = np.array(causes.of_all(map(cause, samples.tolist())), int)[place]
    jobs = np.flatnonzero(ledger.waiting)
    return Waits(queue.jobs.take(jobs), causes.values, cause_of[jobs])


def _diagnosed(ledger: Ledger) -> Iterator[_Group]:
    """The jobs that more than a lack of room keeps waiting."""
    queue, is_capped = ledger.queue, ledger.aside_for(Reason.NAMESPACE_LIMIT, Reason.PAUSED)
    if not len(jobs := np.flatnonzero(ledger.waiting & ~ledger.priced_out & ~is_capped)):
        return
    verdicts, type_of = verdicts_when_empty(queue, jobs), queue.type_of[queue.kind_of]
    for verdict in (Verdict.TOO_LARGE, Verdict.NOT_FOUND):
        yield jobs[verdicts == verdict], type_of, partial(_not_on_open_nodes, queue, verdict)
    is_put_off = verdicts == Verdict.PUT_OFF
    if put_off := ledger.room.capacity.searches.put_off:
        is_put_off |= np.isin(type_of[jobs], queue.type_of[[*put_off]]) & (verdicts == Verdict.FITS)
    yield jobs[is_put_off], type_of, lambda _: OUT_OF_STEPS
    jobs = jobs[(verdicts == Verdict.FITS) & ~is_put_off & ledger.in_play[jobs]]
    if ledger.starts_left <= 0:
        yield jobs[fits := ledger.fitting(jobs)], queue.kind_of, lambda _: WRITE_BACKLOG
        jobs = jobs[~fits]
    if ledger.bars and len(barred := jobs[ledger.bars.number_of[jobs] > 0]):
        barred = barred[fitting(ledger.room.open_to().without_bars(), barred)]
        yield barred, ledger.bars.number_of, ledger.bars.wait_of
        jobs = np.setdiff1d(jobs, barred, assume_unique=True)
    if staying := ledger.snapshot.usage.permanent:
        is_stuck = verdicts_when_empty(queue, jobs, staying) == Verdict.TOO_LARGE
        yield jobs[is_stuck], type_of, lambda _: BEHIND_SERVICES
        jobs = jobs[~is_stuck]
    if ledger.room.has_windows and len(jobs):
        yield from _kept_out_by_windows(ledger, jobs)
    for capacity, kept_out in _kept_out_by_rules(ledger.room.capacity.without_bars(), jobs):
        yield kept_out, representatives(capacity)[queue.kind_of], partial(_rules_of, capacity)


def _kept_out_by_windows(ledger: Ledger, jobs: Indices) -> Iterator[_Group]:
    """The jobs for which maintenance, or bookings, would leave no room even if all jobs ended."""
    queue, same = ledger.queue, np.zeros(len(ledger.waiting), dtype=np.intp)
    drained = FreeCapacity(queue, ledger.snapshot.usage.drained(), ledger.now, "permanent")
    room = Room(drained.without_pod_rules(), ledger.now, ledger.policy.drain_ahead)
    fits = fitting(room.open_to(), jobs)
    yield jobs[~fits], same, lambda _: FOR_MAINTENANCE
    if holds := [each.hold for each in ledger.bookings if each.hold]:
        for hold in holds:
            room.book(hold)
        jobs = jobs[fits]
        jobs = jobs[~fitting(room.open_to(), jobs)]
        for namespace in room.booking_namespaces:
            if len(own := ledger.line_of(namespace, jobs)):
                jobs = np.setdiff1d(jobs, own[fitting(room.open_to(queue.jobs[own[0]]), own)])
        yield jobs, same, lambda _: FOR_A_BOOKING


def _holders(ledger: Ledger) -> Iterator[_Group]:
    if holders := ledger.holders:
        keys = np.arange(len(ledger.waiting))
        yield np.array([*holders]), keys, partial(_held_for, ledger)


def _held_for(ledger: Ledger, job: int) -> Wait:
    owner = ledger.holders[job].key
    nodes, hold = sorted(ledger.room.nodes_held_for(owner)), ledger.room.holds_of(owner)[0]
    if hold.cause is Cause.PREEMPTION:
        running = ledger.snapshot.usage.running
        ends = (each.ends_by for node in nodes for each in running.get(node, {}).values())
        is_waiting = any(end + TERMINATION_MARGIN_SECONDS == hold.end for end in ends)
        if is_waiting:
            return Wait(
                Reason.PREEMPTING,
                f"it gets the room of jobs on {some_of(nodes)} that will soon end",
            )
        return Wait(Reason.PREEMPTING, f"jobs on {some_of(nodes)} are being stopped for it")
    verb = "is" if len(nodes) == 1 else "are"
    cause = ", since it is within its tenant's guarantee" * bool(ledger.owed.get(job))
    return Wait(Reason.RESERVED, f"{some_of(nodes)} {verb} being kept for it{cause}")


def _kept_out_by_rules(left: FreeCapacity, jobs: Indices) -> Iterator[tuple[FreeCapacity, Indices]]:
    """The jobs that their rules keep out of any amount of room, then out of the room left."""
    queue = left.queue
    if queue.is_plain and not any(each.volumes for each in queue.constraints):
        return
    has_volumes = np.array([bool(c.volumes) for c in queue.constraints], bool)[queue.constraints_of]
    jobs = jobs[queue.any_pod(queue.has_filters | has_volumes)[queue.kind_of[jobs]]]
    if len(jobs):
        vacant = left.copy()
        vacant.free, vacant.searches = queue.node_set.allocatable(queue.goods).copy(), SearchLog()
        fits = fitting(vacant, jobs)
        yield vacant, jobs[~fits]
        jobs = jobs[fits]
        jobs = jobs[fitting(left.without_pod_rules(without_volumes=True), jobs)]
        yield left, jobs[~fitting(left, jobs)]


def _rules_of(capacity: FreeCapacity, job: int) -> Wait:
    """The wait of a job that would fit but for its pod rules or its volumes."""
    pods = capacity.queue.jobs[job].pods
    names = {rule.name for shape in set(pods) for rule in shape.pod_rules.filters}
    has_volumes = any(shape.constraints.volumes for shape in pods)
    if len(names) > 1 or has_volumes:
        found = obstacles(capacity, capacity.queue.kind_of[job])
        names = found or ({"the node affinity of its volumes"} if has_volumes else names)
    who = "it" if len(pods) == 1 else f"some of its {len(pods)} pods"
    causes = " and ".join(sorted(names)[:_MAX_NAMED])
    return Wait(Reason.PLACEMENT_RULE, f"the nodes with room are closed to {who} by {causes}")


def _not_on_open_nodes(queue: Queue, verdict: Verdict, job: int) -> Wait:
    """The wait of a job that the open nodes could not hold even if they were empty."""
    wait, pods = _never_fits(queue, verdict, job), queue.jobs[job].pods
    closed = ClosedNodes.of(queue.node_set, queue.cache)
    if wait is not TOO_MANY_GOODS and (nodes := closed.needed_by(pods)):
        message = f"the nodes in service cannot hold it, and {_closures(nodes)}"
        return Wait(wait.reason, message, remedy=_WHEN_NODES_OPEN)
    if wait is NO_ELIGIBLE_NODE and all(closed.match(shape.constraints) for shape in set(pods)):
        return _TOO_LARGE_FOR_CLOSED_NODES
    return wait


def _closures(nodes: Sequence[Node]) -> str:
    names: dict[str, list[str]] = {}
    for node in nodes:
        names.setdefault(node.closure, []).append(node.name)
    return " and ".join(
        f"{some_of(its)} {'is' if len(its) == 1 else 'are'} {closure}"
        for closure, its in sorted(names.items())
    )


def _never_fits(queue: Queue, verdict: Verdict, job: int) -> Wait:
    """The reason why a job does not fit even in an empty cluster."""
    pods = queue.jobs[job].pods
    for shape in dict.fromkeys(pods):
        if not queue.unsold_goods.isdisjoint(shape.demand):
            return TOO_MANY_GOODS
        largest = queue.node_set.largest(shape.constraints)
        if largest is None:
            return _no_eligible_node(shape.constraints, queue.node_set)
        short = [
            f"{format_units(good, amount)} {good} "
            f"(the largest has {format_units(good, largest.get(good, 0))})"
            for good, amount in shape.demand.items()
            if amount > largest.get(good, 0)
        ]
        if short:
            which = " that can reach its volumes" * bool(shape.constraints.volumes)
            return Wait(Reason.TOO_LARGE, f"no eligible node{which} has {' or '.join(short)}")
    if verdict is Verdict.NOT_FOUND:
        cause = f"a bounded search found no way to fit its {len(pods)} pods on empty nodes"
        return Wait(Reason.SEARCH_LIMIT, f"{cause}, though there may be one")
    if len(pods) > 1:
        return Wait(Reason.TOO_LARGE, f"its {len(pods)} pods do not fit even on empty nodes")
    return Wait(Reason.TOO_LARGE, f"no eligible node has {describe(pods[0].demand)} together")


def _no_eligible_node(constraints: Constraints, node_set: NodeSet) -> Wait:
    if node_set.eligible(replace(constraints, volumes=())).any():
        return Wait(
            Reason.PLACEMENT_RULE,
            "no eligible node can reach, or provision, its volumes or its devices",
        )
    if node_set.eligible(replace(constraints, volumes=(), features=())).any():
        return Wait(
            Reason.PLACEMENT_RULE, f"no eligible node has {' and '.join(constraints.features)}"
        )
    return NO_ELIGIBLE_NODE


def describe(demand: Mapping[str, int]) -> str:
    """A demand in words.

    >>> describe({"cpu": 500, "memory": 2**30, "pods": 1})
    '0.5 cpu, 1Gi memory'
    """
    amounts = (f"{format_units(good, n)} {good}" for good, n in demand.items() if good != "pods")
    return ", ".join(amounts) or ("a pod slot" if demand else "nothing")
