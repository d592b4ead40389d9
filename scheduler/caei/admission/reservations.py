"""Reserving nodes for jobs that the market keeps passing over."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from caei.admission.builder import DecisionBuilder
from caei.admission.model.reservations import Reservation, ReservationState
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.patience import before_head_start, before_reservation
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.choose import closest_to
from caei.admission.placement.fit import fitting
from caei.admission.placement.gangs import find
from caei.admission.queue.tenants import Tenants
from caei.market.numeric.arrays import Bools, Floats, Indices, occurrence, ordered_by

# Further down the ranks, a job is noticed again when it is next overtaken.
_MAX_REMEMBERED = 2000
_REMEMBERED_OF_A_KIND = 50
_MAX_MISSES = 16
_SLOW = 4  # times reserveAfter, and then twice as long for each further set of nodes


def update_reservations(
    builder: DecisionBuilder,
    capped: Bools,
    snapshot: Snapshot,
    tenants: Tenants | None,
    policy: Policy,
) -> ReservationState:
    """Keep the reservations that still stand, and make more for the overtaken, in rank order."""
    queue, before, now = builder.queue, snapshot.reservation_state, snapshot.now
    # Room that was kept in this round, and is not in the next, is to be offered again.
    soon = now if before.reservations else math.inf
    # No job is followed until it could be due within `reserveAfter`.
    lifetimes = builder.lifetimes
    due = min(before_reservation(lifetimes, policy), before_head_start(lifetimes, policy))
    is_holder = queue.jobs.has(before.reservations)
    followed = is_holder | queue.resumes
    followed[: queue.jobs.created_by(now - (due - policy.reserve_after))] = True
    followed &= builder.waiting & ~capped
    if not followed.any():
        return ReservationState(review_at=soon)
    shares, standing = np.zeros(len(queue.jobs)), np.zeros(len(queue.jobs), dtype=np.intp)
    if tenants:
        values, ranks = np.unique(tenants.shares(), return_inverse=True)
        shares = values[standing := ranks[tenants.of]]
    by_rank = ordered_by(~queue.resumes, -queue.priority, standing)
    has_news = not is_holder[list(builder.assignments)].all()
    overtaken = (
        _overtaken(builder, by_rank, tenants, shares)
        if has_news
        else queue.jobs.has(before.overtaken)
    )
    in_line = overtaken | queue.resumes | is_holder | queue.jobs.has(before.no_chance_since)
    line = by_rank[(in_line & followed)[by_rank]]
    if not len(line):
        return ReservationState(review_at=soon)

    planner = _Planner(builder, snapshot, policy)
    line = line[fitting(planner.drained, line)]
    # Each kind of job is remembered, or a flood of one would hide the others.
    line = line[
        is_holder[line]
        | (occurrence(queue.pattern_of[queue.kind_of[line]]) < _REMEMBERED_OF_A_KIND)
    ]
    line = line[is_holder[line] | (np.arange(len(line)) < _MAX_REMEMBERED)]
    unbidden = queue.jobs.take(line[~builder.priced_out[line]])
    since = {job.key: before.no_chance_since.get(job.key, now) for job in unbidden}
    has_chances = ~queue.jobs.has({k for k, t in since.items() if t + policy.reserve_after <= now})

    # Only a higher priority takes nodes away: a reservation that moves starves its job.
    # Among equals, a job that never gets the chance to buy goes before one that is outbid.
    keys = (~queue.resumes, -queue.priority, ~is_holder, standing, has_chances)
    for job in line[ordered_by(*(key[line] for key in keys))].tolist():
        if is_holder[job]:
            planner.keep(job, before.reservations[queue.jobs[job].key])
        elif planner.has_nodes_to_give and (
            overtaken[job] or not has_chances[job] or queue.resumes[job]
        ):
            planner.grant(job)
    for job in np.flatnonzero(queue.jobs.has(planner.reservations)).tolist():
        planner.widen(job)
    is_settled = before.reservations.items() <= planner.reservations.items()
    recent = frozenset(job.key for job in queue.jobs.take(line[overtaken[line]]))
    return ReservationState(
        recent, since, planner.reservations, planner.review_at if is_settled else soon
    )


def _overtaken(
    builder: DecisionBuilder, by_rank: Indices, tenants: Tenants | None, shares: Floats
) -> Bools:
    """The jobs on whose eligible nodes one of lower rank has just been admitted."""
    queue = builder.queue
    rank = np.empty(len(by_rank), dtype=np.intp)
    rank[by_rank] = np.arange(len(by_rank))
    lowest = np.full(len(queue.node_set.nodes), -1)
    admitted, places = list(builder.assignments), list(builder.assignments.values())
    np.maximum.at(lowest, np.concatenate(places), rank[admitted].repeat([*map(len, places)]))
    by_rule = np.array([lowest[mask].max(initial=-1) for mask in queue.eligible])
    by_kind = queue.any_pod(by_rule[queue.rule_of])
    overtaken = np.asarray(rank < by_kind[queue.kind_of])
    if tenants:  # to be outbid by a tenant that held less is fair
        had = tenants.shares_before[tenants.of[admitted]].max()
        is_fair = builder.priced_out & (shares > had)
        overtaken &= ~is_fair | (queue.priority > queue.priority[admitted].min())
    return overtaken


def usable_sets(capacity: FreeCapacity, job: int, sets: Iterable[Sequence[str]]) -> list[Indices]:
    """Those of a reservation's sets of nodes that still exist and suit the job."""
    queue = capacity.queue
    rules = queue.rule_of[queue.pods(queue.kind_of[job])].tolist()
    return [
        nodes
        for nodes in map(queue.node_set.positions, sets)
        if len(nodes) == len(rules)
        and all(queue.eligible[r][node] for r, node in zip(rules, nodes.tolist(), strict=True))
    ]


