"""Which pods the terms of live pods select, found through indexes in both directions."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from typing import NamedTuple

from caei.admission.model.pod_rules import NO_RULES, Mark, PodRules
from caei.kube.cache.placement.labels import ANY_POD, EVERYWHERE, Label, LabelIndex
from caei.kube.cache.table import count, discard
from caei.kube.objects.placement.terms import Selection
from caei.kube.objects.pods import Labels, Pod

# A scope and a label. A pod that a selection selects is under one of its anchors.
_Anchor = tuple[str, Label]
_MAX_ANCHORS = 256


class Use(NamedTuple):
    """The terms of one pod, while they bear on others."""

    namespace: str
    selections: tuple[Selection, ...]
    is_placed: bool  # its node is settled, so it no longer cares where the selected pods are


class SelectionIndex:
    """The selections in use.

    A selection adds nothing between two pods that are both placed. So pods that all avoid each
    other cost quadratic time only while they wait.
    """

    def __init__(self, labels: LabelIndex, labels_of: Callable[[str], Mapping[str, str]]) -> None:
        self._labels, self._labels_of = labels, labels_of  # the second is of a namespace
        self._uses: dict[str, Use] = {}  # by UID
        self._users, self._unplaced = Counter[Selection](), Counter[Selection]()
        self._in_namespace = Counter[tuple[str, Selection, bool]]()  # and by whether placed
        self._anchors: dict[Selection, list[_Anchor]] = {}
        self._anchored: dict[_Anchor, set[Selection]] = {}
        self._crowds = Counter[tuple[str, _Anchor]]()  # the selections of a namespace's placed pods

    def rules_for(self, pod: Pod, is_placed: bool) -> PodRules:
        """What the selections add to a pod."""
        if not self._anchored:
            return NO_RULES
        anchors = _anchors_over(pod.namespace, pod.labels)
        found = set[Selection]().union(*(self._anchored.get(each, ()) for each in anchors))
        if is_placed:  # its own stay, so that a binding seldom changes its shape
            found = (self._unplaced.keys() & found) | found.intersection(pod.declared.selections)
        labels, namespace_labels = dict(pod.labels), self._labels_of(pod.namespace)
        adds = {
            each.adds
            for each in found
            if all(s.matches(pod.namespace, labels, namespace_labels) for s in each.selectors)
        }
        return PodRules.joined(sorted(adds, key=_by_marks))

    def crowd(self, namespace: str, labels: Labels) -> int:
        """How many selections of a namespace's placed pods could select one with these labels."""
        anchors = _anchors_over(namespace, labels) if self._crowds else ()
        return sum(self._crowds[namespace, anchor] for anchor in anchors)

    def reach(self, selection: Selection) -> int:
        """How many pods a selection could select."""
        anchors = self._anchors.get(selection) or self._rarest_anchors(selection)
        return sum(len(self._labels.having(*anchor)) for anchor in anchors)

    def use(self, uid: str, use: Use | None) -> tuple[list[Set[str]], list[Set[str]]]:
        """Record a pod's terms. Returns the pods that this may bear on: if unplaced, and if not."""
        if (before := self._uses.get(uid)) == use:
            return [], []
        self._uses.pop(uid, None)
        of_unplaced, of_placed = set[_Anchor](), set[_Anchor]()
        if use:  # the new ones first, so that one which stays is never out of use
            self._uses[uid] = use
            self._count(use, +1, of_unplaced, of_placed)
        if before:
            self._count(before, -1, of_unplaced, of_placed)
        having = self._labels.having
        return [having(*each) for each in of_unplaced], [having(*each) for each in of_placed]

    def _count(
        self, use: Use, sign: int, of_unplaced: set[_Anchor], of_placed: set[_Anchor]
    ) -> None:
        for selection in use.selections:
            anchors = self._anchors.get(selection) or self._rarest_anchors(selection)
            if count(self._users, selection, sign):
                of_unplaced.update(anchors)
                self._anchor(selection, anchors, sign)
            is_first_or_last = count(
                self._in_namespace, (use.namespace, selection, use.is_placed), sign
            )
            if not use.is_placed:
                count(self._unplaced, selection, sign)
                # For each namespace, since another tenant's backlog may not yet have marked them.
                of_placed.update(anchors if is_first_or_last else ())
            elif is_first_or_last:
                for anchor in anchors:
                    count(self._crowds, (use.namespace, anchor), sign)

    def _anchor(self, selection: Selection, anchors: list[_Anchor], sign: int) -> None:
        if sign > 0:
            self._anchors[selection] = anchors
            for anchor in anchors:
                self._anchored.setdefault(anchor, set()).add(selection)
        else:
            for anchor in self._anchors.pop(selection):
                discard(self._anchored, anchor, selection)

    def _rarest_anchors(self, selection: Selection) -> list[_Anchor]:
        first = selection.selectors[0]
        is_local = first.namespace_labels is None and len(first.namespaces) == 1
        scope, choices = first.namespaces[0] if is_local else EVERYWHERE, list[Iterable[Label]]()
        for each in first.labels:
            if each.operator == "In" and 0 < len(each.values) <= _MAX_ANCHORS:
                choices.append({(each.key, value) for value in each.values})
            elif each.operator in ("In", "Exists"):
                choices.append([(each.key, None)])

        def reach(labels: Iterable[Label]) -> int:
            return sum(len(self._labels.having(scope, label)) for label in labels)

        return [(scope, label) for label in min(choices[:4], key=reach, default=[ANY_POD])]


def _anchors_over(namespace: str, labels: Labels) -> Iterator[_Anchor]:
    found = ANY_POD, *labels, *((key, None) for key, _ in labels)
    return ((scope, label) for scope in (EVERYWHERE, namespace) for label in found)


def _by_marks(adds: PodRules) -> tuple[Mark, ...]:
    return *adds.marks, *(r.mark for r in adds.filters), *(n.mark for n in adds.preferred_pods)
