"""How far the new pods of a Deployment may pass their namespace's limit.

A rolling update ends an old pod only once a new one is ready, so at a limit it would never move.
"""

from collections import Counter

from caei.admission.model.usage import Bundle, Totals, add_usage
from caei.kube.cache.pod_state import PodState
from caei.kube.objects.controls import REVISION


class Surges:
    """What each revision of each Deployment holds, and its pods that wait."""

    def __init__(self) -> None:
        self._held: dict[str, Totals] = {}  # by Deployment, and then by revision
        self._waiting: dict[str, tuple[str, str]] = {}  # by UID: the same two

    def count(self, entry: PodState, sign: int) -> None:
        """Count a pod, or with a sign of -1 undo that."""
        pod = entry.pod
        if not (pod.is_service and "/Deployment/" in (deployment := pod.controls.owner)):
            return
        revision = dict(pod.first_labels).get(REVISION, "")
        if entry.node:
            add_usage(self._held.setdefault(deployment, {}), revision, pod.shape.charge, sign)
            if not self._held[deployment]:
                del self._held[deployment]
        elif entry.is_pending and sign > 0:
            self._waiting[pod.uid] = deployment, revision
        else:
            self._waiting.pop(pod.uid, None)

    def by_job(self) -> dict[str, Bundle]:
        """How far each waiting pod may pass its limit: by what the largest other revision holds.

        The sum of the other revisions would let each further edit of the template raise the limit.
        """
        old = {}
        for deployment, revision in set(self._waiting.values()):
            old[deployment, revision] = most = Counter[str]()
            for other, held in self._held.get(deployment, {}).items():
                most |= Counter(held if other != revision else {})
        return {uid: old[place] for uid, place in self._waiting.items() if old[place]}