class _Planner:
    """Reserves nodes, each for one job, up to the limit. The first job gets what it needs."""

    def __init__(self, builder: DecisionBuilder, snapshot: Snapshot, policy: Policy) -> None:
        self.reservations: dict[str, Reservation] = {}
        self.review_at = math.inf
        self.drained = FreeCapacity(builder.queue, snapshot.usage.drained())
        self._builder, self._snapshot, self._policy = builder, snapshot, policy
        self._nodes_left = math.floor(policy.reserve_fraction * len(snapshot.node_set.nodes))
        self._unplaceable: set[int] = set()

    @property
    def has_nodes_to_give(self) -> bool:
        return not self.reservations or (
            self._nodes_left > 0 and len(self._unplaceable) < _MAX_MISSES
        )

    def keep(self, job: int, reservation: Reservation) -> None:
        """Carry a reservation over, on those of its sets that can still take the job."""
        pods = self.drained.queue.pods(self.drained.queue.kind_of[job])
        for nodes in usable_sets(self.drained, job, reservation.sets):
            if self.drained.holds(pods, nodes):
                self._give(job, nodes, reservation.since)

    def grant(self, job: int) -> None:
        """Make a reservation for a job, once it has waited long enough."""
        waiting = self.drained.queue.jobs[job]
        least = before_reservation(self._builder.lifetimes, self._policy)
        if waiting.resumes or self._is_past(waiting.created + least):
            self._give_closest(
                job, self._snapshot.now, -math.inf if waiting.resumes else waiting.created
            )

    def widen(self, job: int) -> None:
        """Add a set of nodes to a reservation that is slow to drain."""
        held = self.reservations.get(self.drained.queue.jobs[job].key)
        lifetimes = self._builder.lifetimes
        slow = max(
            _SLOW * self._policy.reserve_after,
            before_reservation(lifetimes, self._policy, lifetimes.typical),
        )
        if held and self._is_past(held.since + slow * 2 ** (len(held.sets) - 1) + 1):
            self._give_closest(job, held.since, -math.inf)

    def _is_past(self, moment: float) -> bool:
        if moment > self._snapshot.now:
            self.review_at = min(self.review_at, moment)
        return moment <= self._snapshot.now

    def _pays(self, kind: int, nodes: Indices, created: float) -> bool:
        now, pods = self._free_now, self.drained.queue.pods(kind)
        left = now.free.copy()
        np.subtract.at(left.T, nodes, now.queue.need.T[pods])
        if not (is_short := (left[:, nodes] < 0).any(axis=0)).any():
            return True
        oldest = now.lifetimes.ages[nodes[is_short]].max()
        return self._is_past(created + before_reservation(now.lifetimes, self._policy, oldest))

    def _give_closest(self, job: int, since: float, created: float) -> None:
        kind = int(self.drained.queue.kind_of[job])
        if kind not in self._unplaceable:
            nodes = find(self.drained, kind, closest_to(self._free_now), self._free_now)
            if nodes is None or not (
                self._pays(kind, nodes, created) and self._give(job, nodes, since)
            ):
                self._unplaceable.add(kind)

    def _give(self, job: int, nodes: Indices, since: float) -> bool:
        queue, count = self.drained.queue, len(set(nodes.tolist()))
        key = queue.jobs[job].key
        sets = self.reservations[key].sets if key in self.reservations else ()
        # The first may pass the limit even for a second set, while half the nodes still admit.
        is_first = self.reservations.keys() <= {key} and (
            not sets or (len(sets) == 1 and 4 * count <= len(queue.node_set.nodes))
        )
        if count > self._nodes_left and not is_first:
            return False
        self.reservations[key] = Reservation((*sets, queue.node_set.names(nodes)), since)
        self.drained.close(queue.pods(queue.kind_of[job]), nodes)
        self._nodes_left -= count
        return True

    @cached_property
    def _free_now(self) -> FreeCapacity:
        return self._builder.capacity_left()
