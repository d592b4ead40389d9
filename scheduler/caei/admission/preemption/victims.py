"""The search for cheap victims. It clears node after node, and then spares any needless victim."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from caei.admission.model.jobs import Job, RunningJob, total_charge
from caei.admission.model.nodes import MAX_AMOUNT
from caei.admission.model.pod_rules import CLUSTER
from caei.admission.model.waits import Miss
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.choose import take_nodes
from caei.admission.placement.domains import pod_sets, room_by_domain
from caei.admission.placement.gangs import can_place, find
from caei.admission.placement.packing import slots_in
from caei.admission.preemption.candidates import Candidates
from caei.admission.preemption.rights import Rights
from caei.market.numeric.arrays import Bools, Floats, Indices

MAX_NODES_CLEARED = 256
_NODES_COMPARED, _NODES_TRIED = 3, 32
_DOMAINS_COMPARED, _DOMAINS_TRIED = 2, 6


class Clearance(NamedTuple):
    """A search's result: the nodes on which a job fits once these victims are gone."""

    nodes: Indices
    victims: list[RunningJob]
    budget: float


class _Option(NamedTuple):
    rank_per_pod: float
    rows: list[int]
    after: FreeCapacity


def clear_room(
    capacity: FreeCapacity,
    rights: Rights,
    job: Job,
    kind: int,
    offers: Iterable[tuple[float, Bools]],
) -> Clearance | None:
    """Victims within one of these budgets, if the search finds any."""
    pods, table = capacity.queue.pods(kind), rights.candidates
    for budget, offered in offers:
        allowed, found = offered & (table.cost <= budget), list[tuple[float, Clearance]]()
        for area in _areas(capacity, pods, table, allowed):
            if len(found) == _DOMAINS_COMPARED or (found and area.all()):
                break
            search = _Search(rights, job, allowed & area[table.node], budget)
            if search.choose(capacity.within(area), pods):
                trial = capacity.copy()
                gone = {row: trial.vacate(table.job(row)) for row in search.rows}
                rows = _spare(trial, rights, job, gone, lambda left, _: can_place(left, kind))
                if rows and (nodes := find(trial, kind)) is not None:
                    clearance = Clearance(nodes, list(map(table.job, rows)), budget)
                    found.append((table.rank[rows].sum(), clearance))
        if found:
            return min(found, key=itemgetter(0))[1]
    return None


def clear_room_within_limit(
    capacity: FreeCapacity, rights: Rights, job: Job, kind: int
) -> Clearance | None:
    """Victims that make both room and headroom, from the job's own namespace alone."""
    table, (budget, offered) = rights.candidates, rights.offer_within_namespace(job)
    rows, lack = list[int](), rights.excess(job)
    if not offered.any():
        return None
    if not can_place(capacity, kind):
        if (for_room := clear_room(capacity, rights, job, kind, [(budget, offered)])) is None:
            return None
        rows = [int(table.of([victim]).argmax()) for victim in for_room.victims]

    def shortfall(rows: Iterable[int]) -> Counter[str]:
        return lack - Counter(total_charge([pod for row in rows for pod in table.job(row).pods]))

    left, victims, own = shortfall(rows), list(map(table.job, rows)), offered.nonzero()[0]
    for row in own[np.argsort(table.reach[own], kind="stable")].tolist():
        if not left.keys() & total_charge((victim := table.job(row)).pods) or victim in victims:
            continue
        added = [each for each in rights.going_with(job, row) if each not in rows]
        if added and rights.allow_together(job, more := [*victims, *map(table.job, added)]):
            rows, victims = rows + added, more
            left = shortfall(rows)
    if left:
        return None
    trial = capacity.copy()
    gone = {row: trial.vacate(table.job(row)) for row in rows}
    rows = _spare(
        trial, rights, job, gone, lambda left, rest: not shortfall(rest) and can_place(left, kind)
    )
    if table.cost[rows].sum() > budget:
        rights.objection = Miss.WORK
        return None
    nodes = find(trial, kind) if rows else None
    return None if nodes is None else Clearance(nodes, list(map(table.job, rows)), budget)


