"""The kinds of job that wait, as arrays. From here on a kind or a shape is its index."""

import copy
import math
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from caei.admission.model.constraints import ANY_TAINT, Constraints
from caei.admission.model.nodes import NodeSet
from caei.admission.model.pod_rules import Mark, PodRules
from caei.admission.queue.catalog import Catalog
from caei.market.numeric.arrays import Amounts, Bools, Floats, Indices, ranges, renumbered, summable

MAX_GOODS = 32
# Stands for all the goods that are not on sale, so that made-up names cannot widen the arrays.
_UNKNOWN = ""


class Kinds:
    """The pods, demands and eligible nodes of some of a catalog's kinds.

    Kinds, shapes and constraints are numbered in the order given, so that nothing depends on the
    catalog's history.
    """

    def __init__(self, catalog: Catalog, kinds: Indices, node_set: NodeSet) -> None:
        self.catalog, self.node_set = catalog, node_set
        kind_number = np.full(len(catalog), -1)
        kind_number[kinds] = np.arange(len(kinds))
        (full, self.pod_counts), hard = catalog.pods_of(kinds), catalog.hard_shape_of
        self._starts = self.pod_counts.cumsum() - self.pod_counts
        firsts = full[self._starts]
        soft = np.concatenate([firsts, full[np.repeat(self.pod_counts > 1, self.pod_counts)]])
        shapes, shape_number = renumbered(
            np.concatenate([hard[soft], soft[hard[soft] != soft]]), len(catalog.shapes)
        )
        self.all_pods = shape_number[hard[full]]  # their shapes, kind after kind
        self.shape_of = self.all_pods[self._starts]  # that of each kind's first pod
        self._with_soft_rules = shape_number[full]
        self.in_catalog, self.form_of = kinds, catalog.form_of[kinds]

        numbers, number_of = renumbered(catalog.constraints_of[shapes])
        self.constraints_of = number_of[catalog.constraints_of[shapes]]
        self.constraints = [catalog.constraints.values[each] for each in numbers.tolist()]
        self.eligible = [node_set.eligible(constraints) for constraints in self.constraints]
        are_drivers = np.array([each.is_driver for each in self.constraints], dtype=bool)
        self.is_driver = are_drivers[self.constraints_of]

        self._shapes, self._users_of = shapes, dict[bytes, Bools]()
        traits = catalog.traits[:, shapes]
        self.has_marks, self.has_filters, self.has_preferences, self.is_ordered = traits
        self.is_gang = self.pod_counts > 1
        self.gangs = np.flatnonzero(self.is_gang)
        is_like_first = self.all_pods == np.repeat(self.shape_of, self.pod_counts)
        self.is_uniform = self._by_kind(np.logical_and, is_like_first)  # all its pods are equal
        self.has_drivers, self.counts_pods = bool(self.is_driver.any()), bool(self.has_marks.any())
        self.is_plain = not (self.has_drivers or self.counts_pods or self.has_filters.any())
        types = catalog.type_of[kinds]
        first = np.full(types.max(initial=0) + 1, len(kinds))
        np.minimum.at(first, types, np.arange(len(kinds)))
        self.type_of = first[types]  # [kind]: the first kind with its type
        readers, marks = catalog.reads
        is_waiting = kind_number[readers] >= 0
        self._readers, self._read_marks = kind_number[readers[is_waiting]], marks[is_waiting]

        shape, good, amount = catalog.demands
        wanted = np.flatnonzero(shape_number[shape] >= 0)
        self._lay_out(len(shapes), shape_number[shape[wanted]], good[wanted], amount[wanted])
        self.demands = self._totals(self.need)  # [kind, good]
        total = [node_set.total.get(good, math.inf) for good in self.goods]
        # [kind]: the largest part of any good of the cluster that it wants
        self.sizes: Floats = (self.demands.astype(float) / np.array(total, float)).max(1, initial=0)
        largest = node_set.largest(Constraints(tolerations=ANY_TAINT)) or {}
        halves = np.array([largest.get(good, math.inf) / 2 for good in self.goods])
        # [kind]: it wants more than half of the largest node
        self.is_wide: Bools = np.asarray((self.demands > halves).any(axis=1))

    def _lay_out(self, shapes: int, shape: Indices, good: Indices, amount: Amounts) -> None:
        """Fill in `goods` and `need`. Past the limit on goods, the oldest jobs' are sold."""
        names = self.catalog.goods.values
        wanted = {names[n]: n for n in np.flatnonzero(np.bincount(good)).tolist()}
        on_sale = offered = wanted.keys() & self.node_set.total.keys()
        if len(offered) > MAX_GOODS:
            oldest = np.full(len(names), shapes)
            is_modest = np.bincount(shape)[shape] <= MAX_GOODS
            np.minimum.at(oldest, good[is_modest], shape[is_modest])
            on_sale = set(
                sorted(offered, key=lambda name: (oldest[wanted[name]], name))[:MAX_GOODS]
            )
        self.goods = (_UNKNOWN,) * (len(on_sale) < len(wanted)) + tuple(sorted(on_sale))
        row = np.zeros(len(names), dtype=np.intp)
        row[[wanted[name] for name in on_sale]] = [self.goods.index(name) for name in on_sale]
        self.need = np.zeros((len(self.goods), shapes), dtype=np.int64)  # [good, shape]
        self.need[row[good], shape] = amount
        self.unsold_goods = offered - on_sale

    def with_soft_rules(self) -> Self:
        """A twin whose shapes have them. Without, pods that differ only in those pack alike."""
        twin = copy.copy(self)
        twin.all_pods, twin.shape_of = self._with_soft_rules, self._with_soft_rules[self._starts]
        return twin

    def pods(self, kind: int) -> Indices:
        """The shape of each pod."""
        start = self._starts[kind]
        return self.all_pods[start : start + self.pod_counts[kind]]

    def pods_of(self, kinds: Indices) -> Indices:
        """The same for several kinds, one after another."""
        return self.all_pods[ranges(self._starts[kinds], self.pod_counts[kinds])]

    def nodes_for(self, kind: int) -> Bools:
        """Mark the nodes that are eligible for any pod of a kind."""
        numbers = set(self.constraints_of[self.pods(kind)].tolist())
        return np.asarray(np.any([self.eligible[number] for number in numbers], axis=0))

    def may_use(self, nodes: Bools) -> Bools:
        """Mark the kinds that have a pod for which one of these nodes is eligible."""
        if (key := nodes.tobytes()) not in self._users_of:
            suits = np.array([(each & nodes).any() for each in self.eligible], dtype=bool)
            self._users_of[key] = self.any_pod(suits[self.constraints_of])
        return self._users_of[key]

    def pod_rules(self, shape: int) -> PodRules:
        return self.catalog.shapes.values[int(self._shapes[shape])].pod_rules

    def any_pod(self, trait: NDArray[Any]) -> NDArray[Any]:
        """Mark the kinds that have a pod of a marked shape; of numbers, take the greatest."""
        return self._by_kind(np.maximum, trait[self.all_pods])

    def readers_of(self, marks: Iterable[Mark]) -> Bools:
        """Mark the kinds with a filter that reads one of these."""
        numbers = self.catalog.marks
        is_named, kinds = np.zeros(len(numbers), bool), np.zeros(len(self.shape_of), bool)
        is_named[numbers.known(marks)] = True
        kinds[self._readers[is_named[self._read_marks]]] = True
        return kinds

    def demands_under(self, constraints: Bools) -> Amounts:
        """[kind, good]: the part of `demands` that is of pods with the marked constraints."""
        return self._totals(self.need * constraints[self.constraints_of])

    def _totals(self, need: Amounts) -> Amounts:
        by_pod = summable(need, int(self.pod_counts.max(initial=1))).take(self.all_pods, axis=1)
        if len(self.gangs):
            by_pod = summable(np.add.reduceat(by_pod, self._starts, axis=1), 1)
        return np.ascontiguousarray(by_pod.T)

    def _by_kind(self, combine: np.ufunc, by_pod: NDArray[Any]) -> NDArray[Any]:
        return combine.reduceat(by_pod, self._starts) if len(self.gangs) else by_pod
