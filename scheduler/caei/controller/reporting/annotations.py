"""Keeping each waiting job's annotation current, so that its holds outlive this process."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache

import numpy as np

from caei.admission.decision import Waits
from caei.admission.model.holds import Hold
from caei.admission.model.waits import BY_THE_LINE, FOR_A_WINDOW, Reason, Wait
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.retries import URGENT, FailureLog, WorkQueue, delay_for
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.view import CacheView
from caei.kube.client.writes import Writer
from caei.kube.names import WAITING
from caei.kube.objects.annotations import NOTES_IN_A_LINE, WaitingAnnotation
from caei.market.numeric.arrays import distinct, occurrence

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
        *BY_THE_LINE,
        Reason.FAULT,
        Reason.WORK_BUDGET,
        Reason.RUN_TIME_LIMIT,
        Reason.OWNER_NOT_SEEN,
        Reason.NOT_READY,
        *FOR_A_WINDOW,
    }
)


class AnnotationWriter:
    """Writes `caei.dev/waiting` on the first pod of each job that needs one, and on no other."""

    def __init__(self, writer: Writer, cache: ClusterCache, metrics: Metrics) -> None:
        self._writer, self._cache, self._failures = writer, cache, FailureLog("note", metrics)
        self.queue = WorkQueue[str, None](self._write)
        self.reset()

    def reset(self) -> None:
        """Begin again from what the pods show."""
        self._noted = Waits.none()
        self._of_queue: dict[str, WaitingAnnotation] = {}  # by UID: as of `_noted`
        self._first_pods: dict[str, str] = {}  # the UID for each key of those that are gangs
        self._wanted: dict[str, WaitingAnnotation] = {}
        self.queue.keep(lambda uid: False)

    def update(self, waits: Waits, holds: Iterable[Hold], view: CacheView) -> None:
        """Queue the writes that would make the pods agree with a round."""
        self._follow(_to_note(waits), view)
        self._wanted = wanted = self._of_queue | _special(waits, holds, view)
        shown = view.annotations
        stale = [uid for uid, note in wanted.items() if shown.get(uid) != note]
        for uid in (*stale, *(shown.keys() - wanted.keys())):
            if (note := wanted.get(uid)) and note.nodes:
                self.queue.put(uid, None, self._cache.tenant_waiting(uid), URGENT)
            elif uid not in self.queue:
                delay = delay_for(note.reason if note else "")
                self.queue.put(uid, None, self._cache.tenant_waiting(uid), delay)

    def _follow(self, noted: Waits, view: CacheView) -> None:
        """Bring the notes of the queue's jobs up to date, by what has changed."""
        for job in self._noted.changed_since(noted).jobs:
            del self._of_queue[self._first_pods.pop(job.key, job.key)]
        note_of = cache(WaitingAnnotation.of)  # many jobs share one wait
        for key, wait in noted.changed_since(self._noted).items():
            if (uid := view.first_pod(key)) != key:
                self._first_pods[key] = uid
            self._of_queue[uid] = note_of(wait)
        self._noted = noted

    def _write(self, uid: str, _: None) -> bool:
        pod, note = self._cache.pending_pod(uid), self._wanted.get(uid)
        if pod is None or pod.waiting == note:
            return True
        value = str(note) if note else None
        return self._failures.attempt(lambda: self._writer.annotate(pod, {WAITING: value}))


def _to_note(waits: Waits) -> Waits:
    """For some reasons the first jobs of a line stand for the rest, which may be many."""
    waits = waits.take(np.flatnonzero(waits.are_for(*_ANNOTATED) | waits.are_lasting()))
    is_kept = ~waits.are_for(*BY_THE_LINE)
    capped = waits.jobs.take(places := np.flatnonzero(~is_kept))
    line_of = capped.column("namespace") * len(capped.catalog.classes) + capped.column("class")
    is_kept[places] = occurrence(distinct(line_of)[1]) < NOTES_IN_A_LINE
    return waits.take(np.flatnonzero(is_kept))


def _special(waits: Waits, holds: Iterable[Hold], view: CacheView) -> dict[str, WaitingAnnotation]:
    """The notes of the jobs that hold room, and of those that no round sees."""
    held = defaultdict[str, list[Hold]](list)
    for hold in holds:
        held[hold.owner].append(hold)
    found: Mapping[str, Wait] = {
        **waits.because(Reason.RESERVED, Reason.PREEMPTING),
        **{
            job.key: wait
            for job, wait in view.blocked
            if wait.reason in _ANNOTATED or job.key in held
        },
    }
    note_of = cache(WaitingAnnotation.of)  # many jobs share one wait
    return {
        view.first_pod(key): WaitingAnnotation.of(wait, held[key]) if key in held else note_of(wait)
        for key, wait in found.items()
    }