def _spare(
    trial: FreeCapacity,
    rights: Rights,
    job: Job,
    gone: dict[int, Callable[[], None]],
    is_enough: Callable[[FreeCapacity, Iterable[int]], bool],
) -> list[int]:
    """The rows of the victims that are needed. The others are put back, the dearest first."""
    table, needed = rights.candidates, set[int]()
    ahead = {row: set(table.ahead_of(row, job) or ()) for row in gone}
    for row in sorted(gone, key=table.reach.__getitem__)[::-1]:
        if row in needed or row not in gone:
            continue
        spared = [each for each in gone if each == row or row in ahead[each]]
        for each in spared:
            gone.pop(each)()
        if not is_enough(trial, gone):
            gone |= {each: trial.vacate(table.job(each)) for each in spared}
            needed |= ahead[row]
    return list(gone)


def _areas(
    capacity: FreeCapacity, pods: Indices, table: Candidates, allowed: Bools
) -> Iterator[Bools]:
    """Masks of nodes to search: the cheapest domains of a required topology, and then all nodes."""
    for pod_set in pod_sets(capacity, pods)[:1]:
        if pod_set.key != CLUSTER:
            yield from _cheap_domains(capacity, pods[pod_set.members], pod_set.key, table, allowed)
    yield np.ones(capacity.free.shape[1], dtype=bool)


def _cheap_domains(
    capacity: FreeCapacity, pods: Indices, key: str, table: Candidates, allowed: Bools | Indices
) -> Iterator[Bools]:
    """Some domains in which the allowed victims could make room, those that seem cheapest first."""
    queue, size = capacity.queue, capacity.free.shape[1]
    domains = queue.node_set.topology.domains(key)
    trial, node, domain_of = capacity.copy(), table.node[allowed], domains.of[:size]
    for row, good in enumerate(queue.goods):
        if good in table.goods:
            held = np.bincount(node, table.held[table.goods.index(good), allowed], size)
            trial.free[row] += held.clip(max=MAX_AMOUNT).astype(np.int64)
    least, most = (room_by_domain(each, pods, key) for each in (capacity, trial))
    ranks = np.bincount(domain_of[node], table.rank[allowed], domains.size)
    order = np.argsort(ranks * (1 - least) / np.maximum(most - least, 1e-9), kind="stable")
    yield from (domain_of == each for each in order[most[order] > 1 - 1e-9][:_DOMAINS_TRIED])


