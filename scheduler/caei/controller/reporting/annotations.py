"""Keeping each waiting job's annotation current, so that reservations outlive this process."""

from collections.abc import Mapping
from functools import lru_cache

from caei.admission.model.reservations import Nomination, Reservation, ReservationState
from caei.admission.model.waits import Reason, Wait
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.retries import URGENT, FailureLog, WorkQueue
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.view import CacheView
from caei.kube.client.writes import Writer
from caei.kube.names import WAITING
from caei.kube.objects.annotations import WaitingAnnotation

# The other reasons can be read from the pods and the prices, and cost no write.
_ANNOTATED = frozenset(
    {
        Reason.TOO_LARGE,
        Reason.NO_ELIGIBLE_NODE,
        Reason.DRIVER_LIMIT,
        Reason.OVER_LIMIT,
        Reason.NAMESPACE_STUCK,
        Reason.WRITE_FAILED,
        Reason.PLACEMENT_RULE,
        Reason.VOLUME_NOT_READY,
        Reason.SEARCH_LIMIT,
        Reason.CLAIM_NOT_READY,
        Reason.NAMESPACE_LIMIT,
    }
)


class AnnotationWriter:
    """Writes `caei.dev/waiting` on the first pod of each job that needs one, and on no other."""

    def __init__(self, writer: Writer, cache: ClusterCache, metrics: Metrics) -> None:
        self._writer, self._cache, self._failures = writer, cache, FailureLog("note", metrics)
        self.queue = WorkQueue[str, WaitingAnnotation | None](self._write)

    def update(self, waits: Mapping[str, Wait], state: ReservationState, view: CacheView) -> None:
        """Queue the writes that would make the pods agree with a round."""
        held: dict[str, Reservation | Nomination] = {**state.reservations, **state.nominations}
        shared = lru_cache(maxsize=None)(WaitingAnnotation.of)
        wanted: dict[str, WaitingAnnotation | None] = dict.fromkeys(view.annotations)
        for key, wait in waits.items():
            if wait.reason in _ANNOTATED or key in held:
                uid = view.groups[key].pods[0].uid if key in view.groups else key
                wanted[uid] = shared(wait, held.get(key))
        stale = {uid: each for uid, each in wanted.items() if each != view.annotations.get(uid)}
        self.queue.keep(stale.__contains__)
        for uid, each in stale.items():
            self.queue.put(uid, each, URGENT if each and each.nodes else 0.0)

    def _write(self, uid: str, annotation: WaitingAnnotation | None) -> bool:
        pod = self._cache.pending_pod(uid)
        if pod is None or pod.waiting == annotation:
            return True
        value = str(annotation) if annotation else None
        return self._failures.attempt(lambda: self._writer.annotate(pod, {WAITING: value}))
