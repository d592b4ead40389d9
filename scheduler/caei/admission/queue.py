"""The waiting jobs as arrays. From here on a job is its index in the queue."""

from collections import Counter
from collections.abc import Iterator, Sequence
from operator import attrgetter

import numpy as np

from caei.admission.constraints import Constraints
from caei.admission.fleet import Fleet, by_good
from caei.admission.model import Job, Shape
from caei.market.arrays import Amounts, Indices

# Stands for all the goods that no node has, so that made-up names cannot widen the arrays.
_UNKNOWN = ""


class Queue:
    """Jobs oldest first. Jobs with the same pods are of one *kind*, and are treated in bulk."""

    def __init__(self, jobs: Sequence[Job], fleet: Fleet) -> None:
        self.jobs = sorted(jobs, key=attrgetter("created", "arrival", "key"))
        self.priority = np.array([job.priority for job in self.jobs], dtype=np.int64)

        kinds: dict[tuple[Shape, ...], int] = {}
        self.kind_of = _indices([kinds.setdefault(job.pods, len(kinds)) for job in self.jobs])
        shapes: dict[Shape, int] = {}
        self.shape_of = _indices([shapes.setdefault(pods[0], len(shapes)) for pods in kinds])
        self.gangs = {
            kind: _indices([shapes.setdefault(shape, len(shapes)) for shape in pods])
            for kind, pods in enumerate(kinds)
            if len(pods) > 1
        }
        self.shapes = list(shapes)

        rules: dict[Constraints, int] = {}
        self.rule_of = _indices([rules.setdefault(s.constraints, len(rules)) for s in shapes])
        self.eligible = [fleet.eligible(constraints) for constraints in rules]

        demands = [shape.demand for shape in shapes]
        wanted = set().union(*demands)
        self.goods = tuple(sorted({good if good in fleet.total else _UNKNOWN for good in wanted}))
        self.need = by_good(demands, self.goods)  # [good, shape]
        if _UNKNOWN in self.goods:
            self.need[0] = [not fleet.total.keys() >= demand.keys() for demand in demands]

    def tiers(self) -> Iterator[tuple[int, Indices]]:
        """The jobs of each priority, highest first."""
        for priority in np.unique(self.priority)[::-1].tolist():
            yield priority, np.flatnonzero(self.priority == priority)

    def pods(self, kind: int) -> Indices:
        """The shape of each pod."""
        return self.gangs[kind] if kind in self.gangs else self.shape_of[kind : kind + 1]

    def demands(self, kinds: Indices) -> Amounts:
        """A [kind, good] table of what all the pods of each kind need together."""
        table = self.need[:, self.shape_of[kinds]].T.astype(object if self.gangs else np.int64)
        for row in np.flatnonzero(np.isin(kinds, list(self.gangs))):
            members = Counter(self.gangs[kinds[row]].tolist())
            table[row] = self.need[:, list(members)].astype(object) @ list(members.values())
        return table

    def pick(self, jobs: Indices) -> list[Job]:
        return [self.jobs[index] for index in jobs.tolist()]


def _indices(values: list[int]) -> Indices:
    return np.array(values, dtype=np.intp)
