"""Keeping each waiting job's note current, so that reservations outlive this process."""

import threading
from collections.abc import Mapping
from functools import lru_cache

import structlog

from caei.admission.model import Memory, Reason, Reservation, Wait
from caei.controller.metrics import Metrics
from caei.errors import CaeiError
from caei.kube.ledger import Ledger, View
from caei.kube.names import WAITING
from caei.kube.notes import Note
from caei.kube.writes import NotLeaderError, PodChangedError, Writer

log = structlog.get_logger()

# The other reasons can be read from the pods and the prices, and cost no write.
_NOTED = frozenset(
    {
        Reason.TOO_LARGE,
        Reason.NO_ELIGIBLE_NODE,
        Reason.DRIVER_LIMIT,
        Reason.OVER_LIMIT,
        Reason.NAMESPACE_STUCK,
        Reason.WRITE_FAILED,
    }
)


def recalled(view: View) -> Memory:
    """The reservations that an earlier controller left on the pods."""
    found = {uid: note.reservation for uid, note in view.notes.items()}
    return Memory(reservations={uid: each for uid, each in found.items() if each})


class Scribe:
    def __init__(self, writer: Writer, ledger: Ledger, metrics: Metrics) -> None:
        self._writer, self._ledger, self._metrics = writer, ledger, metrics
        self._unwritten: dict[str, Note | None] = {}
        self._refused: set[tuple[str, str]] = set()  # UID and version: trying again would not help
        self._has_work = threading.Condition()

    def update(
        self,
        waits: Mapping[str, Wait],
        reservations: Mapping[str, Reservation],
        written: Mapping[str, Note],
    ) -> None:
        note_of = lru_cache(maxsize=None)(Note.of)
        wanted: dict[str, Note | None] = dict.fromkeys(written)
        wanted |= {key: note_of(wait) for key, wait in waits.items() if wait.reason in _NOTED}
        wanted |= {key: Note.of(waits[key], each) for key, each in reservations.items()}
        with self._has_work:
            self._unwritten = {
                key: note for key, note in wanted.items() if note != written.get(key)
            }
            self._refused = {each for each in self._refused if each[0] in wanted}
            self._has_work.notify()

    def start(self) -> None:
        threading.Thread(target=self._run, name="notes", daemon=True).start()

    def _run(self) -> None:
        while True:
            with self._has_work:
                self._has_work.wait_for(lambda: self._unwritten)
                uid, note = self._unwritten.popitem()  # the last first: reservations
            pod = self._ledger.waiting_pod(uid)
            if pod is None or pod.note == note or (uid, pod.version) in self._refused:
                continue
            try:
                self._writer.annotate(pod, {WAITING: str(note) if note else None})
            except (NotLeaderError, PodChangedError):
                pass
            except CaeiError as error:
                log.warning("note not written", pod=str(pod), error=str(error))
                self._metrics.write_failures.labels("note").inc()
                if not getattr(error, "is_transient", False):
                    with self._has_work:
                        self._refused.add((uid, pod.version))
