"""The waiting jobs as arrays. From here on a job is its index in the queue."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from operator import attrgetter

import numpy as np

from caei.admission.constraints import Constraints
from caei.admission.fleet import Fleet, by_good
from caei.admission.model import Job, Shape
from caei.market.arrays import Amounts, Bools, Indices, summable

# Stands for all the goods that no node has, so that made-up names cannot widen the arrays.
_UNKNOWN = ""


class Queue:
    """Jobs oldest first. Jobs with the same pods are of one *kind*, and are treated in bulk."""

    def __init__(self, jobs: Sequence[Job], fleet: Fleet) -> None:
        self.fleet = fleet
        self.jobs = sorted(jobs, key=attrgetter("created", "arrival", "key"))
        self.priority = np.array([job.priority for job in self.jobs], dtype=np.int64)
        self.resumes = np.array([job.resumes for job in self.jobs], dtype=bool)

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
        self.rules = list(rules)
        self.eligible = [fleet.eligible(constraints) for constraints in rules]

        demands = [shape.demand for shape in shapes]
        wanted = set().union(*demands)
        self.goods = tuple(sorted({good if good in fleet.total else _UNKNOWN for good in wanted}))
        self.need = by_good(demands, self.goods)  # [good, shape]
        if _UNKNOWN in self.goods:
            self.need[0] = [not fleet.total.keys() >= demand.keys() for demand in demands]

    def tiers(self, by_priority: bool) -> Iterator[Indices]:
        """The jobs of each priority, highest first; or else all at once."""
        priorities = self.priority * by_priority
        for priority in np.unique(priorities)[::-1].tolist():
            yield np.flatnonzero(priorities == priority)

    def has(self, keys: Collection[str]) -> Bools:
        """Which jobs have one of these keys."""
        found = np.zeros(len(self.jobs), dtype=bool)
        found[[self._position[key] for key in keys if key in self._position]] = True
        return found

    @cached_property
    def _position(self) -> dict[str, int]:
        return {job.key: position for position, job in enumerate(self.jobs)}

    def pods(self, kind: int) -> Indices:
        """The shape of each pod."""
        return self.gangs[kind] if kind in self.gangs else self.shape_of[kind : kind + 1]

    def demands(self, kinds: Indices, rules: Bools | None = None) -> Amounts:
        """[kind, good]: what the pods of each kind need together, or those under some rules."""
        need = self.need if rules is None else self.need * rules[self.rule_of]
        table = need[:, self.shape_of[kinds]].T.astype(object if self.gangs else np.int64)
        for row in np.flatnonzero(np.isin(kinds, list(self.gangs))) if self.gangs else ():
            members = Counter(self.gangs[kinds[row]].tolist())
            table[row] = need[:, list(members)].astype(object) @ list(members.values())
        return summable(table, 1) if self.gangs else table

    def pick(self, jobs: Indices) -> list[Job]:
        return [self.jobs[index] for index in jobs.tolist()]


def _indices(values: list[int]) -> Indices:
    return np.array(values, dtype=np.intp)
