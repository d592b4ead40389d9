"""YAML and JSON as plain data, read strictly and in one pass."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from caei.errors import InputError

_MAX_DEPTH = 64
_TOO_DEEP = f"nested more than the limit of {_MAX_DEPTH} levels deep"
_VALUE_BYTES = 64
_MAX_DOCUMENTS = 500_000
_MAX_VALUES = 16_000_000
_MAX_EXPANDED_VALUES = 50_000_000
_VALUE_MARKS = (",", ":", "[", "{", "- ", "-\n", "? ")  # about one for each key and each value
_NULLS = ("", "~", "null", "Null", "NULL")
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_INTEGER = re.compile(r"[+-]?[0-9]{1,30}")
_FLOAT = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


def parse_documents(text: str, source: Path, as_text: bool = False) -> list[Any]:
    """The documents of a file, empty ones left out.

    With `as_text` every number and word stays as it was written, so that none is rounded and a
    name such as `no` or `1.10` survives. Either way, `010` is not 8 and `2:30` is not 150.
    """
    if sum(map(text.count, _VALUE_MARKS)) > _MAX_VALUES:
        raise InputError(f"{source}: more than the limit of {_MAX_VALUES:,} keys and values")
    if re.match(r"\s*{", text):
        with suppress(ValueError, RecursionError):  # YAML may do better, or knows the line
            hooks: dict[str, Any] = dict.fromkeys(
                ("parse_int", "parse_float", "parse_constant"), str
            )
            return [json.loads(text, object_pairs_hook=unique_keys, **hooks if as_text else {})]
    reader = YamlReader(text, min(10 * len(text) + 10**6, _MAX_EXPANDED_VALUES), as_text)
    with yaml_errors(source):
        return [each for each in map(reader.value, reader.document_starts()) if each is not None]


@contextmanager
def yaml_errors(source: Path) -> Iterator[None]:
    try:
        yield
    except yaml.MarkedYAMLError as error:
        place = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        # The parser looks ahead, and may reach a higher limit of its own first.
        problem = _TOO_DEEP if "nesting depth" in str(error.problem) else error.problem
        raise InputError(f"{source}: {place}{problem}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{source}: {str(error).splitlines()[0]}") from error


def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise ValueError("duplicate key")
    return mapping


class YamlReader:
    """PyYAML's own loader lets the last of two equal keys win, and expands any alias bomb.

    `source` is text, or has a `read` method. A caller that streams walks the outer levels itself.
    """

    def __init__(self, source: Any, max_values: int, as_text: bool = False) -> None:
        self._next = yaml.CBaseLoader(source).get_event
        self._max_values, self._as_text = max_values, as_text
        self._anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0  # so far, with aliases expanded; a long text counts as several
        self.anchored = 0  # the values that are kept for later aliases

    def document_starts(self) -> Iterator[Any]:
        """The first event of each document."""
        count = 0
        while not isinstance(event := self._next(), yaml.StreamEndEvent):
            if isinstance(event, yaml.DocumentStartEvent):
                if (count := count + 1) > _MAX_DOCUMENTS:
                    raise _refusal(f"more than the limit of {_MAX_DOCUMENTS:,} documents", event)
                yield self._next()

    def value(self, event: Any, depth: int = 0) -> Any:
        """The value that begins with this event."""
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise _refusal(f"the alias {event.anchor!r} refers to nothing before it", event)
            value, size = self._anchors[event.anchor]
            self.values += size
            if self.values > self._max_values:
                raise _refusal(
                    f"aliases expand past the limit of {self._max_values:,} values", event
                )
            return value
        if depth > _MAX_DEPTH:
            raise _refusal(_TOO_DEEP, event)
        if (before := self.values) > self._max_values:
            raise _refusal(f"more than the limit of {self._max_values:,} values", event)
        self.values += 1
        if isinstance(event, yaml.ScalarEvent):
            self.values += len(event.value) // _VALUE_BYTES
            value = self._plain(event.value) if event.implicit[0] else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(item, depth + 1) for item in self.members()]
        else:
            mapping: dict[str, Any] = {}
            for key, start in self.pairs(mapping):
                mapping[key] = self.value(start, depth + 1)
            value = merged(mapping)
        if event.anchor:
            self._anchors[event.anchor] = value, self.values - before
            self.anchored += self.values - before + 1 + len(event.anchor) // _VALUE_BYTES
        return value

    def members(self) -> Iterator[Any]:
        """The first event of each member of the collection that has just begun."""
        while not isinstance(event := self._next(), yaml.CollectionEndEvent):
            yield event

    def pairs(self, mapping: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        """Each key that the caller is to add to `mapping`, and the first event of its value."""
        for key in self.members():
            if not isinstance(key, yaml.ScalarEvent):
                raise _refusal("a key must be plain text", key)
            if key.value in mapping:
                raise _refusal(f"duplicate key {key.value!r}", key)
            self.values += len(key.value) // _VALUE_BYTES
            yield key.value, self._next()
            if key.value == "<<" and not all(isinstance(d, dict) for d in _listed(mapping["<<"])):
                raise _refusal("only mappings can be merged with <<", key)

    def _plain(self, text: str) -> Any:
        if text in _NULLS:
            return None
        if self._as_text:
            return text
        if _FLOAT.fullmatch(text):
            return int(text) if _INTEGER.fullmatch(text) else float(text)
        return _BOOLEANS.get(text.lower(), text)


def merged(mapping: dict[str, Any]) -> dict[str, Any]:
    """A mapping with the defaults under its `<<` filled in."""
    if "<<" not in mapping:
        return mapping
    layers = [*reversed(_listed(mapping.pop("<<"))), mapping]
    return {key: value for layer in layers for key, value in layer.items()}


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _refusal(problem: str, at: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=at.start_mark)
