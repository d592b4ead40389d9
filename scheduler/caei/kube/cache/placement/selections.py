"""Which pods the terms of live pods select, found through indexes in both directions."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping

from caei.admission.model.pod_rules import NO_RULES, Mark, PodRules
from caei.kube.cache.table import discard
from caei.kube.objects.placement.terms import Selection
from caei.kube.objects.pods import Pod

# A namespace, a label and a value, one of which a selected pod must have. "" stands for any.
_Anchor = tuple[str, str, str]
_MAX_INDEXED_LABELS, _MAX_ANCHORS = 16, 256


class SelectionIndex:
    """The selections in use. Pods are indexed only by the labels that selections have asked for."""

    def __init__(
        self, pods: Mapping[str, Pod], labels_of: Callable[[str], Mapping[str, str]]
    ) -> None:
        self._pods, self._labels_of = pods, labels_of  # by UID; of a namespace
        self._uses: Counter[Selection] = Counter()
        self._anchors: dict[Selection, list[_Anchor]] = {}
        self._anchored: dict[_Anchor, set[Selection]] = {}
        self._by_label: dict[str, dict[str, set[str]]] = {}

    def rules_for(self, pod: Pod) -> PodRules:
        """What the selections add to a pod."""
        if not self._anchored:
            return NO_RULES
        candidates = {
            selection
            for namespace in ("", pod.namespace)
            for key, value in (("", ""), *pod.labels)
            for selection in self._anchored.get((namespace, key, value), ())
        }
        found = {each.adds for each in candidates if self._selects(each, pod)}
        return sum(sorted(found, key=_by_marks), NO_RULES) if found else NO_RULES

    def index(self, pod: Pod, sign: int) -> None:
        """File a pod under its labels, or with a sign of -1 undo that."""
        for key, value in pod.labels if self._by_label else ():
            if (values := self._by_label.get(key)) is not None:
                if sign > 0:
                    values.setdefault(value, set()).add(pod.uid)
                else:
                    discard(values, value, pod.uid)

    def use(self, selection: Selection, sign: int) -> Iterable[str]:
        """Count a pod that has a term. For the first and the last, returns the pods it selects."""
        self._uses[selection] += sign
        if self._uses[selection] != (sign > 0):
            return ()
        if sign > 0:
            anchors = self._anchors[selection] = self._rarest_anchors(selection)
            for anchor in anchors:
                self._anchored.setdefault(anchor, set()).add(selection)
        else:
            del self._uses[selection]
            for anchor in (anchors := self._anchors.pop(selection)):
                discard(self._anchored, anchor, selection)
        labels = {(key, value) for _, key, value in anchors}
        uids = (uid for label in labels for uid in self._having(*label))
        return [uid for uid in uids if self._selects(selection, self._pods[uid])]

    def _selects(self, selection: Selection, pod: Pod) -> bool:
        labels, namespace_labels = dict(pod.labels), self._labels_of(pod.namespace)
        return all(s.matches(pod.namespace, labels, namespace_labels) for s in selection.selectors)

    def _rarest_anchors(self, selection: Selection) -> list[_Anchor]:
        first = selection.selectors[0]
        namespaces = first.namespaces if first.namespace_labels is None else ("",)
        required = [each for each in first.labels if each.operator == "In"][:4]
        choices = [[(each.key, value) for value in each.values] for each in required]
        labels = min(
            choices, key=lambda each: sum(len(self._having(*x)) for x in each), default=[("", "")]
        )
        if len(namespaces) * len(labels) > _MAX_ANCHORS:
            return [("", "", "")]
        return list({(namespace, *label) for namespace in namespaces for label in labels})

    def _having(self, key: str, value: str) -> Collection[str]:
        if not key:
            return self._pods.keys()
        if key not in self._by_label:
            if len(self._by_label) == _MAX_INDEXED_LABELS:
                del self._by_label[next(iter(self._by_label))]
            values = self._by_label[key] = {}
            for pod in self._pods.values():
                for label in pod.labels:
                    if label[0] == key:
                        values.setdefault(label[1], set()).add(pod.uid)
        return self._by_label[key].get(value, ())


def _by_marks(adds: PodRules) -> tuple[Mark, ...]:
    return *adds.marks, *(r.mark for r in adds.filters), *(n.mark for n in adds.preferred_pods)
