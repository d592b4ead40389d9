"""Finding cheap victims that make a job fit: node by node, and then sparing all that can be."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from caei.admission.model.jobs import Job, RunningJob, total_demand
from caei.admission.model.nodes import MAX_AMOUNT
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.choose import take_nodes
from caei.admission.placement.domains import pod_sets, room_by_domain
from caei.admission.placement.gangs import can_place, find
from caei.admission.placement.packing import slots_in
from caei.admission.preemption.candidates import Candidates
from caei.admission.preemption.rules import Rules
from caei.market.numeric.arrays import Bools, Floats, Indices

MAX_NODES_CLEARED = 256
_NODES_COMPARED, _NODES_TRIED = 3, 32
_DOMAINS_COMPARED, _DOMAINS_TRIED = 2, 6


class Plan(NamedTuple):
    """Where a job fits once these are gone."""

    nodes: Indices
    victims: list[RunningJob]
    budget: float


class _Option(NamedTuple):
    rank_per_pod: float
    rows: list[int]
    after: FreeCapacity


def plan_for(
    capacity: FreeCapacity, rules: Rules, job: Job, kind: int, offers: Iterable[tuple[float, Bools]]
) -> Plan | None:
    """A plan within one of these budgets, if the search finds one."""
    pods, table = capacity.queue.pods(kind), rules.candidates
    for budget, offered in offers:
        allowed, plans = offered & (table.cost <= budget), list[tuple[float, Plan]]()
        for area in _areas(capacity, pods, table, allowed):
            if len(plans) == _DOMAINS_COMPARED or (plans and area.all()):
                break
            search = _Search(rules, job, allowed & area[table.node], budget)
            inside = capacity.copy()
            inside.free[:, ~area] = 0
            if search.clear_room(inside, pods):
                trial = capacity.copy()
                for row in search.rows:
                    trial.vacate(table.job(row))
                rows = search.spare(trial, search.rows, lambda left: can_place(left, kind))
                if rows and (nodes := find(trial, kind)) is not None:
                    plan = Plan(nodes, list(map(table.job, rows)), budget)
                    plans.append((table.rank[rows].sum(), plan))
        if plans:
            return min(plans, key=itemgetter(0))[1]
    return None


def plan_within_limit(capacity: FreeCapacity, rules: Rules, job: Job, kind: int) -> Plan | None:
    """A plan that makes both room and headroom, from the job's own namespace alone."""
    table, (budget, offered) = rules.candidates, rules.offer_within_namespace(job)
    victims, lack = list[RunningJob](), rules.excess(job)
    short = list(lack)
    if not can_place(capacity, kind):
        if (for_room := plan_for(capacity, rules, job, kind, [(budget, offered)])) is None:
            return None
        victims = for_room.victims
    for victim in victims:
        lack.subtract(total_demand(victim.pods))
    rows = offered.nonzero()[0]
    for victim in map(table.job, rows[np.argsort(table.rank[rows], kind="stable")].tolist()):
        helps = any(lack[good] > 0 for good in total_demand(victim.pods))
        if helps and victim not in victims and rules.allow_together(job, [*victims, victim]):
            victims.append(victim)
            lack.subtract(total_demand(victim.pods))
    if +lack:
        return None
    trial = capacity.copy()
    for victim in victims:
        trial.vacate(victim)
    for victim in victims[::-1]:  # spare those that later ones have made needless
        trial.vacate(victim, -1)
        held = total_demand(victim.pods)
        if all(lack[good] + held.get(good, 0) <= 0 for good in short) and can_place(trial, kind):
            victims.remove(victim)
            lack.update(held)
        else:
            trial.vacate(victim)
    cost = sum(rules.victim(job, each).cost for each in victims)
    nodes = find(trial, kind) if victims and cost <= budget else None
    return None if nodes is None else Plan(nodes, victims, budget)


