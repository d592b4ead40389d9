"""Tables as spreadsheets save them, with errors that name the line and the column."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from fractions import Fraction
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

from caei.errors import InputError
from caei.files import suggestion
from caei.simulator.formats import cells

MAX_BYTES = 2**28
MAX_SECONDS = 10**11
_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES, _MAX_COLUMNS = 30, 256
_WITH_UNIT = re.compile(r"(.*?) *(?:[(\[] *(?:in )?(\w+) *[)\]]|[ _](\w+))")
_DAY_NUMBER = re.compile(r"4[0-9]{4}([.,][0-9]+)?")  # from 2009 to 2036
_NOTHING = ("-", "\u2013", "\u2014", "n/a", "na", "nan", "none", "null")


class Row(NamedTuple):
    """One row of a table, and its line for error messages."""

    table: "Table"
    line: int
    values: list[str]

    def error(self, column: str, problem: str) -> InputError:
        return InputError(f"{self.table.path}: line {self.line}, column {column!r}: {problem}")

    def text(self, column: str, default: str | None = None) -> str:
        position = self.table.columns.get(column, len(self.values))
        value = (self.values[position] if position < len(self.values) else "") or default
        if value is None:
            raise self.error(column, "is empty")
        return value

    def keyword(self, column: str, default: str | None = None) -> str:
        """A name as its column first spells it: `Vision` and `vision.` are `vision` again."""
        text = self.text(column, default)
        plain = normalize("NFKC", text).casefold().rstrip(".")
        return self.table.spellings.setdefault((column, plain), text)

    def quantity(self, column: str, default: str | None = None) -> Fraction:
        return self._read(cells.amount, column, self._given(column, default))

    def seconds(self, column: str, default: str | None = None) -> float:
        if (
            seconds := self._read(cells.duration, column, self._given(column, default))
        ) > MAX_SECONDS:
            raise self.error(column, f"{self.text(column)!r} is more than {MAX_SECONDS:,} seconds")
        return float(seconds)

    def whole(self, column: str, default: str | None = None) -> int:
        text = self._given(column, default).replace("\u2212", "-")
        value = self._read(cells.amount, column, text.removeprefix("-"))
        if value.denominator > 1:
            raise self.error(column, f"{text!r} is not a whole number")
        return -int(value) if text.startswith("-") else int(value)

    def _given(self, column: str, default: str | None) -> str:
        text = self.text(column, default)
        return default if default is not None and text.lower() in _NOTHING else text

    def _read(
        self, read: Callable[[str, cells.DecimalMark], Fraction], column: str, text: str
    ) -> Fraction:
        unit = self.table.units.get(self.table.columns.get(column, -1), "")
        try:
            has_unit = not text[-1].isdigit() or ":" in text
            return read(text if has_unit else text + unit, partial(self.table.decimal_mark, column))
        except InputError as error:
            raise self.error(column, str(error)) from error


class Table:
    """The rows of a file, under its column names."""

    def __init__(
        self, path: Path, header: list[str], delimiter: str, known: Collection[str]
    ) -> None:
        self.path, self.rows, self.skipped = path, list[Row](), Counter[str]()
        self.columns: dict[str, int] = {}  # their positions
        self.units: dict[int, str] = {}  # by position, from a name such as `memory (GiB)`
        self.spellings: dict[tuple[str, str], str] = {}
        self.decimal_mark = cache(self._decimal_mark)
        self._delimiter = delimiter
        for position, text in enumerate(header):
            name, self.units[position] = _column(text, _spellings(known))
            if name in self.columns:
                raise InputError(f"{path}: the column {name!r} appears twice")
            self.columns |= {name: position} if name else {}

    def rename(self, aliases: Mapping[str, str]) -> None:
        """Give columns their proper names, where no other column has that."""
        for alias, name in aliases.items():
            if alias in self.columns and name not in self.columns:
                self.columns[name] = self.columns.pop(alias)

    def texts(self, column: str) -> set[str]:
        """The different things that a column says."""
        found = {row.text(column, "") for row in self.rows}
        return {text for text in found if text and text.lower() not in _NOTHING}

    def require(self, columns: Iterable[str]) -> None:
        for column in columns:
            if column not in self.columns:
                hint = suggestion(column, self.columns).replace("did you mean", "is it misspelt as")
                raise InputError(f"{self.path}: the row of names has no column {column!r}{hint}")

    def require_unique(self, column: str) -> None:
        seen: set[str] = set()
        for row in self.rows:
            if row.text(column) in seen:
                raise row.error(column, f"{row.text(column)!r} appears twice")
            seen.add(row.text(column))

    def times(self, *columns: str) -> list[float]:
        """Column after column: seconds as they are, or dates as the seconds since the first."""
        places = [(row, column) for column in columns for row in self.rows]
        texts = [row.text(column) for row, column in places]
        if not any(map(cells.is_date, texts)):
            seconds = [row.seconds(column) for row, column in places]
            if texts and all(map(_DAY_NUMBER.fullmatch, texts)) and any(n % 1 for n in seconds):
                raise places[0][0].error(
                    columns[0],
                    f"{texts[0]!r} looks like a spreadsheet's number for a date; format the column "
                    "as dates, or add an s for seconds",
                )
            return seconds
        readings, fault = set[tuple[float, ...]](), 0
        for is_day_first in (True, False):
            read = cache(partial(cells.moment, is_day_first=is_day_first))
            times = [read(text) if cells.is_date(text) else None for text in texts]
            if None in times:
                fault = max(fault, times.index(None))
            else:
                first = min(known := [time or 0 for time in times])
                readings.add(tuple(time - first for time in known))
        if len(readings) == 1:
            return list(readings.pop())
        problem = (
            "may have the day or the month first" if readings else "is not a date like the rest"
        )
        row, column = places[fault]
        raise row.error(
            column, f"{texts[fault][:40]!r} {problem}; write dates as 2026-03-02 09:00:00"
        )

    def _decimal_mark(self, column: str) -> str:
        """For a number such as 7.200. Quantities are typed with a point in any language."""
        if len(own := cells.decimal_marks(self.texts(column))) == 1:
            return own.pop()
        numeric = (
            texts for texts in map(self.texts, self.columns) if all(map(cells.is_amount, texts))
        )
        if not own and any("," in cells.decimal_marks(texts) for texts in numeric):
            return ","
        return "." if self._delimiter == "," else ""


def parse_table(path: Path, text: str, known: Collection[str], has_quotes: bool = True) -> Table:
    """The table below the line that has the most `known` names, without footers or empty rows."""
    start, delimiter = _header_of(text.split("\n", _MAX_TITLE_LINES)[:_MAX_TITLE_LINES], known)
    lines = _lines(path, text.split("\n", start)[-1], start, delimiter, has_quotes)
    _, header = next(lines, (0, []))
    if len(header) > _MAX_COLUMNS:
        raise InputError(f"{path}: more than the limit of {_MAX_COLUMNS} columns")
    table = Table(path, header, delimiter, known)
    rows, width = table.rows, max(table.columns.values(), default=0) + 1
    for number, values in lines:
        if values == header or (values[0].startswith("#") and not any(values[1:])):
            table.skipped["comments or repeated names"] += 1
        elif any(values[width:]) and has_quotes:
            raise InputError(f"{path}: line {number}: a cell has no column name")
        else:
            rows.append(Row(table, number, values))
    while len(rows) > 1 and _is_footer(rows[-1].values, rows[0].values):
        table.skipped["totals or notes below the table"] += 1
        rows.pop()
    if not rows:
        raise InputError(f"{path}: expected a row of column names and at least one row below it")
    return table


def _header_of(lines: list[str], known: Collection[str]) -> tuple[int, str]:
    spellings = _spellings(known)

    def fit(place: tuple[int, str]) -> tuple[int, bool, int, int]:
        line = lines[place[0]][:10_000]
        names = [_column(cell.strip('" '), spellings)[0] for cell in line.split(place[1])]
        is_text = bool(line.strip()) and not line.lower().startswith("sep=")  # Excel's hint
        return len(set(names).intersection(known)), is_text, -place[0], len(names)

    return max(((n, each) for n in range(len(lines)) for each in _DELIMITERS), key=fit)


def _lines(
    path: Path, text: str, start: int, delimiter: str, has_quotes: bool
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(
        io.StringIO(text),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
        quoting=csv.QUOTE_MINIMAL if has_quotes else csv.QUOTE_NONE,
    )
    try:
        for values in reader:
            if "".join(values).strip(" \t\x1a-=:+`"):  # or else it is empty, or a rule
                yield (
                    start + reader.line_num,
                    [cell.strip().strip("\u200b\ufeff") for cell in values],
                )
    except csv.Error as error:
        raise InputError(f"{path}: line {start + reader.line_num}: {error}") from error


def _is_footer(values: list[str], first: list[str]) -> bool:
    text, *others = filter(None, [*values, " "])
    is_total = re.fullmatch("((grand |sub)?totals?|sum|summe|gesamt):?", text, re.IGNORECASE)
    return bool(is_total or (len(others) == 1 and " " in text and sum(map(bool, first)) > 1))


def _spellings(known: Collection[str]) -> dict[str, str]:
    return {_squeezed(name): name for name in known}


def _column(text: str, spellings: Mapping[str, str]) -> tuple[str, str]:
    """A column's name and unit.

    >>> _column("Num GPUs", {"numgpus": "num_gpus"}), _column("Memory (GiB)", {"memory": "memory"})
    (('num_gpus', ''), ('memory', 'gib'))
    """
    name = " ".join(text.lower().split())
    if _squeezed(name) not in spellings and (match := _WITH_UNIT.fullmatch(name[:99])):
        unit, stem = match[2] or match[3], _squeezed(match[1])
        if cells.is_unit(unit) and stem in spellings:
            return spellings[stem], unit
    return spellings.get(_squeezed(name), name), ""


def _squeezed(name: str) -> str:
    return re.sub(r"[\s_*:#-]", "", name)
