"""Saving room for jobs that the market keeps passing over."""

import math
from bisect import bisect_right
from functools import cached_property
from operator import attrgetter

import numpy as np

from caei.admission.model import Memory, Policy, Reservation, Snapshot
from caei.admission.placement import Seats, pack_front, seat
from caei.admission.room import Room
from caei.admission.tally import Tally
from caei.admission.tenancy import Tenancy
from caei.market.arrays import Bools, Floats, Indices, occurrence

# Further down the ranks, a job is noticed again when it is next overtaken.
_MAX_REMEMBERED = 2000
_REMEMBERED_OF_A_KIND = 50
_MAX_MISSES = 16
_SLOW = 4  # times reserveAfter, and then twice as long for each further set of nodes


def resume(room: Room) -> Seats:
    """What was admitted before goes before all else: half a gang only holds its room idle."""
    seats: Seats = {}
    for job in np.flatnonzero(room.queue.resumes).tolist():
        if (nodes := room.find(room.queue.kind_of[job])) is not None:
            room.take(room.queue.pods(room.queue.kind_of[job]), nodes)
            seats[job] = nodes
    return seats


def claim(room: Room, jobs: Indices, snapshot: Snapshot, policy: Policy) -> Seats:
    """Start the jobs whose saved room is free. What is still being saved leaves the supply."""
    queue, reservations = room.queue, snapshot.memory.reservations
    holders = jobs[queue.jobs.has(reservations)[jobs]].tolist()
    saved = {job: _sets(room, job, reservations[queue.jobs[job].key]) for job in holders}
    taken = np.zeros(len(queue.fleet.nodes), dtype=bool)
    taken[[node for sets in saved.values() for nodes in sets for node in nodes]] = True
    seats: Seats = {}
    for job, sets in saved.items():
        waiting, kind = queue.jobs[job], queue.kind_of[job]
        pods = queue.pods(kind)
        nodes = next((nodes for nodes in sets if room.holds(pods, nodes)), None)
        # Letting every holder roam at once would turn the market into a queue by age.
        is_slow = snapshot.now >= reservations[waiting.key].since + policy.reserve_after
        if nodes is None and (is_slow or len(pods) > 1):
            others, trial = taken.copy(), room.copy()
            others[[node for nodes in sets for node in nodes]] = False
            trial.free[:, others] = 0
            nodes = trial.find(kind)
        if nodes is not None:
            seats[job] = nodes
            room.take(pods, nodes)
        # Even if it has started, its nodes stay drained this round for the next in line.
        for kept in sets:
            room.take(pods, kept)
            room.free[:, kept] = room.free[:, kept].clip(min=0)
    return seats


def overdue(room: Room, jobs: Indices, snapshot: Snapshot, policy: Policy) -> Seats:
    """Jobs that go ahead of the market as soon as they fit, which keeps no room idle.

    They are those that room seldom suits, and with job incomes those that have waited too long.
    With tenant incomes the jobs that wait longest are the flood's.
    """
    limit = snapshot.now - policy.overdue_after if policy.incomes == "job" else -math.inf
    is_late = jobs < bisect_right(room.queue.jobs, limit, key=attrgetter("created"))
    memory, long_ago = snapshot.memory, snapshot.now - policy.reserve_after
    shut_out = {
        key for key in memory.passed if memory.no_chance_since.get(key, math.inf) <= long_ago
    }
    late = jobs[is_late | room.queue.jobs.has(shut_out)[jobs]]
    if not len(late):
        return {}
    late = late[room.fitting(late)]
    return seat(room, late, pack_front(room, late))


def reserve(
    tally: Tally, capped: Bools, snapshot: Snapshot, tenancy: Tenancy | None, policy: Policy
) -> Memory:
    """Keep the reservations that still stand, and make more for the overtaken, in rank order."""
    queue, before, now = tally.queue, snapshot.memory, snapshot.now
    shares = tenancy.shares()[tenancy.of] if tenancy else np.zeros(len(queue.jobs))
    by_rank = np.lexsort((shares, -queue.priority, ~queue.resumes))
    is_holder = queue.jobs.has(before.reservations)
    has_news = not is_holder[list(tally.seats)].all()
    passed = (
        _overtaken(tally, by_rank, tenancy, shares) if has_news else queue.jobs.has(before.passed)
    )
    in_line = (
        passed | queue.resumes | is_holder | queue.jobs.has(before.no_chance_since)
    ) & ~capped
    line = tally.still_waiting(by_rank[in_line[by_rank]])
    # Room that was kept in this round, and is not in the next, is to be offered again.
    soon = now if before.reservations else math.inf
    if not len(line):
        return Memory(review_at=soon)

    planner = _Planner(tally, snapshot, policy)
    line = line[planner.empty.fitting(line)]
    # Each kind of job is remembered, or a flood of one would hide the others.
    line = line[is_holder[line] | (occurrence(queue.kind_of[line]) < _REMEMBERED_OF_A_KIND)]
    line = line[is_holder[line] | (np.arange(len(line)) < _MAX_REMEMBERED)]
    unbidden = queue.jobs.take(line[~tally.priced_out[line]])
    since = {job.key: before.no_chance_since.get(job.key, now) for job in unbidden}
    has_chances = ~queue.jobs.has({k for k, t in since.items() if t + policy.reserve_after <= now})

    # Only a higher priority takes nodes away: a reservation that moves starves its job.
    # Among equals, a job that never gets the chance to buy goes before one that is outbid.
    ranks = (has_chances, shares, ~is_holder, -queue.priority, ~queue.resumes)
    for job in line[np.lexsort([rank[line] for rank in ranks])].tolist():
        if is_holder[job]:
            planner.keep(job, before.reservations[queue.jobs[job].key])
        elif planner.has_nodes_to_give and (
            passed[job] or not has_chances[job] or queue.resumes[job]
        ):
            planner.grant(job)
    for job in np.flatnonzero(queue.jobs.has(planner.reservations)).tolist():
        planner.widen(job)
    is_settled = before.reservations.items() <= planner.reservations.items()
    recent = frozenset(job.key for job in queue.jobs.take(line[passed[line]]))
    return Memory(recent, since, planner.reservations, planner.review_at if is_settled else soon)


