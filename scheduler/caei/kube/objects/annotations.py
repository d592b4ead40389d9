"""The annotation on a waiting job's first pod. A stored format: add fields, never change one.

It holds the job's reservation, and any reason for waiting that only the controller can know.
"""

import math
from functools import lru_cache

import msgspec

from caei.admission.model.snapshot import Reservation
from caei.admission.model.waits import Wait


class WaitingAnnotation(msgspec.Struct, frozen=True, omit_defaults=True):
    """The value of `caei.dev/waiting`."""

    reason: str
    message: str
    nodes: tuple[tuple[str, ...], ...] = ()
    since: float = 0.0

    @classmethod
    def of(cls, wait: Wait, reservation: Reservation | None = None) -> "WaitingAnnotation":
        saved = (reservation.sets, reservation.since) if reservation else ((), 0.0)
        return cls(wait.reason.value, wait.message, *saved)

    @property
    def reservation(self) -> Reservation | None:
        return (
            Reservation(self.nodes, self.since)
            if self.nodes and math.isfinite(self.since)
            else None
        )

    def __str__(self) -> str:
        return msgspec.json.encode(self).decode()


@lru_cache(maxsize=256)
def read_waiting(text: str) -> WaitingAnnotation:
    try:
        return msgspec.json.decode(text, type=WaitingAnnotation)
    except (msgspec.DecodeError, RecursionError):
        return WaitingAnnotation("", "")  # not ours, so it is to be replaced
