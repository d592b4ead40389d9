"""Where the pods with each mark are, as a round places more."""

import copy
from collections.abc import Iterable
from typing import Self

import numpy as np

from caei.admission.model.pod_rules import Avoid, Mark, Rule
from caei.admission.model.topology import Topology
from caei.admission.model.usage import Marks
from caei.market.numeric.arrays import Bools, Indices, occurrence


class Counts:
    """For each mark, the node of every pod that has it.

    An array is replaced and never edited. So copies share them, and a filter's answer holds for
    as long as its mark has the same array.
    """

    def __init__(self, topology: Topology, marks: Marks) -> None:
        self.topology, self._initial = topology, marks
        self.changed: dict[Mark, Indices] = {}
        self.answers: dict[Rule, tuple[Indices, Bools]] = {}  # shared by all copies
        self._read: dict[Mark, Indices] = {}  # shared too

    def __getitem__(self, mark: Mark) -> Indices:
        nodes = self.changed.get(mark)
        if nodes is None and (nodes := self._read.get(mark)) is None:
            nodes = self._read[mark] = self._nodes_at_first(mark)
        return nodes

    def in_force(self, rules: Iterable[Rule]) -> list[Rule]:
        """Some rules, less those that avoid a mark which no placed pod has."""
        initial, changed = self._initial, self.changed
        return [r for r in rules if type(r) is not Avoid or r.mark in initial or r.mark in changed]

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.changed = dict(self.changed)
        return twin

    def by_domain(self, mark: Mark, key: str, scope: Bools | None = None) -> Indices:
        """How many pods in each domain have the mark; if asked, only those on some nodes."""
        domains, nodes = self.topology.domains(key), self[mark]
        nodes = nodes if scope is None else nodes[scope[nodes]]
        counts = np.bincount(domains.of[nodes], minlength=domains.size)
        counts[0] = 0  # nodes without the key are in no domain
        return counts

    def add(self, mark: Mark, nodes: Indices, sign: int) -> None:
        """Count a pod on each of these nodes, or with a sign of -1 take them off."""
        before = self[mark]
        if sign > 0:
            after = np.concatenate([before, nodes])
        else:
            gone = np.bincount(nodes, minlength=len(self.topology.nodes))
            after = before[occurrence(before) >= gone[before]]
        self.changed[mark] = after
        if mark.volume:
            self.add(mark._replace(volume=""), np.setxor1d(before, after), sign)

    def _nodes_at_first(self, mark: Mark) -> Indices:
        index, pods = self.topology.index, self._initial.get(mark, {})
        nodes = np.array([index.get(name, -1) for name in pods], dtype=np.intp)
        nodes = nodes.repeat(np.fromiter(pods.values(), np.intp, len(pods)))
        return nodes[nodes >= 0]
