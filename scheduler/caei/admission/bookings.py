"""Choosing the nodes of each booking, and starting jobs on them."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from caei.admission.ledger import Ledger
from caei.admission.model.holds import Cause, Hold
from caei.admission.model.jobs import Shape, Via
from caei.admission.model.nodes import MAX_AMOUNT, by_good
from caei.admission.model.windows import Booked, Booking
from caei.admission.placement.assign import assign
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
from caei.admission.placement.plans import pack_front
from caei.admission.placement.timeline import pod_ends
from caei.market.numeric.arrays import Amounts, Floats, Indices, ordered_by, summable
from caei.quantity import format_amount

_LATE = "jobs that already run may hold a part of its room past its start, by their run times"


def book(ledger: Ledger) -> None:
    """Hold the room of each booking that can be met. Those that have nodes already go first."""
    snapshot, (_, _, ends) = ledger.snapshot, ledger.queue.node_set.maintenance
    ledger.review_by(ends[ends > ledger.now].min(initial=math.inf))
    if not (live := [each for each in snapshot.bookings if not ledger.is_past(each.window.end)]):
        return
    earlier, chooser = (
        {each.booking: each.hold for each in snapshot.memory.bookings},
        _Chooser(ledger),
    )
    for booking in sorted(live, key=lambda each: (not earlier.get(each), each)):
        ledger.bookings.append(booked := chooser.nodes_for(booking, earlier.get(booking)))
        if booked.hold:
            ledger.room.book(booked.hold)
            ledger.is_past(booking.window.start)


def start_booked(ledger: Ledger, jobs: Indices) -> None:
    """Start a namespace's jobs on the room that it has booked, by priority and then age."""
    queue, room = ledger.queue, ledger.room
    for namespace in room.booking_namespaces:
        if not len(line := ledger.line_of(namespace, jobs)):
            continue
        goods = [queue.goods.index(g) for g in ledger.booked_goods(namespace) if g in queue.goods]
        least_missed: dict[int, float] = {}  # by kind: an end with which it found no room
        ends, booked = room.capacity.lifetimes.ends, room.booked_nodes(namespace)
        trial = room.open_to(queue.jobs[line[0]])
        for job in line[fitting(trial, line)].tolist():
            kind = queue.kind_of.item(job)
            if ledger.starts_left <= 0:
                return
            if kind in least_missed and least_missed[kind] <= ends[job]:
                continue
            is_wanted = queue.demands[kind, goods] > 0
            unused = booked & (room.unused_booking(namespace)[goods][is_wanted] > 0).all(axis=0)
            trial = room.open_to(queue.jobs[job]).for_job(job)
            nodes = find(trial.within(unused), kind)
            if nodes is None and queue.is_gang[kind] and is_wanted.any():
                nodes = find(trial, kind)  # a gang may be larger than its booking
            if nodes is not None and unused[nodes].any():
                ledger.commit({job: nodes})
            else:
                least_missed[kind] = ends[job]


def lend_booked(ledger: Ledger) -> None:
    """Start jobs that can be stopped on the booked room that is idle, cheapest first."""
    queue, shares = ledger.queue, ledger.shares
    if not (ledger.policy.preemption and ledger.room.booking_namespaces and ledger.starts_left > 0):
        return
    jobs = np.flatnonzero(ledger.in_play & (queue.jobs.column("is_preemptible") > 0))
    trial, most = ledger.room.open_to(may_borrow=True), ledger.starts_left
    if len(jobs := jobs[fitting(trial, jobs)]):
        sizes = queue.sizes[queue.kind_of[jobs]]
        jobs = jobs[shares.order(queue.jobs.take(jobs), sizes, shares.size)]
        assignments = assign(trial, jobs, pack_front(trial, jobs, most), most=most)
        ledger.commit(assignments, [Via.LEFTOVER] * len(assignments))


class _Outlook(NamedTuple):
    """[good, node] tables of the room for one booking."""

    lasting: Amounts  # during its window, once the jobs that may end by then have
    by_plan: Amounts  # at its start, if the jobs that declared nothing have ended
    clear: Amounts  # at its start, if they have not
    own: Amounts  # what its namespace holds, if it has begun


