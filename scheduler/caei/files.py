"""The one place where users' files become text."""

import codecs
import difflib
import errno
import io
import os
import tempfile
import traceback
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, NamedTuple

from caei.errors import InputError

_GZIP, _WORKBOOKS = b"\x1f\x8b", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHUNK_BYTES = 2**18
_SCRATCH_IN_MEMORY = 2**24
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_MAX_COMPARED = 200_000


class Limit(NamedTuple):
    """The most that a file may hold of something."""

    most: int
    unit: str

    def check(self, count: int, place: Path | str) -> None:
        if count > self.most:
            raise InputError(f"{place}: more than the limit of {self.most:,} {self.unit}")


_GZIP_MEMBERS = Limit(1_000_000, "gzip members")


class TextFile:
    """A file's text, gzipped or not, in any Unicode encoding and with any line ending.

    It is never held whole, and can be read again from its start, by one reader at a time.
    `legacy_encoding` is for a file that is not Unicode, as older spreadsheets save them.
    """

    def __init__(
        self, path: Path, file: IO[bytes], max_bytes: int, legacy_encoding: str | None
    ) -> None:
        self.path, self._file, self._max_bytes = path, file, max_bytes
        start = b"".join(islice(self._blocks(), 4))
        if start.startswith(_WORKBOOKS):
            raise InputError(
                f"{path}: this is a workbook or an archive; save it as text, such as CSV"
            )
        self._encoding, self._errors = _encoding_of(start), "strict"
        self._legacy_encoding = legacy_encoding if self._encoding == "utf-8" else None

    def chunks(self) -> Iterator[str]:
        """The text in pieces, none of them empty.

        Only the end of a file shows that it is Unicode. So with a legacy encoding, the first
        reading is good for counting, and the later ones for the text.
        """
        decoder = codecs.getincrementaldecoder(self._encoding)(self._errors)
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        line, is_start = 1, True
        for block in chain(self._blocks(), [b""]):
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeDecodeError as error:
                if not self._legacy_encoding:
                    line += error.object.count(b"\n", 0, error.start)
                    raise InputError(
                        f"{self.path}: line {line}: not valid {self._encoding.upper()}; "
                        "save the file as UTF-8"
                    ) from error
                self._encoding, self._errors = self._legacy_encoding, "backslashreplace"
                decoder = codecs.getincrementaldecoder(self._encoding)(self._errors)
                text = decoder.decode(error.object)
            text = newlines.decode(text.lstrip("\ufeff") if is_start else text, final=not block)
            if text:
                line, is_start = line + text.count("\n"), False
                yield text

    def lines(self) -> Iterator[str]:
        """The lines, without their ends. The caller has checked that none is endless."""
        rest = ""
        for chunk in self.chunks():
            *lines, rest = (rest + chunk).split("\n")
            yield from lines
        if rest:
            yield rest

    def _blocks(self) -> Iterator[bytes]:
        self._file.seek(0)
        is_gzip = self._file.read(2) == _GZIP
        self._file.seek(0)
        blocks = self._unzipped() if is_gzip else _blocks_of(self._file)
        return _at_most(self._max_bytes, blocks, self.path)

    def _unzipped(self) -> Iterator[bytes]:
        """The gzip module would take minutes over a long name, padding or many empty members."""
        member, members = None, 0
        try:
            for data in iter(partial(self._file.read, 2**14), b""):
                while data := data if member else data.lstrip(b"\0"):
                    member = member or zlib.decompressobj(16 + zlib.MAX_WBITS)
                    if block := member.decompress(data, _CHUNK_BYTES):
                        yield block
                    data = member.unconsumed_tail
                    if member.eof:
                        data, member, members = member.unused_data, None, members + 1
                        _GZIP_MEMBERS.check(members, self.path)
            if member:
                raise zlib.error("it ends too early")
        except zlib.error as error:
            problem = f"the gzip file is damaged or cut short: {error}"
            raise InputError(f"{self.path}: {problem}") from error


@contextmanager
def open_text(path: Path, max_bytes: int, legacy_encoding: str | None = None) -> Iterator[TextFile]:
    """A pipe can be read only once, so it is copied to a scratch file."""
    try:
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            if size := os.fstat(file.fileno()).st_size if file.seekable() else 0:
                _check_size(size, max_bytes, path)
            else:
                pipe, file = file, stack.enter_context(scratch_file())
                for block in _at_most(max_bytes, _blocks_of(pipe), path):
                    file.write(block)
            yield TextFile(path, file, max_bytes, legacy_encoding)
    except OSError as error:
        hint = "; set TMPDIR to a directory with room" * (error.errno in _NO_ROOM)
        raise InputError(f"{path}: {error.strerror}{hint}") from error


def read_text(path: Path, max_bytes: int) -> str:
    """All the text of a small file."""
    with open_text(path, max_bytes) as file:
        return "".join(file.chunks())


@contextmanager
def within_memory(path: Path | str) -> Iterator[None]:
    """For what keeps to every limit, and is still too much for the memory that we may use."""
    try:
        yield
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # or there is no room for the message
        raise InputError(
            f"{path}: this needs more than the limit on the process's memory; "
            "raise the limit, or give it less"
        ) from None


def scratch_file() -> IO[bytes]:
    """A file without a name, which stays in memory while it is small."""
    return tempfile.SpooledTemporaryFile(_SCRATCH_IN_MEMORY)


def _blocks_of(file: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(file.read, _CHUNK_BYTES), b"")


def _at_most(max_bytes: int, blocks: Iterable[bytes], path: Path) -> Iterator[bytes]:
    size = 0
    for block in blocks:
        size += len(block)
        _check_size(size, max_bytes, path)
        yield block


def _check_size(size: int, max_bytes: int, path: Path) -> None:
    if size > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes // 2**20} MiB")


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if data[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if data[1:2] == b"\0" else "utf-8"


def place_of(path: Sequence[int | str]) -> str:
    """
    >>> place_of(["agents", 2, "demand"])
    'agents[2].demand'
    """
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)
    return "".join(steps).removeprefix(".")


def suggestion(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A hint to append to the message about an unknown word."""
    by_case = {each.lower(): each for each in islice(known, _MAX_COMPARED)}
    close = difflib.get_close_matches(word[:1000].lower(), by_case, n=1, cutoff=cutoff)
    return f"; did you mean {by_case[close[0]]!r}?" if close else ""
