"""The waiting jobs as one round's arrays. From here on a job is its index in the queue."""

from collections.abc import Iterator, Sequence

import numpy as np

from caei.admission.model.jobs import Job
from caei.admission.model.nodes import NodeSet
from caei.admission.queue.catalog import Catalog
from caei.admission.queue.kinds import Kinds
from caei.admission.queue.table import JobTable
from caei.market.numeric.arrays import Indices, renumbered

_FEW_KINDS, _MAX_KEPT = 32, 256


class Queue(Kinds):
    """The waiting jobs, oldest first, and their kinds in order of first appearance."""

    def __init__(self, jobs: Sequence[Job], node_set: NodeSet) -> None:
        self.jobs = JobTable.of(jobs)
        self.priority = self.jobs.column("priority")
        self.resumes = self.jobs.column("resumes") > 0
        kinds, kind_number = renumbered(kind_of := self.jobs.column("kind"))
        self.kind_of = kind_number[kind_of]
        vars(self).update(vars(_kinds(self.jobs.catalog, kinds, node_set)))

    def tiers(self, by_priority: bool) -> Iterator[Indices]:
        """The jobs of each priority, highest first; or else all at once."""
        if by_priority and (self.priority != self.priority[:1]).any():
            for priority in np.unique(self.priority)[::-1].tolist():
                yield np.flatnonzero(self.priority == priority)
        elif len(self.jobs):
            yield np.arange(len(self.jobs))


def _kinds(catalog: Catalog, kinds: Indices, node_set: NodeSet) -> Kinds:
    """A small queue has the same few kinds round after round, so their arrays are kept."""
    if len(kinds) > _FEW_KINDS:
        return Kinds(catalog, kinds, node_set)
    kept: dict[bytes, Kinds] = catalog.memo
    if len(kept) > _MAX_KEPT or (kept and next(iter(kept.values())).node_set is not node_set):
        kept.clear()
    if (key := kinds.tobytes()) not in kept:
        kept[key] = Kinds(catalog, kinds, node_set)
    return kept[key]
