"""The one place where users' files become text."""

import codecs
import difflib
import gzip
import os
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from caei.errors import InputError

_GZIP, _WORKBOOKS = b"\x1f\x8b", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, max_bytes: int, legacy_encoding: str | None = None) -> str:
    """A file's text, gzipped or not, in any Unicode encoding and with any line ending.

    `legacy_encoding` is for a file that is not Unicode, as older spreadsheets save them.
    """
    data = _read_bytes(path, max_bytes)
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path}: this is a workbook or an archive; save it as text, such as CSV")
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not (legacy_encoding and encoding == "utf-8"):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}: line {line}: not valid {encoding.upper()}; save the file as UTF-8"
            ) from error
        text = data.decode(legacy_encoding, errors="backslashreplace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    data = bytearray()
    try:
        with path.open("rb") as file:
            is_too_large = os.fstat(file.fileno()).st_size > max_bytes
            source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
            while not is_too_large and (chunk := source.read(2**20)):
                data += chunk
                is_too_large = len(data) > max_bytes
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is damaged or cut short: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if is_too_large:
        raise InputError(f"{path}: larger than the limit of {max_bytes // 2**20} MiB")
    return bytes(data)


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
    by_case = {each.lower(): each for each in known}
    close = difflib.get_close_matches(word.lower(), by_case, n=1, cutoff=cutoff)
    return f"; did you mean {by_case[close[0]]!r}?" if close else ""
