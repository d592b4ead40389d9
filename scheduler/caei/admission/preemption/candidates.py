"""The jobs that could be stopped, as arrays. A round reads only the nodes that have changed."""

from collections.abc import Callable, Iterable, Mapping
from operator import itemgetter

import numpy as np
from msgspec.structs import astuple

from caei.admission.model.holds import MAX_HOLD_SECONDS
from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS, Job, RunningJob, total_demand
from caei.admission.model.nodes import NodeSet
from caei.admission.model.preemption import can_be_stopped
from caei.admission.model.snapshot import Snapshot
from caei.admission.queue.catalog import Numbering
from caei.market.numeric.arrays import Bools, Floats, Indices, ordered_by

_FIELDS = 10
# A restart counts as this much lost work, so among new jobs fewer and smaller ones are chosen.
_RESTART_SECONDS = 60.0


class Candidates:
    """A row for each preemptible job on each of its nodes: node by node, and cheapest first."""

    def __init__(self, snapshot: Snapshot, prices: Mapping[str, float]) -> None:
        reader = snapshot.memory.cache.get(
            _Reader, snapshot.node_set, lambda: _Reader(snapshot.node_set)
        )
        self._jobs, rows = reader.read(snapshot.usage.running)
        self.goods, self.tenants = reader.goods, reader.tenants.values
        self._node_set = snapshot.node_set
        node, _, _, _, started, interval, _, ends_by, line, place = rows[:_FIELDS]
        held, whole = np.split(rows[_FIELDS:], 2)
        worth = np.array([prices[good] for good in self.goods])[:, None] * whole
        size = worth.sum(axis=0)
        unsaved = np.maximum(snapshot.now - started, 0) % interval
        # One that ends in time is waited for, which is better than any stop.
        wait = (ends_by + TERMINATION_MARGIN_SECONDS - snapshot.now) / MAX_HOLD_SECONDS
        is_awaited = (wait > 0) & (wait <= 1)
        rank = size * np.where(is_awaited, wait, unsaved + _RESTART_SECONDS)
        unsaved[is_awaited] = 0
        reach = rank * np.where(is_awaited, 1, 1 + place)
        self._order = order = ordered_by(node.astype(np.intp), reach)
        self._line, self._place, self._is_awaited = line[order], place[order], is_awaited[order]
        self.reach: Floats = reach[order]  # about the rank of all that would go with it

        self.node: Indices = node[order].astype(np.intp)
        self.tenant: Indices = rows[1][order].astype(np.intp)
        self.priority, self.created, self.nodes_spanned = rows[[2, 3, 6]].take(order, axis=1)
        self.size, self.cost, self.rank = size[order], (size * unsaved)[order], rank[order]
        self.main_good: Indices = worth.argmax(axis=0)[order]  # that of which it has the most worth
        self.held: Floats = held.take(order, axis=1)  # [good, row]: on that node

    def job(self, row: int) -> RunningJob:
        node = int(self.node[row])
        return self._jobs[node][int(self._order[row] - self.node.searchsorted(node))]

    def ahead_of(self, row: int, winner: Job) -> list[int] | None:
        """The rows of the pods that a Job would lose before this one; None if some may not go.

        Where the Job controller may pick any of several pods, all of them count. The exception is a
        winner whose pods are no larger than these, since then any one of them frees enough.
        """
        victim = self.job(row)
        if victim.removal is None or self._is_awaited[row]:
            return []
        freed, (_, place, last) = victim.pods[0].demand, astuple(victim.removal)
        if all(n <= freed.get(g, 0) for pod in set(winner.pods) for g, n in pod.demand.items()):
            last = place
        rows = np.flatnonzero((self._line == self._line[row]) & (self._place <= last))
        is_whole = len(rows) == last + 1 and not self._is_awaited[rows].any()
        return [each for each in rows.tolist() if each != row] if is_whole else None

    def of_tenants(self, is_chosen: Callable[[str], bool]) -> Bools:
        """Mark the rows of some tenants."""
        return np.array([*map(is_chosen, self.tenants)], dtype=bool)[self.tenant]

    def of(self, jobs: Iterable[RunningJob]) -> Bools:
        """Mark the rows of these jobs."""
        found = np.zeros(len(self.node), dtype=bool)
        for job in jobs:
            for node in set(self._node_set.positions(job.nodes).tolist()):
                for row in range(*self.node.searchsorted([node, node + 1])):
                    found[row] |= self.job(row).key == job.key
        return found


class _Reader:
    def __init__(self, node_set: NodeSet) -> None:
        self.goods, self._names = tuple(node_set.total), list(node_set.index)
        self.tenants: Numbering[str] = Numbering()
        self._width = _FIELDS + 2 * len(self.goods)
        self._seen: list[object] = [None] * len(self._names)
        self._jobs: list[list[RunningJob]] = [[] for _ in self._names]
        self._rows: list[Floats] = [np.empty((0, self._width))] * len(self._names)

    def read(
        self, running: Mapping[str, Mapping[str, RunningJob]]
    ) -> tuple[list[list[RunningJob]], Floats]:
        """Each node's candidates, and their rows as columns."""
        for node, jobs in enumerate(map(running.get, self._names)):
            if jobs is not self._seen[node]:  # a node's entry is replaced and never edited
                every = (job for _, job in sorted((jobs or {}).items(), key=itemgetter(0)))
                before = self._jobs[node]  # keeps them alive, so that their ids stand for them
                known = dict(zip(map(id, before), self._rows[node].tolist(), strict=True))
                self._seen[node], self._jobs[node] = jobs, list(filter(can_be_stopped, every))
                rows = [known.get(id(job)) or self._row(node, job) for job in self._jobs[node]]
                self._rows[node] = np.array(rows, dtype=float).reshape(-1, self._width)
        return list(self._jobs), np.concatenate(self._rows).T

    def _row(self, node: int, job: RunningJob) -> list[float | None]:
        pairs = zip(job.pods, job.nodes, strict=True)
        here = [shape for shape, name in pairs if name == self._names[node]]
        demands = total_demand(here), total_demand(job.pods)
        return [
            *(node, self.tenants.of(job.tenant), job.priority, job.created, job.started),
            *(job.checkpoint_interval, len(set(job.nodes)), job.ends_by),
            *((hash(job.removal.job) % 2**52, job.removal.place) if job.removal else (-1, 0)),
            *(demand.get(good, 0) for demand in demands for good in self.goods),
        ]
