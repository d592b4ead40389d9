"""Choosing the nodes of each booking."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from caei.admission.ledger import Ledger
from caei.admission.model.holds import Cause, Hold
from caei.admission.model.jobs import RunningJob, Shape
from caei.admission.model.nodes import MAX_AMOUNT, by_good
from caei.admission.model.preemption import can_be_stopped
from caei.admission.model.usage import Totals, add_usage
from caei.admission.model.windows import Booked, Booking
from caei.admission.placement.timeline import pod_ends
from caei.market.numeric.arrays import Amounts, Bools, Floats, Indices, ordered_by, summable
from caei.quantity import format_amount, is_device

_LATE = "by their run times, jobs that already run will hold a part of its room past its start"
_ESSENTIAL = ("cpu", "memory", "pods")  # a node that has none of one left is of no use


def book(ledger: Ledger) -> None:
    """Hold the room of each booking that can be met. Those that have nodes already go first."""
    snapshot, (_, _, ends) = ledger.snapshot, ledger.queue.node_set.maintenance
    ledger.review_by(ends[ends > ledger.now].min(initial=math.inf))
    if not (live := [each for each in snapshot.bookings if not ledger.is_past(each.window.end)]):
        return
    chooser = _Chooser(ledger)
    earlier = {each.booking: each.hold for each in snapshot.memory.bookings if each.hold}
    gone = earlier.keys() - live

    def is_edited(booking: Booking) -> bool:
        windows = (each.window for each in gone if each.namespace == booking.namespace)
        return any(booking.window.overlaps(each.start, each.end) for each in windows)

    for booking in sorted(live, key=lambda each: (each not in earlier, not is_edited(each), each)):
        ledger.bookings.append(booked := chooser.nodes_for(booking, earlier.get(booking)))
        if booked.hold:
            ledger.room.book(booked.hold)
        if booking.window.start > ledger.now:
            ledger.review_by(booking.window.start)


class _Supply(NamedTuple):
    """[good, node] tables of the room for one booking."""

    most: Amounts  # during its window, once every job has ended that may end by then
    hoped: Amounts  # at its start, if the jobs that declared nothing have ended
    sure: Amounts  # at its start, if they have not
    own: Amounts  # what its namespace holds, if it has begun


class _Chooser:
    """Gives a booking as few nodes as will do, each with its share of the node's other goods."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._node_set = ledger, ledger.queue.node_set
        self._goods, usage = tuple(self._node_set.total), ledger.snapshot.usage
        self._is_device = np.array([is_device(good) for good in self._goods], dtype=bool)
        self._size = self._node_set.allocatable(self._goods)
        self._used = ledger.queue.table(usage.used, "all used", self._goods)
        self._permanent = ledger.queue.table(usage.permanent, "all permanent", self._goods)
        self._ends = pod_ends(ledger.queue, usage, ledger.now, self._goods)

    def nodes_for(self, booking: Booking, earlier: Hold | None) -> Booked:
        """It keeps its `earlier` nodes, unless something is in the way there."""
        snapshot, scope = self._ledger.snapshot, booking.scope
        scoped = snapshot.scoped_limits.get(booking.namespace, {}).get(scope, {})
        limit = {**snapshot.limits.get(booking.namespace, {}), **scoped}
        siblings = [
            each
            for each in self._overlapping(booking)
            if each.booking.namespace == booking.namespace
        ]
        for good, amount in booking.amounts:
            if amount > (most := self._node_set.total_within(scope).get(good, 0)):
                nodes_of_scope = "the ready nodes" + f" with {scope.name}" * bool(scope.name)
                return Booked(
                    booking, None, f"{nodes_of_scope} have only {format_amount(good, most)}"
                )
            beside = sum(dict(each.booking.amounts).get(good, 0) for each in siblings)
            if good in limit and amount + beside > limit[good]:
                cause = f"its namespace's limit is only {format_amount(good, limit[good])}"
                return Booked(booking, None, cause + ", for all its bookings" * bool(beside))
        supply = self._supply(booking)
        if earlier and self._node_set.index.keys() >= set(earlier.nodes):
            nodes, pieces = self._laid_out(earlier)
            if (pieces <= supply.sure[:, nodes]).all():
                return Booked(booking, earlier)
        for good, amount in booking.amounts:
            if amount > (most := sum(supply.most[self._goods.index(good)].tolist())):
                causes = "services, maintenance, other bookings and jobs that run past its end"
                return Booked(booking, None, f"{causes} leave only {format_amount(good, most)}")
        nodes, pieces = self._chosen(booking, supply, earlier)
        shapes = (Shape(dict(zip(self._goods, each, strict=True))) for each in pieces.T.tolist())
        names, window = self._node_set.names(nodes), booking.window
        hold = Hold(
            booking.namespace, Cause.BOOKING, tuple(shapes), names, window.start, window.end
        )
        is_late = (pieces > supply.hoped[:, nodes] + self._stoppable(hold)).any()
        return Booked(booking, hold, _LATE * bool(is_late))

    def _supply(self, booking: Booking) -> _Supply:
        ledger, window = self._ledger, booking.window
        start, last = max(window.start, ledger.now), np.nextafter(window.end, 0)
        others = defaultdict[str, Amounts](lambda: np.zeros_like(self._size))  # by namespace
        for other in (each.hold for each in self._overlapping(booking) if each.hold):
            nodes, pieces = self._laid_out(other)
            others[other.owner][:, nodes] += pieces
        size = self._size - sum(others.values())
        others.pop(booking.namespace, None)
        size[:, self._node_set.closing(start) < window.end] = 0
        size[:, ~self._node_set.within(booking.scope)] = 0
        own = np.zeros_like(size)
        if window.start <= ledger.now:
            held = ledger.snapshot.usage.of_namespace(booking.namespace, self._node_set.index)
            own = self._node_set.table(held, self._goods)
        most = size - np.maximum(self._permanent - own, 0)
        if not ledger.policy.preemption:
            most -= np.maximum(self._staying(last) - self._within(others, last) - own, 0)
        is_used_up = (most <= 0) & (self._size > 0)
        most = most.clip(min=0) * ~is_used_up[np.isin(self._goods, _ESSENTIAL)].any(axis=0)
        staying = self._staying(start)
        hoped = size - np.maximum(self._permanent + staying - self._within(others, start) - own, 0)
        within = self._within(others, start, undeclared=True)
        sure = size - (self._used - self._declared + staying - within - own)
        return _Supply(most, np.minimum(hoped, most), np.minimum(sure, most), own)

    def _overlapping(self, booking: Booking) -> Iterator[Booked]:
        """The bookings that hold room at some time in its window."""
        for each in self._ledger.bookings:
            if each.hold and booking.window.overlaps(each.hold.start, each.hold.end):
                yield each

    def _within(
        self, booked: Mapping[str, Amounts], moment: float, undeclared: bool = False
    ) -> Amounts:
        """[good, node]: what namespaces' pods hold of their own booked room past a moment."""
        total = np.zeros_like(self._size)
        for namespace, pieces in booked.items():
            held = Totals()
            for job, node, shape, end in self._pods_on(
                self._node_set.names(np.flatnonzero(pieces.any(axis=0)))
            ):
                if job.namespace == namespace and moment < end and (undeclared or end < math.inf):
                    add_usage(held, node, shape.demand)
            total += np.minimum(pieces, self._node_set.table(held, self._goods))
        return total

    def _pods_on(self, nodes: Iterable[str]) -> Iterator[tuple[RunningJob, str, Shape, float]]:
        """The admitted pods on some nodes, each with its declared end."""
        for name in nodes:
            for job in self._ledger.snapshot.usage.running.get(name, {}).values():
                ends = job.ends or [math.inf] * len(job.pods)
                for shape, node, end in zip(job.pods, job.nodes, ends, strict=True):
                    if node == name:
                        yield job, node, shape, end

    def _chosen(
        self, booking: Booking, supply: _Supply, earlier: Hold | None
    ) -> tuple[Indices, Amounts]:
        """Some nodes, and the [good, node] piece of each."""
        node_set = self._node_set
        wanted = by_good([dict(booking.amounts)], self._goods)
        is_booked = wanted[:, 0] > 0
        whole = self._pieces(np.minimum(supply.most, wanted), supply.most)

        def lack(room: Amounts) -> Floats:
            parts = (whole - room) / np.maximum(self._size, 1)
            return np.asarray(parts.max(axis=0, initial=0).round(3))

        was_chosen = node_set.mask(earlier.nodes if earlier else ())
        own, holds = supply.own[is_booked].sum(axis=0), self._ledger.snapshot.memory.holds
        is_scrap = supply.most < np.minimum(self._size, wanted)
        order = ordered_by(
            self._taints(booking),  # 1. Few taints, since its pods may not tolerate them.
            ~(was_chosen & (own > 0)),  # 2. Those that it uses, or it gets more than it booked.
            lack(supply.hoped),  # 3. The least that is sure to be in the way.
            is_scrap[self._is_device].any(axis=0),  # 4. Room for its largest pods.
            self._beside_others(booking),  # 5. No other booking just before or after.
            lack(supply.sure),  # 6. The least that may be in the way.
            -own,  # 7. Where its jobs run: after a restart, those were its nodes.
            ~was_chosen,  # 8. No needless move.
            node_set.mask(node for hold in holds for node in hold.nodes),  # 9. No reservation.
            supply.most[self._is_device & ~is_booked].any(axis=0),  # 10. No devices to strand.
            -(whole[is_booked] / wanted[is_booked]).sum(axis=0),  # 11. The fewest nodes.
        )
        offered = summable(supply.most[:, order], len(order))
        left = (wanted - offered.cumsum(axis=1) + offered).clip(0, MAX_AMOUNT)
        taken = np.zeros_like(supply.most)
        taken[:, order] = np.minimum(offered, left)
        nodes = np.flatnonzero(taken.any(axis=0))
        return nodes, self._pieces(taken[:, nodes], supply.most[:, nodes])

    def _pieces(self, taken: Amounts, most: Amounts) -> Amounts:
        """What is `taken` of each node, with at least the same part of its other goods."""
        parts = taken / np.maximum(most, 1)
        shares = np.minimum(np.ceil(parts.max(axis=0) * most).astype(np.int64), most)
        is_exact = self._is_device[:, None] | (parts == parts.max(axis=0))
        return np.where(is_exact, taken, shares)

    def _beside_others(self, booking: Booking) -> Bools:
        """Mark the nodes on which one namespace's booking would keep another's jobs off theirs."""
        ahead, window = self._ledger.policy.drain_ahead, booking.window
        return self._node_set.mask(
            node
            for hold in (each.hold for each in self._ledger.bookings if each.hold)
            if hold.owner != booking.namespace and not window.overlaps(hold.start, hold.end)
            if window.overlaps(hold.start - ahead, hold.end + ahead)
            for node in hold.nodes
        )

    def _stoppable(self, hold: Hold) -> Amounts:
        """[good, its node]: what jobs that it could stop have declared to hold past its start."""
        ledger, held = self._ledger, Totals()
        for job, node, shape, end in self._pods_on(hold.nodes if ledger.policy.preemption else ()):
            if job.namespace != hold.owner and hold.start < end < math.inf and can_be_stopped(job):
                add_usage(held, node, shape.demand)
        return by_good([held.get(name, {}) for name in hold.nodes], self._goods)

    def _taints(self, booking: Booking) -> Indices:
        """[node]: how many it has. Pods that ask for a device tolerate a taint of its name."""
        goods = dict(booking.amounts)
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
