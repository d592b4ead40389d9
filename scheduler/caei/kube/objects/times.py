"""Run times, maintenance windows and bookings, as users and admins write them."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import TypeVar

from msgspec import Struct

from caei.admission.model.windows import Booking, Window
from caei.errors import InputError
from caei.kube import names
from caei.kube.client.resources import Metadata
from caei.kube.objects.amounts import read_amounts
from caei.kube.objects.keys import mistaken_key, setting
from caei.quantity import parse_duration

T = TypeVar("T")

MAX_WINDOWS = 32  # in one value
_MAX_SECONDS = 2**31 - 1  # the most that a pod's `activeDeadlineSeconds` may be
_MAX_LENGTH = 100


class RunTime(Struct, frozen=True, gc=False):
    """What one object declares."""

    seconds: int | None = None
    fault: str = ""  # why its value is ignored


NO_RUN_TIME = RunTime()


def run_time_of(meta: Metadata) -> RunTime:
    """The run time that an object declares, under caei's key or else under Kueue's."""
    for key in (names.RUN_TIME, names.KUEUE_RUN_TIME):
        if (text := setting(meta, key)) is not None:
            return read_run_time(key, text[:_MAX_LENGTH])
    return NO_RUN_TIME


def owners_run_time(meta: Metadata) -> RunTime:
    """The run time that a Job or a gang's owner declares, with any misspelt key as a fault."""
    found = run_time_of(meta)
    if found is NO_RUN_TIME and (fault := mistaken_key(meta, "pod", "run-time")):
        return RunTime(None, fault)
    return found


@lru_cache(maxsize=1024)
def read_run_time(key: str, text: str) -> RunTime:
    """A bare number is refused, except under Kueue's key: in Slurm it would be minutes.

    >>> read_run_time(names.RUN_TIME, "1d12h").seconds, read_run_time(names.RUN_TIME, "90").fault
    (129600, "caei.dev/run-time is '90', not a duration such as 90m, 4h or 7d. It is ignored")
    """
    is_seconds = key == names.KUEUE_RUN_TIME
    with suppress(InputError):
        if text.strip().isdecimal() == is_seconds:
            return RunTime(_seconds(text.strip() + "s" * is_seconds))
    expected = "a number of seconds" if is_seconds else "a duration such as 90m, 4h or 7d"
    return RunTime(None, f"{key} is {text[:40]!r}, not {expected}. It is ignored")


def maintenance_of(meta: Metadata) -> tuple[tuple[Window, ...], list[str]]:
    """A node's windows, and what is wrong with those that are left out."""
    return _listed(meta, names.MAINTENANCE, lambda text: [_window(text)])


def bookings_of(meta: Metadata) -> tuple[tuple[Booking, ...], list[str]]:
    """A namespace's bookings, one for each selector, and what is wrong with any left out."""

    def read(text: str) -> list[Booking]:
        window, rest = re.split(r"\s+|$", text, maxsplit=1)
        when, scoped = _window(window), read_amounts(rest)
        if not (scoped and all(amount for _, amounts in scoped for _, amount in amounts)):
            raise InputError(
                "its window is not followed by amounts such as nvidia.com/gpu=32,cpu=64"
            )
        return [Booking(when, meta.name, tuple(sorted(its)), scope) for scope, its in scoped]

    return _listed(meta, names.BOOKING, read)


def _listed(
    meta: Metadata, key: str, read: Callable[[str], list[T]]
) -> tuple[tuple[T, ...], list[str]]:
    """The items between semicolons. One that is wrong leaves the others in force."""
    items = list(dict.fromkeys(filter(None, map(str.strip, (setting(meta, key) or "").split(";")))))
    found, faults = dict[T, None](), []
    for text in items[:MAX_WINDOWS]:
        try:
            found |= dict.fromkeys(read(text))
        except InputError as error:
            faults.append(f"{key} has {text[:80]!r}, which holds nothing: {error}")
    if max(len(items), len(found)) > MAX_WINDOWS:
        faults.append(f"{key} has more than {MAX_WINDOWS} windows. The later ones hold nothing")
    return tuple(found)[:MAX_WINDOWS], faults


def _window(text: str) -> Window:
    """START/DURATION or START/END."""
    first, slash, second = text.partition("/")
    if not slash:
        raise InputError("expected a start and a length, such as 2027-01-05T08:00:00Z/4h")
    start = _moment(first.strip())
    end = _moment(second.strip()) if ":" in second else start + _seconds(second.strip())
    if end <= start:
        raise InputError("it ends before it starts")
    return Window(start, end)


def _moment(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text[:_MAX_LENGTH].upper())
    except ValueError as error:
        raise InputError(f"{text[:40]!r} is not a time such as 2027-01-05T08:00:00Z") from error
    if moment.tzinfo is None:
        raise InputError(f"{text[:40]!r} has no time zone, such as Z or +01:00")
    return max(0.0, moment.timestamp())


def _seconds(text: str) -> int:
    has_unit = text[-1:].isalpha() and not re.fullmatch(r"\d+M", text)  # that may mean months
    if not has_unit or not 0 < (seconds := parse_duration(text.lower())) <= _MAX_SECONDS:
        raise InputError(f"{text[:40]!r} is not a duration such as 90m, 4h or 7d")
    return math.ceil(round(seconds, 6))
