"""Checking each admitted pod's rules, in the order of binding, with plain counters."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import lru_cache

from caei.admission.decision import Decision
from caei.admission.model.constraints import Constraints
from caei.admission.model.nodes import NodeSet
from caei.admission.model.pod_rules import (
    NO_RULES,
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


def broken_rules(snapshot: Snapshot, decision: Decision) -> Iterator[str]:
    """The pod rules that would not hold when their pod is bound, in words."""
    checker = _RuleChecker(snapshot)
    for each in decision.admissions:
        pods = each.job.pods
        if each.order and sorted(each.order) != list(range(len(pods))):
            yield f"{each.job.key} does not bind each of its pods once"
        for pod in each.order or range(len(pods)):
            if (pod_rules := pods[pod].pod_rules) is not NO_RULES:
                node = checker.nodes[each.nodes[pod]]
                for rule in (rule for rule in pod_rules.filters if not checker.allows(rule, node)):
                    yield f"{each.job.key} on {node.name} breaks {rule.name}"
                for mark in pod_rules.marks:
                    checker.add(mark, node)


class _RuleChecker:
    def __init__(self, snapshot: Snapshot) -> None:
        self._node_set, self._running = snapshot.node_set, snapshot.usage.marks
        self.nodes = _by_name(snapshot.node_set)
        self._added: dict[Mark, Counter[str]] = {}
        self._counts: dict[Mark, dict[_Grouping, Counter[str | None]]] = {}

    def allows(self, rule: Rule, node: Node) -> bool:
        match rule:
            case Avoid():
                return not self._count(rule.mark, rule.key)[node.domain(rule.key)]
            case Join():
                counts = [(self._count(rule.mark, k), node.domain(k)) for k in rule.keys]
                if rule.has_mark and not any(pods for pods, _ in counts):
                    return all(domain is not None for _, domain in counts)
                return all(pods[domain] for pods, domain in counts)
            case Spread():
                pods, domain = self._count(rule.mark, rule.key, rule.scope), node.domain(rule.key)
                excess = pods[domain] + rule.has_mark - rule.max_skew
                domains = _domains(self._node_set, rule.scope, rule.key) if excess > 0 else ()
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

    def add(self, mark: Mark, node: Node) -> None:
        if mark.volume and not self._count(mark, NODE)[node.name]:
            self.add(Mark(mark.role, mark.name), node)
        self._added.setdefault(mark, Counter())[node.name] += 1
        for grouping, counts in self._counts.get(mark, {}).items():
            self._sum(counts, {node.name: 1}, *grouping)

    def _count(self, mark: Mark, key: str, scope: Constraints | None = None) -> Counter[str | None]:
        known = self._counts.setdefault(mark, {})
        if (key, scope) not in known:
            known[key, scope] = Counter()
            for pods in (self._running.get(mark, {}), self._added.get(mark, {})):
                self._sum(known[key, scope], pods, key, scope)
        return known[key, scope]

    def _sum(
        self,
        counts: Counter[str | None],
        pods: Mapping[str, int],
        key: str,
        scope: Constraints | None,
    ) -> None:
        counted = self.nodes if scope is None else _within(self._node_set, scope)
        for name, count in pods.items():
            if name in counted and (domain := counted[name].domain(key)) is not None:
                counts[domain] += count


@lru_cache(maxsize=1)
def _by_name(node_set: NodeSet) -> dict[str, Node]:
    return {node.name: node for node in node_set.topology.nodes}


@lru_cache(maxsize=32)
def _within(node_set: NodeSet, scope: Constraints) -> dict[str, Node]:
    return {name: node for name, node in _by_name(node_set).items() if node.suits(scope)}


@lru_cache(maxsize=32)
def _domains(node_set: NodeSet, scope: Constraints, key: str) -> set[str | None]:
    return {node.domain(key) for node in _within(node_set, scope).values()} - {None}
