"""YAML and JSON as plain data, read strictly and in one pass."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from caei.errors import InputError

_MAX_DEPTH = 64
_MAX_ALIASED_VALUES = 10**6
_NULLS = ("", "~", "null", "Null", "NULL")
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_INTEGER = re.compile(r"[+-]?[0-9]{1,30}")
_FLOAT = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


def parse_documents(text: str, source: Path, as_text: bool = False) -> list[Any]:
    """The documents of a file, empty ones left out.

    With `as_text` every number and word stays as it was written, so that none is rounded and a
    name such as `no` or `1.10` survives. Either way, `010` is not 8 and `2:30` is not 150.
    """
    if text.lstrip().startswith("{"):
        with suppress(ValueError, RecursionError):  # YAML may do better, or knows the line
            hooks: dict[str, Any] = dict.fromkeys(
                ("parse_int", "parse_float", "parse_constant"), str
            )
            return [json.loads(text, object_pairs_hook=_unique, **hooks if as_text else {})]
    try:
        return [each for each in _Reader(text, as_text).documents() if each is not None]
    except yaml.MarkedYAMLError as error:
        place = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{source}: {place}{error.problem}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{source}: {str(error).splitlines()[0]}") from error


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise ValueError("duplicate key")
    return mapping


class _Reader:
    """PyYAML's own loader lets the last of two equal keys win, and expands any alias bomb."""

    def __init__(self, text: str, as_text: bool) -> None:
        self._next = yaml.CBaseLoader(text).get_event
        self._as_text = as_text
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values, self._max_values = 0, 10 * len(text) + _MAX_ALIASED_VALUES

    def documents(self) -> Iterator[Any]:
        while not isinstance(event := self._next(), yaml.StreamEndEvent):
            if isinstance(event, yaml.DocumentStartEvent):
                yield self._value(self._next(), 0)

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise _refusal(f"the alias {event.anchor!r} refers to nothing before it", event)
            value, size = self._anchors[event.anchor]
            self._values += size
            if self._values > self._max_values:
                raise _refusal("aliases expand to far more than the file holds", event)
            return value
        if depth > _MAX_DEPTH:
            raise _refusal(f"nested more than {_MAX_DEPTH} levels deep", event)
        before = self._values
        self._values += 1
        if isinstance(event, yaml.ScalarEvent):
            value = self._plain(event.value) if event.implicit[0] else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._items()]
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _items(self) -> Iterator[Any]:
        while not isinstance(event := self._next(), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, depth: int) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for key in self._items():
            if not isinstance(key, yaml.ScalarEvent):
                raise _refusal("a key must be plain text", key)
            if key.value in mapping:
                raise _refusal(f"duplicate key {key.value!r}", key)
            mapping[key.value] = self._value(self._next(), depth)
        merged = mapping.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise _refusal("only mappings can be merged with <<", key)
            mapping = defaults | mapping
        return mapping

    def _plain(self, text: str) -> Any:
        if text in _NULLS:
            return None
        if self._as_text:
            return text
        if _FLOAT.fullmatch(text):
            return int(text) if _INTEGER.fullmatch(text) else float(text)
        return _BOOLEANS.get(text.lower(), text)


def _refusal(problem: str, at: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=at.start_mark)
