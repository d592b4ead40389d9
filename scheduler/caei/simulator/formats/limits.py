"""The limits on a workload's files, chosen so that what they allow is read in 2 GiB of memory."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from caei.admission.model.jobs import Shape
from caei.files import Limit, TextFile

MAX_SECONDS = 10**11
ROW_LENGTH = Limit(2**20, "characters in one row")
TENANTS = Limit(100_000, "different tenants or labels in one column")
PODS = Limit(200_000_000, "pods in all")
AMOUNTS = Limit(2_000_000, "amounts in jobs of different shapes")
_SHAPES = Limit(250_000, "different shapes of jobs")
_PODS_OF_SHAPES = Limit(15_000_000, "pods in jobs of different shapes")
_NAMES = Limit(200_000_000, "bytes of names")


class Size(NamedTuple):
    """How large a file of rows may be."""

    max_bytes: int
    rows: Limit
    cells: Limit


JOBS_FILE = Size(2**30, Limit(3_500_000, "rows"), Limit(150_000_000, "cells"))
NODES_FILE = Size(2**26, Limit(200_000, "rows of nodes"), Limit(3_000_000, "cells of nodes"))
TENANTS_FILE = Size(2**24, Limit(100_000, "rows of tenants"), Limit(1_000_000, "cells of tenants"))


def check_rows(file: TextFile, limit: Limit) -> None:
    """Refuse too many lines, or too long a one, before any is parsed. Blank ones count."""
    rows, unfinished = 0, 0
    for chunk in file.chunks():
        rows += chunk.count("\n")
        limit.check(rows, file.path)
        first, is_ended, _ = chunk.partition("\n")
        ROW_LENGTH.check(unfinished + len(first), file.path)
        unfinished = len(chunk) - chunk.rfind("\n") - 1 if is_ended else unfinished + len(chunk)


class Kept:
    """What a reader keeps of a file: counted against the limits, and shared where it is equal."""

    def __init__(self, path: Path) -> None:
        self._path, self._counts = path, Counter[Limit]()
        self._name_bytes = 0
        self._shapes: dict[Shape, Shape] = {}
        self._gangs: dict[tuple[Shape, int], tuple[Shape, ...]] = {}

    def add(self, limit: Limit, count: int) -> None:
        self._counts[limit] += count
        limit.check(self._counts[limit], self._path)

    def name(self, text: str) -> str:
        self._name_bytes += len(text) if text.isascii() else 4 * len(text)
        _NAMES.check(self._name_bytes, self._path)
        return text

    def gang(self, shape: Shape, size: int) -> tuple[Shape, ...]:
        """A job's pods. Equal jobs get the same tuple."""
        if (shape, size) not in self._gangs:
            self.add(_SHAPES, 1)
            self.add(_PODS_OF_SHAPES, size)
            self.add(AMOUNTS, len(shape.demand))
            shape = self._shapes.setdefault(shape, shape)
            self._gangs[shape, size] = (shape,) * size
        return self._gangs[shape, size]
