"""The annotation on a waiting job's first pod. A stored format: add fields, never change one.

It holds the job's reservation or nomination, and any reason that only the controller can know.
"""

import math
from functools import lru_cache

import msgspec

from caei.admission.model.reservations import Nomination, Reservation
from caei.admission.model.waits import Wait


class WaitingAnnotation(msgspec.Struct, frozen=True, omit_defaults=True):
    """The value of `caei.dev/waiting`."""

    reason: str
    message: str
    nodes: tuple[tuple[str, ...], ...] = ()
    since: float = 0.0
    until: float = 0.0  # if the nodes are held until victims are gone

    @classmethod
    def of(cls, wait: Wait, held: Reservation | Nomination | None = None) -> "WaitingAnnotation":
        if isinstance(held, Nomination):
            return cls(wait.reason.value, wait.message, (held.nodes,), until=held.deadline)
        saved = (held.sets, held.since) if held else ((), 0.0)
        return cls(wait.reason.value, wait.message, *saved)

    @property
    def reservation(self) -> Reservation | None:
        is_one = self.nodes and math.isfinite(self.since) and not self.until
        return Reservation(self.nodes, self.since) if is_one else None

    @property
    def nomination(self) -> Nomination | None:
        return Nomination(self.nodes[0], self.until, True) if self.nodes and self.until else None

    def __str__(self) -> str:
        return msgspec.json.encode(self).decode()


@lru_cache(maxsize=256)
def read_waiting(text: str) -> WaitingAnnotation:
    try:
        return msgspec.json.decode(text, type=WaitingAnnotation)
    except (msgspec.DecodeError, RecursionError):
        return WaitingAnnotation("", "")  # not ours, so it is to be replaced
