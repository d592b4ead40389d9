"""The one place where users' files become text and data."""

import codecs
import difflib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import yaml

from caei.errors import InputError

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MAX_DEPTH = 64
_MAX_ALIAS_GROWTH = 100


def read_text(path: Path, max_bytes: int) -> str:
    """A file's text, whichever Unicode encoding and line ending it was saved with."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes // 2**20} MiB")
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}: line {line}: not valid {encoding.upper()}; save the file as UTF-8"
        ) from error
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if data[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if data[1:2] == b"\0" else "utf-8"


class _StrictLoader(yaml.CSafeLoader):
    """Refuses a repeated key, which YAML libraries resolve silently in favour of the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise _refusal(f"duplicate key {key.value!r}", key)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def parse_yaml(text: str, source: Path) -> list[Any]:
    """The documents of a YAML text, empty ones left out."""
    try:
        _refuse_bombs(text)
        return [each for each in yaml.load_all(text, _StrictLoader) if each is not None]
    except yaml.MarkedYAMLError as error:
        place = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{source}: {place}{error.problem}") from error
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{source}: {str(error).splitlines()[0]}") from error


def _refuse_bombs(text: str) -> None:
    """Count what the text would expand to, before anything is built from it."""
    values = 0
    size_of: dict[str | None, int] = {}
    unclosed: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _StrictLoader):
        values += 1
        if isinstance(event, yaml.CollectionStartEvent):
            unclosed.append((event.anchor, values))
            if len(unclosed) > _MAX_DEPTH:
                raise _refusal(f"nested more than {_MAX_DEPTH} levels deep", event)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = unclosed.pop()
            size_of[anchor] = values - start
        elif isinstance(event, yaml.AliasEvent):
            values += size_of.get(event.anchor, 0)
            if any(anchor == event.anchor for anchor, _ in unclosed):
                raise _refusal("an alias refers to itself", event)
            if values > min(_MAX_ALIAS_GROWTH * len(text), len(text) + 10**6):
                raise _refusal("aliases expand to far more than the file holds", event)


def _refusal(problem: str, at: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=at.start_mark)


def place_of(path: Sequence[int | str]) -> str:
    """
    >>> place_of(["agents", 2, "demand"])
    'agents[2].demand'
    """
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)
    return "".join(steps).removeprefix(".")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A hint to append to the message about an unknown word."""
    by_case = {each.lower(): each for each in known}
    close = difflib.get_close_matches(word.lower(), by_case, n=1)
    return f"; did you mean {by_case[close[0]]!r}?" if close else ""
