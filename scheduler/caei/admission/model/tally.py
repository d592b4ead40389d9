"""Sums over the running jobs that depend on their nodes, kept up from round to round."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from itertools import chain, compress
from operator import is_not
from typing import Generic, TypeVar

from caei.admission.model.jobs import RunningJob
from caei.admission.model.usage import Bundle, add_usage

K = TypeVar("K", bound=Hashable)
G = TypeVar("G")
Running = Mapping[str, Mapping[str, RunningJob]]


class Tally(Generic[K, G]):
    """Reads only the jobs that have come or gone, and those on nodes whose group has changed."""

    def __init__(
        self, entries: Callable[[RunningJob, Mapping[str, G]], Iterable[tuple[K, Bundle]]]
    ) -> None:
        """`entries` gives what a job adds to each sum, from the group of each node."""
        self._entries = entries
        self._sums: dict[K, Bundle] = {}
        self._running: Running = {}
        self._groups: Mapping[str, G] = {}

    def read(self, running: Running, groups: Mapping[str, G]) -> dict[K, Bundle]:
        """The sums, in a dictionary of the caller's own."""
        moved: set[str] = set()
        if groups is not self._groups:
            moved = {node for node in self._running if groups.get(node) != self._groups.get(node)}
        self._count(_only_in(self._running, running, moved), self._groups, -1)
        self._count(_only_in(running, self._running, moved), groups, +1)
        self._running, self._groups = dict(running), groups
        return dict(self._sums)

    def _count(self, jobs: Iterable[RunningJob], groups: Mapping[str, G], sign: int) -> None:
        for job in jobs:
            for key, amounts in self._entries(job, groups):
                add_usage(self._sums, key, amounts, sign)


def _only_in(these: Running, others: Running, moved: set[str]) -> Iterable[RunningJob]:
    # A node's entry is replaced, and never edited.
    found, changed = {}, compress(these, map(is_not, these.values(), map(others.get, these)))
    for node in chain(changed, moved & these.keys()):
        same = {} if node in moved else others.get(node, {})
        found.update({key: job for key, job in these[node].items() if same.get(key) is not job})
    return found.values()
