"""Checking each admitted pod's rules, in the order of binding, with plain counters."""

from collections import Counter
from collections.abc import Hashable, Mapping
from functools import lru_cache

from caei.admission.model.constraints import Constraints
from caei.admission.model.jobs import Admission
from caei.admission.model.levels import Place, label_of
from caei.admission.model.nodes import NodeSet
from caei.admission.model.pod_rules import (
    NODE,
    Alike,
    Attach,
    Avoid,
    Bind,
    Join,
    Mark,
    Rule,
    Spread,
)
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.topology import Node

_Grouping = tuple[str, Constraints | None]  # a topology key, and the nodes that count


class RuleChecker:
    """The marks of a snapshot's pods, as admissions are added to them."""

    def __init__(self, snapshot: Snapshot) -> None:
        node_set, self._running = snapshot.node_set, snapshot.usage.marks
        self._scopes = snapshot.memory.cache.get(_Scopes, node_set, lambda: _Scopes(node_set))
        self.nodes = self._scopes.nodes
        self._added: dict[Mark, Counter[str]] = {}
        self._counts: dict[Mark, dict[_Grouping, Counter[Hashable]]] = {}

    def admit(self, admission: Admission) -> str:
        """The rule that the job's pods would break. If none, count the pods and return ""."""
        pods, added = admission.job.pods, list[tuple[Mark, Node]]()
        if admission.order and sorted(admission.order) != list(range(len(pods))):
            return "does not bind each of its pods once"
        for pod in admission.order or range(len(pods)):
            node, pod_rules = self.nodes[admission.nodes[pod]], pods[pod].pod_rules
            for rule in (rule for rule in pod_rules.filters if not self._allows(rule, node)):
                for mark, its_node in added:
                    self._add(mark, its_node, -1)
                return f"on {node.name} breaks {rule.name}"
            for mark in pod_rules.marks:
                self._add(mark, node, +1)
                added.append((mark, node))
        return ""

    def _allows(self, rule: Rule, node: Node) -> bool:
        match rule:
            case Avoid():
                return not self._count(rule.mark, rule.key)[node.domain(rule.key)]
            case Join():
                counts = [(self._count(rule.mark, k), self._domain(node, k)) for k in rule.keys]
                if rule.has_mark and not any(pods.total() for pods, _ in counts):
                    return all(domain is not None for _, domain in counts)
                return all(pods[domain] for pods, domain in counts)
            case Spread():
                pods, domain = self._count(rule.mark, rule.key, rule.scope), node.domain(rule.key)
                excess = pods[domain] + rule.has_mark - rule.max_skew
                domains = self._scopes.domains(rule.scope, rule.key) if excess > 0 else ()
                fewest = min(map(pods.__getitem__, domains), default=0)
                return domain is not None and excess <= fewest * (len(domains) >= rule.min_domains)
            case Attach():
                added = rule.own + sum(not self._count(v, NODE)[node.name] for v in rule.shared)
                total = self._count(rule.mark, NODE)[node.name] + added
                return not added or total <= node.attach_limits.get(rule.driver, total)
            case Alike():
                pods = self._count(rule.mark, NODE)
                return pods[node.name] == self._count(rule.own, NODE)[node.name]
            case Bind():
                domain = node.domain(rule.key)
                free = sum(count for name, count in rule.free if name == domain)
                return self._count(rule.mark, rule.key)[domain] + rule.claims <= free

    def _domain(self, node: Node, key: str) -> Hashable:
        label = label_of(key)
        return node.domain(key) if label is None else self._scopes.place(node.name, label)

    def _add(self, mark: Mark, node: Node, sign: int) -> None:
        if mark.volume and self._count(mark, NODE)[node.name] == (sign < 0):  # its first, or last
            self._add(Mark(mark.role, mark.name), node, sign)
        self._added.setdefault(mark, Counter())[node.name] += sign
        for grouping, counts in self._counts.get(mark, {}).items():
            self._sum(counts, {node.name: sign}, *grouping)

    def _count(self, mark: Mark, key: str, scope: Constraints | None = None) -> Counter[Hashable]:
        known = self._counts.setdefault(mark, {})
        if (key, scope) not in known:
            known[key, scope] = Counter()
            for pods in (self._running.get(mark, {}), self._added.get(mark, {})):
                self._sum(known[key, scope], pods, key, scope)
        return known[key, scope]

    def _sum(
        self,
        counts: Counter[Hashable],
        pods: Mapping[str, int],
        key: str,
        scope: Constraints | None,
    ) -> None:
        counted = self.nodes if scope is None else self._scopes.within(scope)
        for name, count in pods.items():
            if name in counted and (domain := self._domain(counted[name], key)) is not None:
                counts[domain] += count


class _Scopes:
    """The nodes by name, their places, and those that count under a spread's scope."""

    def __init__(self, node_set: NodeSet) -> None:
        self.nodes = {node.name: node for node in node_set.topology.nodes}
        self._levels = node_set.topology.levels
        self.place = lru_cache(maxsize=2**16)(self._place)
        self.within = lru_cache(maxsize=32)(self._within)
        self.domains = lru_cache(maxsize=32)(self._domains)

    def _place(self, name: str, label: str) -> Place | None:
        return self._levels.place(self.nodes[name].labels, label)

    def _within(self, scope: Constraints) -> dict[str, Node]:
        return {name: node for name, node in self.nodes.items() if node.suits(scope)}

    def _domains(self, scope: Constraints, key: str) -> set[str | None]:
        return {node.domain(key) for node in self.within(scope).values()} - {None}