def _areas(
    capacity: FreeCapacity, pods: Indices, table: Candidates, allowed: Bools
) -> Iterator[Bools]:
    """Where to look: for a required topology the domains that seem cheapest, and then anywhere."""
    queue, size = capacity.queue, capacity.free.shape[1]
    for pod_set in pod_sets(capacity, pods)[:1]:
        domains = queue.node_set.topology.domains(pod_set.key)
        domain_of, its = domains.of[:size], pods[pod_set.members]
        cleared, node = capacity.copy(), table.node[allowed]
        for row, good in enumerate(queue.goods):
            if good in table.goods:
                held = np.bincount(node, table.held[table.goods.index(good), allowed], size)
                cleared.free[row] += held.clip(max=MAX_AMOUNT).astype(np.int64)
        least, most = (room_by_domain(each, its, pod_set.key) for each in (capacity, cleared))
        ranks = np.bincount(domain_of[node], table.rank[allowed], domains.size)
        order = np.argsort(ranks * (1 - least) / np.maximum(most - least, 1e-9), kind="stable")
        yield from (domain_of == each for each in order[most[order] > 1 - 1e-9][:_DOMAINS_TRIED])
    yield np.ones(size, dtype=bool)


class _Search:
    def __init__(self, rules: Rules, job: Job, allowed: Bools, budget: float) -> None:
        self.rows: list[int] = []  # one for each victim
        self._rules, self._table, self._job = rules, rules.candidates, job
        self._open, self._budget = allowed.nonzero()[0], budget

    def clear_room(self, capacity: FreeCapacity, pods: Indices) -> bool:
        """Choose victims until every pod has a node. False if they run out, or the budget does."""
        cleared = 0
        for shape in capacity.hardest_first(np.unique(pods)).tolist() if len(self._open) else ():
            left = int(np.count_nonzero(pods == shape))
            while left := left - len(take_nodes(capacity, shape, left)):
                option = self._cheapest(capacity, shape, left)
                if option is None or (cleared := cleared + 1) > MAX_NODES_CLEARED:
                    return False
                self.rows += option.rows
                if self._table.cost[self.rows].sum() > self._budget:
                    return False
                capacity = option.after
                is_gone = self._table.of(map(self._table.job, option.rows))
                self._open = self._open[~is_gone[self._open]]
        return bool(self.rows)

    def spare(
        self, capacity: FreeCapacity, rows: Sequence[int], fits: Callable[[FreeCapacity], bool]
    ) -> list[int]:
        """Put back each victim that is not needed, the dearest first. Returns the others."""
        needed = []
        for row in sorted(rows, key=self._table.rank.__getitem__)[::-1]:
            capacity.vacate(victim := self._table.job(row), -1)
            if not fits(capacity):
                capacity.vacate(victim)
                needed.append(row)
        return needed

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
        is_possible = capacity.eligible[queue.rule_of[shape]] & (np.bincount(node, None, nodes) > 0)
        is_taken = np.zeros(len(rows), dtype=bool)
        for good, need, free in zip(queue.goods, queue.need[:, shape], capacity.free, strict=True):
            if (lack := need - free).max() > 0:
                held = table.held[table.goods.index(good), rows]
                on_node = np.bincount(node, held, nodes)
                is_possible &= on_node >= lack
                cheaper = held.cumsum() - held - (on_node.cumsum() - on_node)[node]
                is_taken |= (held > 0) & (cheaper < lack[node])
        ranks = is_taken * table.rank[rows] / np.minimum(table.nodes_spanned[rows], left)
        return np.where(is_possible, np.bincount(node, ranks, nodes), np.inf)

    def _option(self, trial: FreeCapacity, shape: int, node: int, left: int) -> _Option | None:
        table, need = self._table, trial.queue.need[:, shape]

        def fits(capacity: FreeCapacity) -> bool:
            return bool((capacity.free[:, node] >= need).all() and capacity.allowed(shape)[node])

        victims, rows = list(map(table.job, self.rows)), []
        for row in self._open[table.node[self._open] == node].tolist():
            if self._rules.allow_together(self._job, [*victims, victim := table.job(row)]):
                victims.append(victim)
                rows.append(row)
                trial.vacate(victim)
                if fits(trial):
                    rows = self.spare(trial, rows, fits) if len(rows) > 1 else rows
                    slots = slots_in(trial.free.clip(min=0), need, left) @ trial.allowed(shape)
                    return _Option(table.rank[rows].sum() / min(left, slots), rows, trial)
        return None
