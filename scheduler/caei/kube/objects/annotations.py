"""The annotation on a waiting job's first pod. A stored format: add fields, never change one.

It stores the job's holds, and any reason that only the controller can know.
"""

from collections.abc import Sequence
from functools import lru_cache

import msgspec
from msgspec.structs import replace

from caei.admission.model.holds import Cause, Hold
from caei.admission.model.waits import Wait

# How many of a namespace's jobs that wait `BY_THE_LINE` are annotated,
# for each size class and priority.
NOTES_IN_A_LINE = 20


class WaitingAnnotation(msgspec.Struct, frozen=True, omit_defaults=True):
    """The value of `caei.dev/waiting`."""

    reason: str
    message: str
    nodes: tuple[tuple[str, ...], ...] = ()
    since: float = 0.0  # from when the nodes are kept. If that is yet to come, the job starts then.
    until: float = 0.0  # if the nodes are held until victims are gone
    lasting: bool = False  # no start can be estimated
    remedy: str = ""

    @classmethod
    def of(cls, wait: Wait, holds: Sequence[Hold] = ()) -> "WaitingAnnotation":
        note = cls(wait.reason.value, wait.message, tuple(hold.nodes for hold in holds))
        note = replace(note, lasting=wait.is_lasting, remedy=wait.remedy)
        if holds and holds[0].cause is Cause.PREEMPTION:
            return replace(note, until=holds[0].end)
        return replace(note, since=holds[0].start) if holds else note

    def holds(self, owner: str) -> list[Hold]:
        """The holds that it stores. A round fills in their pods, and a reservation's end."""
        if self.until:
            return [
                Hold(owner, Cause.PREEMPTION, (), nodes, end=self.until) for nodes in self.nodes[:1]
            ]
        return [Hold(owner, Cause.RESERVATION, (), nodes, self.since) for nodes in self.nodes]

    def __str__(self) -> str:
        return msgspec.json.encode(self).decode()


@lru_cache(maxsize=256)
def read_waiting(text: str) -> WaitingAnnotation:
    try:
        return msgspec.json.decode(text, type=WaitingAnnotation)
    except (msgspec.DecodeError, RecursionError):
        return WaitingAnnotation("", "")  # not ours, so it is to be replaced
