"""CSV files as spreadsheets save them, with errors that name the line and the column."""

import csv
import io
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from caei.errors import InputError
from caei.files import read_text, suggestion
from caei.quantity import parse_quantity

_MAX_BYTES = 2**28
_MAX_SECONDS = 10**11
_DELIMITERS = ",;\t|"


@dataclass(frozen=True)
class Row:
    """One row, and its place for error messages."""

    place: str
    cells: dict[str, str]

    def error(self, column: str, problem: str) -> InputError:
        return InputError(f"{self.place}, column {column!r}: {problem}")

    def text(self, column: str, default: str | None = None) -> str:
        value = self.cells.get(column) or default
        if value is None:
            raise self.error(column, "is empty")
        return value

    def quantity(self, column: str, default: str | None = None) -> Fraction:
        text = self.text(column, default)
        try:
            value = parse_quantity(text)
        except InputError as error:
            raise self.error(column, str(error)) from error
        if value < 0 or not any(map(str.isdigit, text)):
            raise self.error(column, f"{text!r} is not a number of 0 or more")
        return value

    def seconds(self, column: str) -> float:
        seconds = self.quantity(column)
        if self.text(column)[-1].isalpha() or seconds > _MAX_SECONDS:  # 5m would be 5 milliseconds
            raise self.error(column, f"{self.text(column)!r} is not a plain number of seconds")
        return float(seconds)

    def whole(self, column: str, default: str | None = None) -> int:
        sign = -1 if self.text(column, default).startswith("-") else 1
        unsigned = Row(self.place, {column: self.text(column, default).removeprefix("-")})
        value = unsigned.quantity(column)
        if value.denominator > 1:
            raise self.error(column, f"{self.cells[column]!r} is not a whole number")
        return sign * int(value)


@dataclass(frozen=True)
class Table:
    """The rows of a file, under its column names."""

    path: Path
    columns: list[str]
    rows: list[Row]

    def require(self, columns: Iterable[str]) -> None:
        for column in columns:
            if column not in self.columns:
                hint = suggestion(column, self.columns).replace("did you mean", "is it misspelt as")
                raise InputError(f"{self.path}: the first row has no column {column!r}{hint}")

    def require_unique(self, column: str) -> None:
        seen: set[str] = set()
        for row in self.rows:
            if row.text(column) in seen:
                raise row.error(column, f"{row.text(column)!r} appears twice")
            if row is self.rows[-1] and seen and row.text(column).lower() in ("total", "sum"):
                raise row.error(column, "this looks like a row of totals; remove or rename it")
            seen.add(row.text(column))


def read_table(path: Path) -> Table:
    """A file's table, with names in lower case, cells trimmed and empty rows skipped."""
    text = read_text(path, _MAX_BYTES)
    if text.lower().startswith("sep="):  # Excel's hint
        text = "\n" + text.partition("\n")[2]
    delimiter = max(_DELIMITERS, key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}") from error
    lines = [(number, cells) for number, cells in lines if any(cells)]
    if len(lines) < 2:
        raise InputError(f"{path}: expected a row of column names and at least one row below it")
    header = [name.lower() for name in lines[0][1]]
    for name, count in Counter(filter(None, header)).items():
        if count > 1:
            raise InputError(f"{path}: the column {name!r} appears twice")
    rows: list[Row] = []
    for number, cells in lines[1:]:
        named = dict(zip(header, cells, strict=False))
        if any(cells[len(header) :]) or named.pop("", ""):
            hint = "" if rows else "; remove any title above the column names"
            raise InputError(
                f"{path}: line {number}: a cell has no column name in the first row{hint}"
            )
        rows.append(Row(f"{path}: line {number}", named))
    return Table(path, list(filter(None, header)), rows)
