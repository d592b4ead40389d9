"""Tables, JSON and YAML, in the manner of kubectl."""

import json
from collections.abc import Iterable, Sequence

from caei.text import printable


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(table(headers, rows))


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [[printable(cell) for cell in row] for row in (headers, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("   ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def document(value: object, form: str) -> str:
    """As `-o json` or `-o yaml` prints it."""
    text = json.dumps(value, indent=2)
    if form == "json":
        return text
    import yaml

    return yaml.dump(json.loads(text), Dumper=yaml.CSafeDumper, sort_keys=False).rstrip()
