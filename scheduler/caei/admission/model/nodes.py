"""The nodes that take pods."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from caei.admission.model.constraints import ANY_TAINT, Constraints, Term
from caei.admission.model.levels import USUAL_LEVELS, Levels
from caei.admission.model.scopes import Scope
from caei.admission.model.topology import Node, Topology
from caei.market.numeric.arrays import Amounts, Bools, Floats, Indices, summable
from caei.quantity import is_bytes

Terms = tuple[Term, ...] | None
_MAX_NAME_LENGTH = 120
# More of one good than any node is believed to have; it keeps the arithmetic inside int64.
MAX_AMOUNT = 2**61


class NodeSet:
    """The open nodes in order of name. It never changes, so it caches what it has worked out."""

    def __init__(self, nodes: Iterable[Node], levels: Levels = USUAL_LEVELS) -> None:
        ordered = sorted(nodes, key=lambda node: (not node.is_open, node.name))
        self.topology = Topology(ordered, levels)
        self.nodes = [node for node in self.topology.nodes if node.is_open]
        self.index = {node.name: index for index, node in enumerate(self.nodes)}
        self._names = list(self.index)
        self.allocatable = lru_cache(maxsize=8)(self._allocatable)
        self.largest = lru_cache(maxsize=4096)(self._largest)
        self.pool_total = lru_cache(maxsize=4096)(self._pool_total)
        self.selection = lru_cache(maxsize=4096)(self._selection)
        self.within = lru_cache(maxsize=4096)(self._within)
        self.contains = lru_cache(maxsize=2**16)(self._contains)
        self.total_within = lru_cache(maxsize=4096)(self._total_within)

    @cached_property
    def total(self) -> Mapping[str, int]:
        """Every good on offer, summed over the nodes."""
        total: dict[str, int] = {}
        for node in self.nodes:
            for good, amount in node.allocatable.items():
                if amount > 0:
                    total[good] = total.get(good, 0) + amount
        return total

    @cached_property
    def size_of(self) -> Indices:
        """A number for each node's size. Bytes are left out: they differ between like machines."""
        sizes: dict[Hashable, int] = {}
        counted = (
            frozenset(each for each in node.allocatable.items() if not is_bytes(each[0]))
            for node in self.nodes
        )
        return np.array([sizes.setdefault(size, len(sizes)) for size in counted], dtype=np.intp)

    @cached_property
    def maintenance(self) -> tuple[Indices, Floats, Floats]:
        """The node, the start and the end of each maintenance window."""
        rows = [(n, w.start, w.end) for n, node in enumerate(self.nodes) for w in node.maintenance]
        nodes, starts, ends = np.array(rows, dtype=float).reshape(-1, 3).T
        return nodes.astype(np.intp), starts, ends

    @cached_property
    def with_complaints(self) -> list[Node]:
        """The nodes, open or not, on which a key is wrong."""
        return [node for node in self.topology.nodes if node.complaints]

    def closing(self, moment: float) -> Floats:
        """[node]: the start of its first maintenance that is not over by some moment."""
        (nodes, starts, ends), found = self.maintenance, np.full(len(self.nodes), np.inf)
        np.minimum.at(found, nodes[ends > moment], starts[ends > moment])
        return found

    def eligible(self, constraints: Constraints) -> Bools:
        """Mark the nodes that these constraints allow."""
        return self.topology.suiting(constraints)[: len(self.nodes)]

    def confines(self, constraints: Constraints, nodes: Bools) -> bool:
        """Whether these constraints allow no node but the marked ones."""
        return not (self.eligible(constraints) & ~nodes).any()

    def table(self, totals: Mapping[str, Mapping[str, int]], goods: Sequence[str]) -> Amounts:
        """Totals by node name, as a [good, node] table."""
        return by_good([totals.get(name, {}) for name in self.index], goods)

    def names(self, positions: Indices) -> tuple[str, ...]:
        return tuple(map(self._names.__getitem__, positions.tolist()))

    def positions(self, names: Iterable[str]) -> Indices:
        """The positions of those of the named nodes that exist."""
        return np.array([self.index[name] for name in names if name in self.index], dtype=np.intp)

    def mask(self, names: Iterable[str]) -> Bools:
        """Mark the named nodes."""
        nodes = np.zeros(len(self.nodes), dtype=bool)
        nodes[self.positions(names)] = True
        return nodes

    def _allocatable(self, goods: tuple[str, ...]) -> Amounts:
        return by_good([node.allocatable for node in self.nodes], goods).clip(max=MAX_AMOUNT)

    def _within(self, scope: Scope) -> Bools:
        """Mark the nodes of a scope."""
        return self.topology.within(scope)[: len(self.nodes)]

    def _contains(self, outer: Scope, inner: Scope) -> bool:
        """Whether every node of one scope is in another."""
        return not (self.within(inner) & ~self.within(outer)).any()

    def _total_within(self, scope: Scope, having: str = "") -> Mapping[str, int]:
        """Every good on offer, summed over a scope; if asked, over its nodes that have a good."""
        sizes = self.allocatable(goods := tuple(self.total))[:, self.within(scope)]
        if having:
            sizes = sizes[:, sizes[np.array(goods, dtype=str) == having].any(axis=0)]
        totals = summable(sizes, sizes.shape[1]).sum(axis=1).tolist()
        return {good: n for good, n in zip(goods, totals, strict=True) if n}

    def _selection(self, constraints: Constraints) -> str:
        """What a pod selects, in words; nothing if that rules out no node."""

        def narrows(selector: tuple[tuple[str, str], ...], terms: Terms) -> bool:
            return not self.eligible(Constraints(selector, terms, ANY_TAINT)).all()

        words = [f"{k}={v}" for k, v in constraints.selector if narrows(((k, v),), None)]
        words += [" or ".join(map(str, t)) for t in constraints.affinities if t and narrows((), t)]
        return ",".join(words)[:_MAX_NAME_LENGTH]

    def _pool_total(self, constraints: Constraints) -> Mapping[str, float]:
        """Every good on offer, summed over the nodes that these constraints allow."""
        totals = self.allocatable(tuple(self.total)) @ (1.0 * self.eligible(constraints))
        return {good: n for good, n in zip(self.total, totals.tolist(), strict=True) if n}

    def _largest(self, constraints: Constraints) -> Mapping[str, int] | None:
        """The most of each good on any one eligible node; None if there is no such node."""
        goods = tuple(self.total)
        sizes = self.allocatable(goods)[:, self.eligible(constraints)]
        return dict(zip(goods, sizes.max(axis=1).tolist(), strict=True)) if sizes.size else None


def by_good(bundles: Sequence[Mapping[str, int]], goods: Sequence[str]) -> Amounts:
    """Bundles as a [good, bundle] table."""
    table = np.zeros((len(goods), len(bundles)), dtype=np.int64)
    for row, good in zip(table, goods, strict=True):
        row[:] = capped([bundle.get(good, 0) for bundle in bundles])
    return table


def capped(amounts: list[int]) -> list[int]:
    """The amounts, with any absurd one turned into one that no node has."""
    if max(amounts, default=0) <= MAX_AMOUNT:
        return amounts
    return [min(amount, MAX_AMOUNT + 1) for amount in amounts]
