"""A table's cells in a scratch file. As Python objects they would take ten times their size."""

from collections.abc import Iterator, Sequence
from itertools import chain, zip_longest
from typing import IO, Any

import msgspec


class Columns:
    """Written a block of rows at a time, and read a column at a time."""

    def __init__(self, scratch: IO[bytes], width: int) -> None:
        self._scratch = scratch
        self._blocks: list[list[tuple[int, int]]] = [[] for _ in range(width + 1)]  # start, size

    def add(self, lines: Sequence[int], rows: Sequence[Sequence[str]]) -> None:
        """Rows that are short end in empty cells."""
        columns = [lines, *zip_longest(*rows, fillvalue="")]
        columns += [[""] * len(rows)] * (len(self._blocks) - len(columns))
        for blocks, column in zip(self._blocks, columns, strict=True):
            start = self._scratch.tell()
            blocks.append((start, self._scratch.write(msgspec.msgpack.encode(column))))

    def lines(self) -> Iterator[int]:
        """Each row's line in its file."""
        return chain.from_iterable(map(self._read, self._blocks[0]))

    def cells(self, position: int) -> Iterator[str]:
        return chain.from_iterable(map(self._read, self._blocks[position + 1]))

    def _read(self, block: tuple[int, int]) -> Any:
        start, size = block
        self._scratch.seek(start)
        return msgspec.msgpack.decode(self._scratch.read(size))
