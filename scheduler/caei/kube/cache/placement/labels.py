"""Finding the pods that have a label."""

from collections.abc import Mapping, Set

from caei.kube.cache.table import discard
from caei.kube.objects.pods import Pod

EVERYWHERE = ""  # as a scope, where others are namespaces
# A key with a value, or with None for any value. A key of "" is one that all pods have.
Label = tuple[str, str | None]
ANY_POD: Label = ("", None)

_FEW_KEYS = 16


class LabelIndex:
    """Pods by namespace, and by the labels that have been asked for.

    Each new key costs a pass over the scope's pods. Past a few, one pass files all keys.
    """

    def __init__(self, pods: Mapping[str, Pod]) -> None:
        self._pods = pods  # by UID
        self._in: dict[str, dict[str, None]] = {}  # a large set takes twice the memory
        self._keys: dict[str, set[str]] = {}  # by scope
        self._having: dict[str, dict[Label, set[str]]] = {}  # by scope

    def file(self, pod: Pod, sign: int) -> None:
        """File a pod, or with a sign of -1 undo that."""
        if sign > 0:
            self._in.setdefault(pod.namespace, {})[pod.uid] = None
        else:
            del self._in[pod.namespace][pod.uid]
        for scope in (pod.namespace, EVERYWHERE) if self._keys else ():
            if keys := self._keys.get(scope):
                self._file(scope, pod, sign, keys if len(keys) <= _FEW_KEYS else None)
        if not self._in[pod.namespace]:
            del self._in[pod.namespace]
            self._keys.pop(pod.namespace, None)
            self._having.pop(pod.namespace, None)

    def having(self, scope: str, label: Label = ANY_POD) -> Set[str]:
        """The UIDs of a scope's pods that have a label."""
        everyone = self._in.get(scope, {}).keys() if scope else self._pods.keys()
        if label == ANY_POD or not everyone:
            return everyone
        keys = self._keys.setdefault(scope, set())
        if label[0] not in keys and len(keys) <= _FEW_KEYS:
            keys.add(label[0])
            for uid in everyone:
                self._file(
                    scope, self._pods[uid], +1, {label[0]} if len(keys) <= _FEW_KEYS else None
                )
        return self._having.get(scope, {}).get(label, frozenset())

    def _file(self, scope: str, pod: Pod, sign: int, keys: Set[str] | None) -> None:
        index = self._having.setdefault(scope, {})
        for each in pod.labels:
            for label in (each, (each[0], None)) if keys is None or each[0] in keys else ():
                if sign > 0:
                    index.setdefault(label, set()).add(pod.uid)
                else:
                    discard(index, label, pod.uid)