def _overtaken(tally: Tally, by_rank: Indices, tenancy: Tenancy | None, shares: Floats) -> Bools:
    """The jobs on whose eligible nodes one of lower rank has just been admitted."""
    queue = tally.queue
    rank = np.empty(len(by_rank), dtype=np.intp)
    rank[by_rank] = np.arange(len(by_rank))
    lowest = np.full(len(queue.fleet.nodes), -1)
    admitted, sizes = list(tally.seats), [len(nodes) for nodes in tally.seats.values()]
    np.maximum.at(lowest, np.concatenate([*tally.seats.values()]), np.repeat(rank[admitted], sizes))
    by_rule = np.array([lowest[mask].max(initial=-1) for mask in queue.eligible])
    by_kind = by_rule[queue.rule_of[queue.shape_of]]
    for kind, shapes in queue.gangs.items():
        by_kind[kind] = by_rule[queue.rule_of[shapes]].max()
    overtaken = np.asarray(rank < by_kind[queue.kind_of])
    if tenancy:  # to be outbid by a tenant that held less is fair
        had = tenancy.shares_before[tenancy.of[admitted]].max()
        is_fair = tally.priced_out & (shares > had)
        overtaken &= ~is_fair | (queue.priority > queue.priority[admitted].min())
    return overtaken


def _sets(room: Room, job: int, reservation: Reservation) -> list[Indices]:
    """Those of a reservation's sets of nodes that still exist and suit the job."""
    queue = room.queue
    rules = queue.rule_of[queue.pods(queue.kind_of[job])]
    sets = [queue.fleet.positions(names) for names in reservation.sets]
    return [
        nodes
        for nodes in sets
        if len(nodes) == len(rules)
        and all(queue.eligible[rule][node] for rule, node in zip(rules, nodes, strict=True))
    ]


class _Planner:
    """Hands out nodes, each to one job, up to the limit; the first job gets what it needs."""

    def __init__(self, tally: Tally, snapshot: Snapshot, policy: Policy) -> None:
        self.reservations: dict[str, Reservation] = {}
        self.review_at = math.inf
        self.empty = Room(tally.queue, snapshot.lasting)  # once all that will end has ended
        self._tally, self._snapshot, self._after = tally, snapshot, policy.reserve_after
        self._nodes_left = math.floor(policy.reserve_fraction * len(snapshot.fleet.nodes))
        self._hopeless: set[int] = set()

    @property
    def has_nodes_to_give(self) -> bool:
        return not self.reservations or (self._nodes_left > 0 and len(self._hopeless) < _MAX_MISSES)

    def keep(self, job: int, reservation: Reservation) -> None:
        pods = self.empty.queue.pods(self.empty.queue.kind_of[job])
        for nodes in _sets(self.empty, job, reservation):
            if self.empty.holds(pods, nodes):
                self._give(job, nodes, reservation.since)

    def grant(self, job: int) -> None:
        waiting = self.empty.queue.jobs[job]
        if waiting.resumes or self._is_past(waiting.created + self._after):
            self._give_closest(job, self._snapshot.now)

    def widen(self, job: int) -> None:
        held = self.reservations.get(self.empty.queue.jobs[job].key)
        if held and self._is_past(held.since + _SLOW * self._after * 2 ** (len(held.sets) - 1) + 1):
            self._give_closest(job, held.since)

    def _is_past(self, moment: float) -> bool:
        if moment > self._snapshot.now:
            self.review_at = min(self.review_at, moment)
        return moment <= self._snapshot.now

    def _give_closest(self, job: int, since: float) -> None:
        kind = int(self.empty.queue.kind_of[job])
        if kind not in self._hopeless:
            nodes = self.empty.closest(kind, self._free_now)
            if nodes is None or not self._give(job, nodes, since):
                self._hopeless.add(kind)

    def _give(self, job: int, nodes: Indices, since: float) -> bool:
        queue, count = self.empty.queue, len(set(nodes.tolist()))
        key = queue.jobs[job].key
        sets = self.reservations[key].sets if key in self.reservations else ()
        # The first may pass the limit even for a second set, while half the nodes still admit.
        is_first = self.reservations.keys() <= {key} and (
            not sets or (len(sets) == 1 and 4 * count <= len(queue.fleet.nodes))
        )
        if count > self._nodes_left and not is_first:
            return False
        self.reservations[key] = Reservation((*sets, queue.fleet.names(nodes)), since)
        self.empty.free[:, nodes] = 0
        self._nodes_left -= count
        return True

    @cached_property
    def _free_now(self) -> Room:
        return self._tally.room_left()
