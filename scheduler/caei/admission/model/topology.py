"""Nodes by their labels and taints, as arrays."""

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from caei.admission.model.constraints import Constraints, Requirement, Taint, Term, Toleration
from caei.admission.model.levels import USUAL_LEVELS, Levels, label_of, level
from caei.admission.model.pod_rules import CLUSTER, NODE
from caei.admission.model.scopes import Scope
from caei.admission.model.windows import Window
from caei.market.numeric.arrays import Bools, Indices

# The labels by which clouds and operators name a group of nodes with a fast network between them.
_RACK_KEY = re.compile(
    r"(.*[/.-])?(rack|leaf|clique|block|subblock|network-node-layer-[0-9]|zone)(-id|-name)?"
)


class Node(Struct, frozen=True):
    """A node, with what its CSINode adds."""

    name: str
    allocatable: Mapping[str, int]
    labels: Mapping[str, str] = {}
    taints: tuple[Taint, ...] = ()
    features: frozenset[str] = frozenset()
    attach_limits: Mapping[str, int] = {}  # by CSI driver
    is_open: bool = True  # ready, and not cordoned
    maintenance: tuple[Window, ...] = ()
    complaints: tuple[tuple[str, str], ...] = ()  # about its keys: an Event's reason and message
    closure: str = ""  # "cordoned" or "not ready", if it is closed and may open again

    def suits(self, constraints: Constraints) -> bool:
        return self.features.issuperset(constraints.features) and constraints.allow(
            self.name, self.labels, self.taints
        )

    def domain(self, key: str) -> str | None:
        """Its value for a topology key."""
        return self.name if key == NODE else "" if key == CLUSTER else self.labels.get(key)


class Domains(NamedTuple):
    """The values of one topology key, numbered from 1."""

    numbers: Mapping[str, int]
    of: Indices  # [node]; 0 where a node lacks the key
    are_single_nodes: bool

    @property
    def size(self) -> int:
        return len(self.numbers) + 1