class _Chooser:
    """Gives a booking as few nodes as will do, each with its share of the node's other goods."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._node_set = ledger, ledger.queue.node_set
        self._goods, usage = tuple(self._node_set.total), ledger.snapshot.usage
        self._size = self._node_set.allocatable(self._goods)
        self._used = ledger.queue.table(usage.used, "all used", self._goods)
        self._permanent = ledger.queue.table(usage.permanent, "all permanent", self._goods)
        self._ends = pod_ends(ledger.queue, usage, ledger.now, self._goods)

    def nodes_for(self, booking: Booking, earlier: Hold | None) -> Booked:
        """It keeps its `earlier` nodes, unless something is in the way there."""
        limit = self._ledger.snapshot.limits.get(booking.namespace, {})
        for good, amount in booking.amounts:
            if amount > (most := limit.get(good, self._node_set.total.get(good, 0))):
                has = "its namespace's limit is" if good in limit else "the ready nodes have"
                return Booked(booking, None, f"{has} only {format_amount(good, most)}")
        outlook = self._outlook(booking)
        if earlier and self._node_set.index.keys() >= set(earlier.nodes):
            nodes, pieces = self._laid_out(earlier)
            if (pieces <= outlook.clear[:, nodes]).all():
                return Booked(booking, earlier)
        for good, amount in booking.amounts:
            left = outlook.lasting[self._goods.index(good)] if good in self._goods else [0]
            if amount > (most := sum(map(int, left))):
                causes = "services, maintenance, other bookings and jobs that run past its end"
                return Booked(booking, None, f"{causes} leave only {format_amount(good, most)}")
        nodes, pieces = self._chosen(booking, outlook, earlier)
        shapes = (Shape(dict(zip(self._goods, each, strict=True))) for each in pieces.T.tolist())
        where, window = (tuple(shapes), self._node_set.names(nodes)), booking.window
        hold = Hold(booking.namespace, Cause.BOOKING, *where, window.start, window.end)
        is_late = (pieces > outlook.by_plan[:, nodes]).any() and not self._may_stop(booking)
        return Booked(booking, hold, _LATE * bool(is_late))

    def _may_stop(self, booking: Booking) -> bool:
        """Whether what is in its way may be lent to, and so no cause for a warning."""
        return self._ledger.policy.preemption and booking.window.start <= self._ledger.now

    def _outlook(self, booking: Booking) -> _Outlook:
        ledger, window = self._ledger, booking.window
        start, size = max(window.start, ledger.now), self._size.copy()
        for other in (each.hold for each in ledger.bookings if each.hold):
            if window.overlaps(other.start, other.end):
                nodes, pieces = self._laid_out(other)
                size[:, nodes] -= pieces
        size[:, self._node_set.closing(start) < window.end] = 0
        own = np.zeros_like(size)
        if window.start <= ledger.now:
            held = ledger.snapshot.usage.of_namespace(booking.namespace, self._node_set.index)
            own = self._node_set.table(held, self._goods)
        lasting = size - np.maximum(self._permanent - own, 0)
        if not ledger.policy.preemption:
            lasting -= np.maximum(self._staying(np.nextafter(window.end, 0)) - own, 0)
        lasting, staying = lasting.clip(min=0), self._staying(start)
        by_plan = size - np.maximum(self._permanent + staying - own, 0)
        clear = size - (self._used - self._declared + staying - own)
        return _Outlook(lasting, np.minimum(by_plan, lasting), np.minimum(clear, lasting), own)

    def _chosen(
        self, booking: Booking, outlook: _Outlook, earlier: Hold | None
    ) -> tuple[Indices, Amounts]:
        """Some nodes, and the [good, node] piece of each."""
        ledger, node_set, lasting = self._ledger, self._node_set, outlook.lasting
        rows = [self._goods.index(good) for good, _ in booking.amounts]
        wanted = by_good([dict(booking.amounts)], [self._goods[row] for row in rows])
        is_other_device = np.array(["/" in good for good in self._goods])
        is_other_device[rows] = False

        def pieces_of(taken: Amounts, nodes: Indices | slice) -> Amounts:
            part = (taken / np.maximum(lasting[rows][:, nodes], 1)).max(axis=0)
            pieces: Amounts = np.minimum(
                np.ceil(part * lasting[:, nodes]).astype(np.int64), lasting[:, nodes]
            )
            pieces[is_other_device], pieces[rows] = 0, taken
            return pieces

        most = pieces_of(np.minimum(lasting[rows], wanted), slice(None))

        def lack(room: Amounts) -> Floats:
            return np.asarray(
                ((most - room) / np.maximum(self._size, 1)).max(0, initial=0).round(3)
            )

        was_chosen, own = node_set.mask(earlier.nodes if earlier else ()), outlook.own[rows].sum(0)
        holds = ledger.snapshot.memory.holds
        order = ordered_by(
            self._taints(dict(booking.amounts)),  # 1. Its pods may not tolerate a taint.
            ~(
                was_chosen & (own > 0)
            ),  # 2. To leave its own pods would give it more than it booked.
            lack(outlook.by_plan),  # 3. The least that is sure to be in the way,
            lack(outlook.clear),  # 4. and the least that may be.
            -own,
            ~was_chosen,
            node_set.mask(node for hold in holds for node in hold.nodes),
            lasting[is_other_device].any(axis=0),
            -(most[rows] / wanted).sum(axis=0),  # 5. The fewest nodes.
        )
        offered = summable(lasting[rows][:, order], len(order))
        left = (wanted - offered.cumsum(axis=1) + offered).clip(0, MAX_AMOUNT)
        taken = np.minimum(offered, left).astype(np.int64)
        chosen = np.flatnonzero(taken.any(axis=0))
        chosen = chosen[np.argsort(order[chosen])]
        return order[chosen], pieces_of(taken[:, chosen], order[chosen])

    def _taints(self, goods: dict[str, int]) -> Indices:
        """[node]: how many it has. Pods that ask for a device tolerate a taint of its name."""
        taints = (
            sum(each.key not in goods and each.effect != "PreferNoSchedule" for each in node.taints)
            for node in self._node_set.nodes
        )
        return np.fromiter(taints, np.intp)

    def _laid_out(self, hold: Hold) -> tuple[Indices, Amounts]:
        pieces = by_good([shape.demand for shape in hold.pods], self._goods)
        return self._node_set.positions(hold.nodes), pieces

    @cached_property
    def _declared(self) -> Amounts:
        return self._staying(-math.inf)

    def _staying(self, moment: float) -> Amounts:
        """[good, node]: what the pods hold that have declared to run past a moment."""
        held = np.zeros_like(self._size)
        self._ends.only(self._ends.times > moment).apply(held, math.inf)
        return held
