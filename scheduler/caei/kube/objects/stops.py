"""What caei records on a job that it stops. These are stored: add fields, never change one."""

from contextlib import suppress
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from caei.kube.client.resources import Metadata

# A gang that was not ready queues again after the first of these, and each time after twice that.
_LEAST_BACK_OFF_SECONDS, _MAX_BACK_OFF_SECONDS = 60.0, 3600.0
# Longer would keep it from the only nodes that it fits, which may have been mended.
_AVOID_SECONDS = 3600.0
_MAX_AVOIDED = 64
# Where no policy guards the notes, a user can write any number into them.
_Count = Annotated[int, Meta(ge=0, le=2**31)]
_Time = Annotated[float, Meta(ge=0, le=2**37)]


class Suspension(Struct, frozen=True, rename="camel", omit_defaults=True):
    """The value of `caei.dev/suspended-for`, which a job has while caei is to resume it."""

    uid: str  # the job's: a copy of its manifest has another
    winner: str  # a job key; empty if it was not ready
    victim: str  # the key that the Jobs of one gang share
    gone_by: _Time
    # For a Job that gives back only some pods: how many it keeps, and the parallelism to restore.
    keeps: _Count | None = None
    parallelism: _Count | None = None


class Setback(Struct, frozen=True, rename="camel"):
    """The last time that a gang was stopped because it did not become ready."""

    count: _Count
    time: _Time
    nodes: Annotated[tuple[str, ...], Meta(max_length=_MAX_AVOIDED)]  # to avoid

    @property
    def retry_at(self) -> float:
        seconds = _LEAST_BACK_OFF_SECONDS * 2.0 ** max(0, min(self.count - 1, 16))
        return self.time + min(seconds, _MAX_BACK_OFF_SECONDS)

    @property
    def avoids_until(self) -> float:
        return self.retry_at + _AVOID_SECONDS


class History(Struct, frozen=True, rename="camel", omit_defaults=True):
    """The value of `caei.dev/preemptions`."""

    uid: str
    count: _Count  # of preemptions
    queued: _Time  # the age that its pods keep
    resumed: _Time | None = None
    stopped: _Time | None = None  # when it was last preempted
    winner: str = ""  # for whom, in words
    # The part of its pods that each preemption left running, added up.
    spared: Annotated[float, Meta(ge=0, le=2**31)] = 0.0
    not_ready: Setback | None = None

    @property
    def stops(self) -> int:
        """Its preemptions, rounded down. One that took a quarter of its pods is a quarter."""
        return int(self.count - self.spared + 1e-6)

    def preempted(self, now: float, queued: float, winner: str, spared: float) -> "History":
        facts = queued, None, now, winner, round(self.spared + spared, 9)
        return History(self.uid, self.count + 1, *facts, self.not_ready)

    def timed_out(self, now: float, nodes: tuple[str, ...]) -> "History":
        """The history after a stop for not being ready.

        The job goes to the back of the queue, and the stop does not count among its preemptions.
        """
        last = self.not_ready or Setback(0, now, ())
        avoided = dict.fromkeys((*nodes, *last.nodes))
        setback = Setback(last.count + 1, now, tuple(avoided)[:_MAX_AVOIDED])
        return replace(self, queued=now, resumed=None, not_ready=setback)


T = TypeVar("T", Suspension, History)


def read_note(meta: Metadata, key: str, kind: type[T]) -> T | None:
    """An annotation's value; None if it is missing, unreadable or copied from another object."""
    with suppress(KeyError, msgspec.DecodeError, RecursionError):
        value = msgspec.json.decode(meta.annotations[key], type=kind)
        if value.uid == meta.uid:
            return value
    return None
