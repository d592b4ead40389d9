"""The pace at which each line of waiting jobs moves."""

import copy
from collections import defaultdict
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

import numpy as np

from caei.admission.decision import Decision, Waits
from caei.admission.model.constraints import Constraints
from caei.admission.model.estimate import Line, SizeClass, class_of, rank_of
from caei.admission.model.jobs import Job
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.waits import IN_LINE
from caei.admission.queue.catalog import Numbering
from caei.admission.queue.table import JobTable
from caei.admission.shares import Shares
from caei.market.numeric.arrays import Floats

# An account, a namespace if it has a limit, what its jobs ask of nodes, and a size class.
LineKey = tuple[str, str, Constraints, SizeClass]

_FEWEST_STARTS, _STARTS_KEPT, _MAX_LINES = 8, 4096, 512
_PLACES = np.unique((1.25 ** np.arange(60)).astype(np.intp)) - 1


class _History(NamedTuple):
    gaps: Floats  # the newest first
    last_start: float


class Pace:
    """The gaps between each line's last starts, of jobs that an earlier round had left waiting."""

    def __init__(self) -> None:
        self._histories: dict[LineKey, _History] = {}  # the longest unused first
        self._waiting, self._began = Waits.none(), 0.0
        self._account: Callable[[str], str] = str
        self._limited: Container[str] = ()

    def record(self, snapshot: Snapshot, policy: Policy, decision: Decision) -> None:
        """Take a round's outcome."""
        now, self._limited = snapshot.now, snapshot.limits
        self._account, self._began = Shares.of(snapshot, policy).account, self._began or now
        before, self._waiting = self._waiting, decision.waiting
        keys = {each.job.key for each in decision.admissions}
        started = defaultdict[LineKey, list[Job]](list)
        for job in before.take(np.flatnonzero(before.jobs.has(keys))).because(*IN_LINE).jobs:
            started[self._key(job)].append(job)
        for key, jobs in started.items():
            gaps, last = self._histories.pop(key, (np.empty(0), self._began))
            new = np.append(np.zeros(len(jobs) - 1), max(0.0, now - max(last, jobs[0].created)))
            self._histories[key] = _History(np.concatenate([new, gaps])[:_STARTS_KEPT], now)
        while len(self._histories) > _MAX_LINES:
            del self._histories[next(iter(self._histories))]

    def copy(self) -> "Pace":
        """A copy that later rounds do not change."""
        twin = copy.copy(self)
        twin._histories = dict(self._histories)
        return twin

    def lines(self) -> Iterator[tuple[Line, JobTable]]:
        """Each line that has a history, with its jobs in order. The longest come first."""
        waits = self._waiting
        jobs = waits.jobs.take(np.flatnonzero(waits.are_for(*IN_LINE) & ~waits.are_lasting()))
        catalog, (shapes, sizes) = jobs.catalog, jobs.catalog.pods_of(jobs.column("kind"))
        cells = jobs.column("class") + len(catalog.classes) * jobs.column("tenant")
        cells = cells * len(catalog.namespaces) + jobs.column("namespace")
        cells = (
            cells * len(catalog.constraints)
            + catalog.constraints_of[shapes[sizes.cumsum() - sizes]]
        )
        _, samples, cell_of = np.unique(cells, return_index=True, return_inverse=True)
        keys: Numbering[LineKey] = Numbering()
        numbers = np.array(keys.of_all(map(self._key, jobs.take(samples))), np.intp)
        line_of, priority = numbers[cell_of], jobs.column("priority")
        for number in np.argsort(-np.bincount(line_of), kind="stable").tolist():
            if history := self._histories.get(keys.values[number]):
                members = np.flatnonzero(line_of == number)
                its = jobs.take(members[np.argsort(-priority[members], kind="stable")])
                places = np.union1d(_PLACES[len(its) > _PLACES], [len(its) - 1])
                oldest, ranks = jobs[members[0]].created, tuple(map(rank_of, its.take(places)))
                starts = np.unique((places + 1).clip(_FEWEST_STARTS).clip(max=len(history.gaps)))
                seconds = history.gaps.cumsum()[starts - 1].round(1)
                pace = tuple(starts.tolist()), tuple(seconds.tolist())
                since = max(history.last_start, oldest)
                yield Line(*pace, since, oldest, tuple(places.tolist()), ranks), its

    def _key(self, job: Job) -> LineKey:
        namespace = job.namespace * (job.namespace in self._limited)
        return self._account(job.tenant), namespace, job.pods[0].constraints, class_of(job)
