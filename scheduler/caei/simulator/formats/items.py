"""The objects in the output of `kubectl get`, one at a time, from JSON or YAML."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import yaml

from caei.documents import YamlReader, merged, unique_keys, yaml_errors
from caei.errors import InputError
from caei.files import Limit, TextFile

_OBJECTS = Limit(500_000, "objects")
_ENTRIES = Limit(200_000_000, "lines and commas")
_OBJECT_LENGTH = Limit(2**23, "characters in one object, or between two")
_ANCHORED = Limit(2_000_000, "values under YAML anchors")
_MAX_OBJECT_VALUES = 1_000_000
_BLANKS = re.compile(r"[ \t\n]*")


def read_items(file: TextFile) -> Iterator[dict[str, Any]]:
    """The `items` of each document, or the document itself if it has none."""
    _check_size(file)
    for number, item in enumerate(_items(file), 1):
        _OBJECTS.check(number, file.path)
        if not isinstance(item, dict):
            raise _not_a_dump(file)
        yield item


def _check_size(file: TextFile) -> None:
    """Refuse what can be told from counting, before anything is parsed."""
    entries = keyless = 0
    for chunk in file.chunks():
        entries += chunk.count("\n") + chunk.count(",")
        keyless = 0 if ":" in chunk else keyless + len(chunk)  # every object has a key
        _ENTRIES.check(entries, file.path)
        _OBJECT_LENGTH.check(keyless, file.path)


def _items(file: TextFile) -> Iterator[Any]:
    reader, count = _Json(file), 0
    try:
        for item in reader.items():
            count += 1
            yield item
    except _NotJsonError as error:
        if reader.dropped > _OBJECT_LENGTH.most:  # as YAML, it would take minutes to get this far
            raise InputError(f"{file.path}: line {reader.line()}: {error}") from error
        with yaml_errors(file.path):  # YAML may do better, or knows the line
            yield from islice(_Yaml(file).items(), count, None)


def _not_a_dump(file: TextFile) -> InputError:
    return InputError(f"{file.path}: expected the output of `kubectl get nodes,pods -A -o json`")


class _NotJsonError(Exception):
    pass


class _Json:
    """It walks the outer mapping and its list, and leaves each value in them to the json module."""

    def __init__(self, file: TextFile) -> None:
        self._file, self._chunks = file, file.chunks()
        self._decode = json.JSONDecoder(object_pairs_hook=unique_keys).raw_decode
        self._text, self._at = "", 0
        self.dropped = self._dropped_lines = 0  # of what came before the text
        self._object_start = 0  # in the file

    def line(self) -> int:
        return self._dropped_lines + self._text.count("\n", 0, self._at) + 1

    def items(self) -> Iterator[Any]:
        yield from self._document()
        while self._peek() == "{":  # `kubectl cluster-info dump` prints one list after another
            yield from self._document()
        if self._peek():
            raise _NotJsonError("expected the end of the file")

    def _document(self) -> Iterator[Any]:
        document: dict[str, Any] = {}
        for _ in self._members("{", "}"):
            if not isinstance(key := self._value(), str) or key in document:
                raise _NotJsonError("a key is repeated, or is not text")
            self._take(":")
            if key == "items" and self._peek() == "[":
                document[key] = []
                for _ in self._members("[", "]"):
                    yield _with_kind(self._value(), document)
                    self._object_start = self.dropped + self._at
            else:
                document[key] = self._value()
        yield from _rest_of(document, self._file)
        self._object_start = self.dropped + self._at

    def _members(self, opening: str, closing: str) -> Iterator[None]:
        self._take(opening)
        if self._peek() != closing:
            yield
            while self._peek() == ",":
                self._take(",")
                yield
        self._take(closing)

    def _take(self, mark: str) -> None:
        if self._peek() != mark:
            raise _NotJsonError(f"expected {mark!r}")
        self._at += 1

    def _peek(self) -> str:
        """The next character that is not a blank; none at the end."""
        while True:
            self._at = _BLANKS.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def _value(self) -> Any:
        self._peek()
        while True:
            try:
                value, end = self._decode(self._text, self._at)
            except json.JSONDecodeError as error:
                # Text that is cut off fails in its last word, or in a string that is still open.
                may_be_cut = error.pos > len(self._text) - 16 or "Unterminated" in error.msg
                if not (may_be_cut and self._read_more()):
                    self._at = error.pos
                    raise _NotJsonError(error.msg.removesuffix(" starting at")) from error
            except ValueError as error:
                raise _NotJsonError(error) from error
            except RecursionError as error:
                raise _NotJsonError("nested too deeply") from error
            else:
                if end < len(self._text) - 2 or not self._read_more():  # a number may go on
                    self._at = end
                    return value

    def _read_more(self) -> bool:
        """Double what is left of the text, so that a large value is parsed only a few times."""
        length = self.dropped + len(self._text) - self._object_start
        _OBJECT_LENGTH.check(length, self._file.path)
        rest, more = self._text[self._at :], ""
        while len(more) <= min(len(rest), _OBJECT_LENGTH.most - length):
            if not (chunk := next(self._chunks, "")):
                break
            more += chunk
        if more:
            self.dropped += self._at
            self._dropped_lines = self.line() - 1
            self._text, self._at = rest + more, 0
        return bool(more)


class _Yaml:
    def __init__(self, file: TextFile) -> None:
        self._file, self._chunks, self._length = file, file.chunks(), 0
        self._reader = YamlReader(self, _MAX_OBJECT_VALUES)

    def read(self, _size: int) -> str:
        """For the parser, which takes more than it asks for."""
        _OBJECT_LENGTH.check(self._length, self._file.path)
        chunk = next(self._chunks, "")
        self._length += len(chunk)
        return chunk

    def items(self) -> Iterator[Any]:
        for event in self._reader.document_starts():
            if isinstance(event, yaml.MappingStartEvent):
                yield from self._document()
            elif self._reader.value(event) is not None:
                raise _not_a_dump(self._file)

    def _document(self) -> Iterator[Any]:
        reader, document = self._reader, dict[str, Any]()
        for key, event in reader.pairs(document):
            if key == "items" and isinstance(event, yaml.SequenceStartEvent):
                document[key] = []
                for each in reader.members():
                    yield _with_kind(reader.value(each, 2), document)
                    self._begin_object()
            else:
                document[key] = reader.value(event, 1)
        yield from _rest_of(merged(document), self._file)
        self._begin_object()

    def _begin_object(self) -> None:
        _ANCHORED.check(self._reader.anchored, self._file.path)
        self._length = self._reader.values = 0


def _with_kind(item: Any, document: dict[str, Any]) -> Any:
    """An item with its kind. The API server's own lists, such as a NodeList, name it only once."""
    kind = document.get("kind")
    if isinstance(item, dict) and isinstance(kind, str) and re.fullmatch(r"\w+List", kind):
        return {"kind": kind.removesuffix("List"), "apiVersion": document.get("apiVersion")} | item
    return item


def _rest_of(document: dict[str, Any], file: TextFile) -> list[Any]:
    if not isinstance(items := document.get("items", [document]), list):
        raise _not_a_dump(file)
    return items
