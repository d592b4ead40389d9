"""The usable nodes. A fleet never changes, so it remembers what it has worked out."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
from msgspec import Struct

from caei.admission.constraints import Constraints, Taint, Term, Toleration
from caei.market.arrays import Amounts, Bools, Indices
from caei.quantity import is_bytes

Terms = tuple[Term, ...] | None
_ANY_TAINT = (Toleration(operator="Exists"),)
_MAX_NAME_LENGTH = 120
# More of one good than any node is believed to have; it keeps the arithmetic inside int64.
MAX_AMOUNT = 2**61


class Node(Struct, frozen=True):
    name: str
    allocatable: Mapping[str, int]
    labels: Mapping[str, str] = {}
    taints: tuple[Taint, ...] = ()

    def suits(self, constraints: Constraints) -> bool:
        return constraints.allow(self.name, self.labels, self.taints)


class Fleet:
    def __init__(self, nodes: Iterable[Node]) -> None:
        self.nodes = sorted(nodes, key=lambda node: node.name)
        self.index = {node.name: index for index, node in enumerate(self.nodes)}
        self.eligible = lru_cache(maxsize=4096)(self._eligible)
        self.allocatable = lru_cache(maxsize=8)(self._allocatable)
        self.largest = lru_cache(maxsize=4096)(self._largest)
        self.selection = lru_cache(maxsize=4096)(self._selection)
        self._lookalikes = lru_cache(maxsize=64)(self._group)

    @cached_property
    def total(self) -> Mapping[str, int]:
        """Every good on offer, summed over the nodes."""
        total: dict[str, int] = {}
        for node in self.nodes:
            for good, amount in node.allocatable.items():
                if amount > 0:
                    total[good] = total.get(good, 0) + amount
        return total

    def names(self, positions: Indices) -> tuple[str, ...]:
        return tuple(self.nodes[position].name for position in positions.tolist())

    def positions(self, names: Iterable[str]) -> Indices:
        """Of those that exist."""
        return np.array([self.index[name] for name in names if name in self.index], dtype=np.intp)

    def _allocatable(self, goods: tuple[str, ...]) -> Amounts:
        return by_good([node.allocatable for node in self.nodes], goods).clip(max=MAX_AMOUNT)

    def _eligible(self, constraints: Constraints) -> Bools:
        samples, group_of = self._lookalikes(constraints.label_keys(), constraints.names_nodes())
        mask = np.array([node.suits(constraints) for node in samples], dtype=bool)[group_of]
        if constraints.driver_share < 1:
            # A driver on every node would leave none whole, so they keep to some of each size.
            sizes: dict[Hashable, list[int]] = {}
            for position in np.flatnonzero(mask).tolist():
                has = self.nodes[position].allocatable
                size = frozenset(each for each in has.items() if not is_bytes(each[0]))
                sizes.setdefault(size, []).append(position)
            for positions in sizes.values():
                mask[positions[math.ceil(constraints.driver_share * len(positions)) :]] = False
        return mask

    def _selection(self, constraints: Constraints) -> str:
        """What a pod selects, in words; nothing if that rules out no node."""

        def narrows(selector: tuple[tuple[str, str], ...], terms: Terms) -> bool:
            return not self.eligible(Constraints(selector, terms, _ANY_TAINT)).all()

        words = [f"{k}={v}" for k, v in constraints.selector if narrows(((k, v),), None)]
        if constraints.terms and narrows((), constraints.terms):
            terms = [(*term.match_expressions, *term.match_fields) for term in constraints.terms]
            words.append(" or ".join(",".join(map(str, term)) for term in terms))
        return ",".join(words)[:_MAX_NAME_LENGTH]

    def _largest(self, constraints: Constraints) -> Mapping[str, int] | None:
        """The most of each good on any one eligible node; None if there is no such node."""
        goods = tuple(self.total)
        sizes = self.allocatable(goods)[:, self.eligible(constraints)]
        return dict(zip(goods, sizes.max(axis=1).tolist(), strict=True)) if sizes.size else None

    def _group(self, keys: tuple[str, ...], by_name: bool) -> tuple[list[Node], Indices]:
        """Nodes that agree on all that a constraint reads get one verdict between them."""
        groups: dict[Hashable, tuple[int, Node]] = {}
        group_of = []
        for node in self.nodes:
            look = node.name if by_name else (node.taints, *map(node.labels.get, keys))
            group_of.append(groups.setdefault(look, (len(groups), node))[0])
        return [node for _, node in groups.values()], np.array(group_of, dtype=np.intp)


def by_good(bundles: Sequence[Mapping[str, int]], goods: Sequence[str]) -> Amounts:
    """Bundles as a [good, bundle] table. An absurd amount becomes one that no node has."""
    table = np.zeros((len(goods), len(bundles)), dtype=np.int64)
    for row, good in zip(table, goods, strict=True):
        amounts = [bundle.get(good, 0) for bundle in bundles]
        if max(amounts, default=0) > MAX_AMOUNT:
            amounts = [min(amount, MAX_AMOUNT + 1) for amount in amounts]
        row[:] = amounts
    return table