class _Search:
    def __init__(self, rights: Rights, job: Job, allowed: Bools, budget: float) -> None:
        self.rows: list[int] = []  # one for each victim
        self._rights, self._table, self._job = rights, rights.candidates, job
        self._open, self._budget = allowed.nonzero()[0], budget
        self._cleared = 0

    def choose(self, capacity: FreeCapacity, pods: Indices) -> bool:
        """Choose victims until every pod has a node. False if they run out, or the budget does."""
        if not len(self._open):
            return False
        is_left = np.ones(len(pods), dtype=bool)
        for each in (each for each in pod_sets(capacity, pods) if each.is_slice):
            if (after := self._clear_a_domain(capacity, pods[each.members], each.key)) is None:
                return False
            capacity, is_left[each.members] = after, False
        return self._clear(capacity, pods[is_left]) is not None and bool(self.rows)

    def _clear_a_domain(
        self, capacity: FreeCapacity, pods: Indices, key: str
    ) -> FreeCapacity | None:
        """`_clear` for one slice of a gang, trying the domains that seem cheapest in turn."""
        rows, candidates = self.rows, self._open
        for area in _cheap_domains(capacity, pods, key, self._table, candidates):
            self.rows, self._open = list(rows), candidates[area[self._table.node[candidates]]]
            if after := self._clear(capacity.copy(), pods, area):
                is_gone = self._table.of(map(self._table.job, self.rows[len(rows) :]))
                self._open = candidates[~is_gone[candidates]]
                return after
        return None

    def _clear(
        self, capacity: FreeCapacity, pods: Indices, within: Bools | None = None
    ) -> FreeCapacity | None:
        """The room that is left once these pods have nodes; None if they cannot get them."""
        for shape in capacity.hardest_first(np.unique(pods)).tolist():
            left = int(np.count_nonzero(pods == shape))
            while left := left - len(take_nodes(capacity, shape, left, within=within)):
                option, self._cleared = self._cheapest(capacity, shape, left), self._cleared + 1
                if option is None or self._cleared > MAX_NODES_CLEARED:
                    return None
                self.rows += option.rows
                if self._table.cost[self.rows].sum() > self._budget:
                    self._rights.objection = Miss.WORK
                    return None
                capacity = option.after
                is_gone = self._table.of(map(self._table.job, option.rows))
                self._open = self._open[~is_gone[self._open]]
        return capacity

    def _cheapest(self, capacity: FreeCapacity, shape: int, left: int) -> _Option | None:
        """The cheapest way to make room for more pods, of those on the likeliest nodes."""
        estimates, options = self._estimates(capacity, shape, left), list[_Option]()
        for node in np.argsort(estimates, kind="stable")[:_NODES_TRIED].tolist():
            if len(options) == _NODES_COMPARED or estimates[node] == np.inf:
                break
            if option := self._option(capacity.copy(), shape, node, left):
                options.append(option)
        return min(options, key=lambda each: (each.rank_per_pod, len(each.rows)), default=None)

    def _estimates(self, capacity: FreeCapacity, shape: int, left: int) -> Floats:
        """[node]: the rank of its cheapest jobs that free enough for a pod; infinite if none do."""
        queue, table, rows = capacity.queue, self._table, self._open
        node, nodes = table.node[rows], capacity.free.shape[1]
        is_possible = capacity.eligible[queue.constraints_of[shape]] & (
            np.bincount(node, None, nodes) > 0
        )
        is_taken = np.zeros(len(rows), dtype=bool)
        for good, need, free in zip(queue.goods, queue.need[:, shape], capacity.free, strict=True):
            if (lack := need - free).max() > 0:
                held = table.held[table.goods.index(good), rows]
                on_node = np.bincount(node, held, nodes)
                is_possible &= on_node >= lack
                cheaper = held.cumsum() - held - (on_node.cumsum() - on_node)[node]
                is_taken |= (held > 0) & (cheaper < lack[node])
        ranks = is_taken * table.reach[rows] / np.minimum(table.nodes_spanned[rows], left)
        return np.where(is_possible, np.bincount(node, ranks, nodes), np.inf)

    def _option(self, trial: FreeCapacity, shape: int, node: int, left: int) -> _Option | None:
        table, need = self._table, trial.queue.need[:, shape]

        def fits(capacity: FreeCapacity, _: object = None) -> bool:
            return bool((capacity.free[:, node] >= need).all() and capacity.allowed(shape)[node])

        rights, job, chosen = self._rights, self._job, set(self.rows)
        victims, gone = list(map(table.job, self.rows)), dict[int, Callable[[], None]]()
        for row in self._open[table.node[self._open] == node].tolist():
            added = [r for r in rights.going_with(job, row) if r not in gone and r not in chosen]
            if added and rights.allow_together(job, more := [*victims, *map(table.job, added)]):
                victims = more
                gone |= {each: trial.vacate(table.job(each)) for each in added}
                if fits(trial):
                    rows = _spare(trial, rights, job, gone, fits) if len(gone) > 1 else [row]
                    slots = slots_in(trial.free.clip(min=0), need, left) @ trial.allowed(shape)
                    return _Option(table.rank[rows].sum() / min(left, slots), rows, trial)
        return None
