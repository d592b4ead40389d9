"""The waiting jobs as one round's arrays. From here on a job is its index in the queue."""

from collections.abc import Callable, Sequence
from itertools import compress
from operator import is_not

import numpy as np

from caei.admission.model.jobs import Job
from caei.admission.model.memory import Cache
from caei.admission.model.nodes import NodeSet, by_good
from caei.admission.model.ration import Ration
from caei.admission.model.usage import Bundle, Totals
from caei.admission.queue.kinds import Kinds
from caei.admission.queue.table import JobTable
from caei.market.numeric.arrays import Amounts, Floats, Indices, renumbered

# A step of a search places one pod. With more, harder gangs are placed and rounds take longer.
STEPS_FOR_A_GANG, _STEPS_FOR_ALL = 400, 1200
_FEW_KINDS, _MAX_KEPT = 32, 256


class Queue(Kinds):
    """The waiting jobs, oldest first, and their kinds in order of first appearance."""

    def __init__(
        self,
        jobs: Sequence[Job],
        node_set: NodeSet,
        cache: Cache,
        fair_share: Callable[[str], float] = lambda tenant: 1.0,
    ) -> None:
        self.jobs, self.cache = JobTable.of(jobs), cache
        self.steps = Ration(_STEPS_FOR_ALL, fair_share, STEPS_FOR_A_GANG)
        self._tenants: dict[int, list[str]] = {}
        self.priority = self.jobs.column("priority")
        self.resumes = self.jobs.column("resumes") > 0
        kinds, kind_number = renumbered(kind_of := self.jobs.column("kind"))
        self.kind_of = kind_number[kind_of]
        vars(self).update(vars(self._kinds(kinds, node_set)))

    def total_demand(self, jobs: Indices) -> Floats:
        """[good]: what these jobs ask for together."""
        counts = np.bincount(self.kind_of[jobs], minlength=len(self.demands))
        return np.asarray(counts @ self.demands.astype(float))

    def payer(self, kind: int) -> str:
        """Of the tenants that a search for a kind answers, the one with the most steps left."""
        if kind not in self._tenants:
            is_alike = (self.form_of == self.form_of[kind]) | (self.type_of == self.type_of[kind])
            numbers = np.unique(self.jobs.column("tenant")[is_alike[self.kind_of]]).tolist()
            self._tenants[kind] = sorted(self.jobs.catalog.tenants.values[n] for n in numbers)
        return max(self._tenants[kind], key=self.steps.left)

    def table(self, totals: Totals, name: str = "", goods: tuple[str, ...] = ()) -> Amounts:
        """Totals by node as [good, node]. Under a name, only what has changed is read again."""
        nodes, goods = self.node_set.index, goods or self.goods
        if not name:
            return self.node_set.table(totals, goods)
        before, table = self.cache.get(
            name,
            (self.node_set, goods),
            lambda: (list[Bundle | None]([None] * len(nodes)), by_good([{}] * len(nodes), goods)),
        )
        bundles = list(map(totals.get, nodes))  # a node's total is replaced, and never edited
        changed = list(compress(range(len(nodes)), map(is_not, bundles, before)))
        table[:, changed] = by_good([bundles[node] or {} for node in changed], goods)
        before[:] = bundles
        return table

    def _kinds(self, kinds: Indices, node_set: NodeSet) -> Kinds:
        """A small queue has the same few kinds round after round, so their arrays are kept."""
        catalog = self.jobs.catalog
        if len(kinds) > _FEW_KINDS:
            return Kinds(catalog, kinds, node_set)
        kept: dict[bytes, Kinds] = self.cache.get(Kinds, (catalog, node_set), dict)
        if (key := kinds.tobytes()) not in kept:
            if len(kept) >= _MAX_KEPT:
                del kept[next(iter(kept))]
            kept[key] = Kinds(catalog, kinds, node_set)
        return kept[key]