class Topology:
    """All nodes, closed ones too: kube-scheduler counts their pods and their domains."""

    def __init__(self, nodes: Sequence[Node], levels: Levels = USUAL_LEVELS) -> None:
        self.nodes, self.levels = nodes, levels
        self.index = {node.name: index for index, node in enumerate(nodes)}
        self.domains = lru_cache(maxsize=256)(self._domains)
        self.domains_in = lru_cache(maxsize=256)(self._domains_in)
        self.suiting = lru_cache(maxsize=4096)(self._suiting)
        self.matching = lru_cache(maxsize=1024)(self._matching)
        self.soft_taints = lru_cache(maxsize=64)(self._soft_taints)
        self.attach_limits = lru_cache(maxsize=64)(self._attach_limits)

    @cached_property
    def has_soft_taints(self) -> bool:
        return bool(self.soft_taints(()).any())

    @cached_property
    def rack_key(self) -> str | None:
        """The finest level that groups these nodes: a listed one, or one that looks like a rack."""
        labels = self.levels.listed or sorted(filter(_RACK_KEY.fullmatch, self._keys))
        keys = list(map(level, labels))
        keys = [
            k for k in keys if self.domains(k).size > 2 and not self.domains(k).are_single_nodes
        ]
        return max(keys, key=lambda key: self.domains(key).size, default=None)

    @property
    def unknown_levels(self) -> list[str]:
        """The listed levels that no node has."""
        return [label for label in self.levels.listed if label not in self._keys]

    def wider(self, key: str) -> list[str]:
        """The keys of the levels above one, the widest first."""
        return list(map(level, self.levels.wider(label_of(key) or key, self._keys)))

    def within(self, scope: Scope) -> Bools:
        """Mark the nodes of a scope."""
        if not scope.selector:
            return np.ones(len(self.nodes), dtype=bool)
        return self.matching(Term(scope.selector))

    @cached_property
    def _keys(self) -> set[str]:
        return {NODE, CLUSTER}.union(*(node.labels for node in self.nodes))

    def _domains(self, key: str) -> Domains:
        if (label := label_of(key)) is not None:
            return self._nested_domains(label)
        if key not in self._keys:  # made-up keys are to cost nothing
            return Domains({}, np.zeros(len(self.nodes), dtype=np.intp), True)
        numbers: dict[str, int] = {}
        values = (node.domain(key) for node in self.nodes)
        of = [0 if v is None else numbers.setdefault(v, len(numbers) + 1) for v in values]
        return Domains(numbers, np.array(of, dtype=np.intp), len(numbers) == len(of) - of.count(0))

    def _nested_domains(self, label: str) -> Domains:
        """A label's domains, each split by the levels above it."""
        own = self.domains(label)
        if own.are_single_nodes:
            return own
        of = np.append(own.of, 0)  # with one node that lacks it, so that 0 keeps its meaning
        for wider in map(self.domains, self.levels.wider(label, self._keys)):
            pairs = (of * wider.size + np.append(wider.of, 0)) * (of > 0)
            of = np.unique(pairs, return_inverse=True)[1]
        count = int(of.max())
        if count == len(own.numbers):
            return own
        numbers = {str(number): number for number in range(1, count + 1)}
        return Domains(numbers, of[:-1], count == np.count_nonzero(of))

    def _domains_in(self, scope: Constraints, key: str) -> Indices:
        """The domains that have a node within the scope."""
        return np.setdiff1d(self.domains(key).of[self.suiting(scope)], [0])

    def _suiting(self, constraints: Constraints) -> Bools:
        """Mark the nodes that these constraints allow."""
        samples, group_of = self._groups
        unlabelled = Constraints(tolerations=constraints.tolerations, features=constraints.features)
        nodes: Bools = np.array([node.suits(unlabelled) for node in samples], dtype=bool)[group_of]
        for key, value in constraints.selector:
            nodes &= self._meeting(Requirement(key, "In", (value,)), key)
        for terms in constraints.affinities:
            nodes &= np.any([self.matching(term) for term in terms or (Term(),)], axis=0)
        return nodes

    def _matching(self, term: Term) -> Bools:
        masks = [self._meeting(each, each.key) for each in term.match_expressions]
        masks += [self._meeting(each, NODE) for each in term.match_fields]
        return np.all(masks, axis=0) if masks else np.zeros(len(self.nodes), dtype=bool)

    def _meeting(self, requirement: Requirement, key: str) -> Bools:
        domains = self.domains(key)
        meets = np.full(domains.size, requirement.matches({}))
        if requirement.operator in ("In", "NotIn"):
            named = [domains.numbers[v] for v in requirement.values if v in domains.numbers]
            meets[named] = requirement.operator == "In"
        else:
            meets[1:] = [requirement.matches({requirement.key: v}) for v in domains.numbers]
        return meets[domains.of]

    def _soft_taints(self, tolerations: tuple[Toleration, ...]) -> Indices:
        """How many `PreferNoSchedule` taints of each node are not tolerated."""
        samples, group_of = self._groups
        counts = [
            sum(
                taint.effect == "PreferNoSchedule"
                and not any(t.tolerates(taint) for t in tolerations)
                for taint in node.taints
            )
            for node in samples
        ]
        return np.array(counts, dtype=np.intp)[group_of]

    def _attach_limits(self, driver: str) -> Indices:
        return np.array([node.attach_limits.get(driver, 2**31) for node in self.nodes], np.intp)

    @cached_property
    def _groups(self) -> tuple[list[Node], Indices]:
        """A sample of each group of nodes with equal taints and features, and each node's group."""
        groups: dict[Hashable, tuple[int, Node]] = {}
        group_of = [
            groups.setdefault((node.taints, node.features), (len(groups), node))[0]
            for node in self.nodes
        ]
        return [node for _, node in groups.values()], np.array(group_of, dtype=np.intp)
