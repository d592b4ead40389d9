"""A table's rows under its column names, with errors that name the line and the column."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cached_property, lru_cache, partial
from itertools import chain, compress, islice, repeat
from pathlib import Path
from typing import IO, NamedTuple, TypeVar, cast
from unicodedata import normalize

from caei.errors import InputError
from caei.files import suggestion
from caei.simulator.formats import cells
from caei.simulator.formats.columns import Columns
from caei.simulator.formats.limits import MAX_SECONDS, TENANTS, Kept

T = TypeVar("T")

SURPLUS = ""  # as a column: what a row has beyond the last name
_MAX_REMEMBERED = 2**25  # bytes, roughly
_SAMPLE = 1000  # cells
_WITH_UNIT = re.compile(r"(.*?) *(?:[(\[] *(?:in )?(\w+) *[)\]]|[ _](\w+))")
_DAY_NUMBER = re.compile(r"4[0-9]{4}([.,][0-9]+)?")  # from 2009 to 2036
_YEAR_FIRST = re.compile(r"[0-9]{4}")
_NOTHING = ("-", "\u2013", "\u2014", "n/a", "na", "nan", "none", "null")


class CellError(InputError):
    """A cell that cannot be read. A log loses its row to that, and any other file is refused."""

    def __init__(self, message: str, column: str) -> None:
        super().__init__(message)
        self.column = column


class Row(NamedTuple):
    """Some cells of one row, and its line for error messages."""

    table: "Table"
    line: int
    values: Mapping[str, str]

    def error(self, column: str, problem: str) -> CellError:
        place = f"{self.table.path}: line {self.line}, column {column!r}"
        return CellError(f"{place}: {problem}", column)

    def text(self, column: str, default: str | None = None) -> str:
        value = self.values[column] or default
        if value is None:
            raise self.error(column, "is empty")
        return value

    def is_blank(self, column: str) -> bool:
        return not self._given(column, "")

    def keyword(self, column: str, default: str | None = None) -> str:
        """A name as its column first spells it: `Vision` and `vision.` are `vision` again."""
        text = self.text(column, default)
        plain = plain_keyword(text)
        spellings, kept = self.table.spellings[column], self.table.kept
        if plain not in spellings:
            spellings[kept.name(plain)] = kept.name(text)
            TENANTS.check(len(spellings), self.table.path)
        return spellings[plain]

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
        value = self._read(cells.amount, column, text.removeprefix("-") or text)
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


class _Unreadable(NamedTuple):
    column: str


class Table:
    """The rows of a file, under its column names."""

    def __init__(
        self,
        path: Path,
        header: list[str],
        delimiter: str,
        known: Collection[str],
        scratch: IO[bytes],
    ) -> None:
        self.path, self.skipped, self.kept = path, Counter[str](), Kept(path)
        self.columns: dict[str, int] = {}  # their positions
        self.units: dict[int, str] = {}  # by position, from a name such as `memory (GiB)`
        self.spellings = defaultdict[str, dict[str, str]](dict)  # by column
        self._delimiter = delimiter
        self._decimal_marks: dict[str, str] = {}
        for position, text in enumerate(header):
            name, self.units[position] = column_of(text, spellings_of(known))
            if name in self.columns:
                raise InputError(f"{path}: the column {name!r} appears twice")
            self.columns |= {name: position} if name else {}
        self.width = max(self.columns.values(), default=0) + 1
        self._stored, self._is_kept = Columns(scratch, self.width + 1), bytearray()
        self._first_skipped: dict[str, int] = {}  # the line, by cause

    def add(self, lines: Sequence[int], rows: Sequence[Sequence[str]]) -> None:
        self._stored.add(lines, rows)
        self._is_kept += b"\1" * len(rows)

    def skip_last(self, count: int, cause: str) -> None:
        if count:
            self._is_kept[-count:] = bytes(count)
            self.skipped[cause] += count

    def skip(self, cause: str, choices: Iterable[object]) -> None:
        """Leave out, and count, each row whose choice is true."""
        places = compress(enumerate(self._stored.lines()), self._is_kept)
        is_kept, count = self._is_kept.copy(), 0
        for number, line in compress(places, choices):
            is_kept[number], count = False, count + 1
            self._first_skipped.setdefault(cause, line)
        self._is_kept = is_kept
        counts = self.skipped + Counter({cause: count})
        in_order = sorted(counts, key=lambda each: self._first_skipped.get(each, 0))
        self.skipped = Counter({each: counts[each] for each in in_order})

    def readable(self, read: Callable[[Row], T], *columns: str) -> list[T]:
        """As `each`, but a row with a cell that cannot be read is skipped and counted."""

        def attempt(row: Row) -> T | _Unreadable:
            try:
                return read(row)
            except CellError as error:
                return _Unreadable(error.column)

        found = list(self.each(attempt, *columns))
        for column in dict.fromkeys(each.column for each in found if isinstance(each, _Unreadable)):
            is_odd = [isinstance(each, _Unreadable) and each.column == column for each in found]
            self._skip_odd(column, is_odd)
            found = [each for each, odd in zip(found, is_odd, strict=True) if not odd]
        return cast("list[T]", found)

    def skip_unreadable(self, read: Callable[[Row], object], *columns: str) -> None:
        self.readable(lambda row: bool(read(row)), *columns)

    def skip_odd_times(self, *columns: str) -> None:
        """Skip the rows in which a time is not written as most of the first column's are."""
        is_time = cells.like_most(islice(self.cells(columns[0]), _SAMPLE))
        for column in columns:
            self._skip_odd(column, [not is_time(text) for text in self.cells(column)])

    def _skip_odd(self, column: str, is_odd: list[bool]) -> None:
        if True in is_odd:
            row = self._row(is_odd.index(True), column)
            example = f"{row.text(column, '')[:30]!r} on line {row.line}"
            self.skip(f"unreadable {column}, such as {example}", is_odd)

    def rename(self, aliases: Mapping[str, str]) -> None:
        """Give columns their proper names, where no other column has that."""
        for alias, name in aliases.items():
            if alias in self.columns and name not in self.columns:
                self.columns[name] = self.columns.pop(alias)

    def cells(self, column: str) -> Iterator[str]:
        """A column from top to bottom. One that the table lacks is empty."""
        position = self.width if column == SURPLUS else self.columns.get(column)
        found = repeat("") if position is None else self._stored.cells(position)
        return compress(found, self._is_kept)

    def rows(self, *columns: str) -> Iterator[Row]:
        for line, texts in self._numbered(columns):
            yield Row(self, line, dict(zip(columns, texts, strict=True)))

    def each(self, read: Callable[[Row], T], *columns: str) -> Iterator[T]:
        """What `read` makes of these columns in each row. Rows that say the same share it."""
        found: dict[tuple[str, ...], T] = {}
        size = 0
        for line, texts in self._numbered(columns):
            if texts not in found:
                if size > _MAX_REMEMBERED:
                    found, size = {}, 0
                found[texts] = read(Row(self, line, dict(zip(columns, texts, strict=True))))
                size += 100 + 60 * len(texts) + sum(map(len, texts))
            yield found[texts]

    def keywords(self, column: str, default: str | None = None) -> list[str]:
        return list(self.each(lambda row: row.keyword(column, default), column))

    def seconds(self, column: str, default: str | None = None) -> Iterator[float]:
        has_unit = self.units.get(self.columns.get(column, -1))
        if has_unit or not all(map(cells.PLAIN_NUMBER.fullmatch, self.cells(column))):
            return self.each(lambda row: row.seconds(column, default), column)
        return map(float, self.cells(column))

    def texts(self, column: str) -> Iterator[str]:
        """The cells of a column that say something, without most of the repeats."""
        rest = self.cells(column)
        while found := dict.fromkeys(islice(rest, 500)):
            yield from (text for text in found if text and text.lower() not in _NOTHING)

    def require(self, columns: Iterable[str]) -> None:
        for column in columns:
            if column not in self.columns:
                hint = suggestion(column, self.columns).replace("did you mean", "is it misspelt as")
                raise InputError(f"{self.path}: the row of names has no column {column!r}{hint}")

    def names(self, column: str) -> list[str]:
        """A column in which no cell is empty, and no two are equal."""
        names: dict[str, None] = {}
        for number, name in enumerate(self.cells(column)):
            if not name or name in names:
                row = self._row(number, column)
                raise row.error(column, f"{row.text(column)!r} appears twice")
            names[self.kept.name(name)] = None
        return list(names)

    def times(self, *columns: str, stand_ins: Mapping[str, str] = {}) -> "array[float]":
        """Column after column: seconds as they are, or dates as the seconds since the first.

        Where a column of `stand_ins` holds no time, the cell of its stand-in is taken.
        """

        def texts_of(column: str) -> Iterator[str]:
            if column not in stand_ins:
                return self.cells(column)
            is_time = cells.like_most(islice(self.cells(stand_ins[column]), _SAMPLE))
            pairs = zip(self.cells(column), self.cells(stand_ins[column]), strict=True)
            return (own if own == other or is_time(own) else other for own, other in pairs)

        def seconds_of(column: str) -> Iterator[float]:
            if column not in stand_ins:
                return self.seconds(column)
            return (Row(self, 0, {column: text}).seconds(column) for text in texts_of(column))

        def texts() -> Iterator[str]:
            return chain.from_iterable(map(texts_of, columns))

        def place(number: int) -> tuple[Row, str]:
            column, number = divmod(number, self._is_kept.count(True))
            return self._row(number, columns[column]), columns[column]

        for number in (number for number, text in enumerate(texts()) if not text):
            row, column = place(number)
            raise row.error(column, "is empty")
        if not any(map(cells.is_date, texts())):
            seconds = array("d", chain.from_iterable(map(seconds_of, columns)))
            if all(map(_DAY_NUMBER.fullmatch, texts())) and any(n % 1 for n in seconds):
                row, column = place(0)
                raise row.error(
                    column,
                    f"{row.text(column)!r} looks like a spreadsheet's number for a date; format "
                    "the column as dates, or add an s for seconds",
                )
            return seconds
        count = len(columns) * self._is_kept.count(True)
        orders = [True] if all(map(_YEAR_FIRST.match, texts())) else [True, False]
        attempts = [_dates(texts(), is_day_first) for is_day_first in orders]
        readings = [_since_first(each) for each in attempts if len(each) == count]
        if readings and readings[0] == readings[-1]:
            return readings[0]
        problem = (
            "may have the day or the month first" if readings else "is not a date like the rest"
        )
        row, column = place(0 if readings else max(map(len, attempts)))
        raise row.error(
            column, f"{row.text(column)[:40]!r} {problem}; write dates as 2026-03-02 09:00:00"
        )

    def decimal_mark(self, column: str) -> str:
        """For a number such as 7.200. Quantities are typed with a point in any language."""
        if column not in self._decimal_marks:
            self._decimal_marks[column] = self._find_decimal_mark(column)
        return self._decimal_marks[column]

    def _find_decimal_mark(self, column: str) -> str:
        if len(own := cells.decimal_marks(self.texts(column))) == 1:
            return own.pop()
        if not own and self._has_decimal_commas:
            return ","
        return "." if self._delimiter == "," else ""

    @cached_property
    def _has_decimal_commas(self) -> bool:
        return any(
            "," in cells.decimal_marks(self.texts(column))
            and all(map(cells.is_amount, self.texts(column)))
            for column in self.columns
        )

    def _numbered(self, columns: Sequence[str]) -> Iterator[tuple[int, tuple[str, ...]]]:
        lines = compress(self._stored.lines(), self._is_kept)
        return zip(lines, zip(*map(self.cells, columns), strict=True), strict=True)

    def _row(self, number: int, column: str) -> Row:
        line, (text,) = next(islice(self._numbered([column]), number, None))
        return Row(self, line, {column: text})


def _dates(texts: Iterable[str], is_day_first: bool) -> "array[float]":
    """Unix times, up to the first text that is not a date in that order."""
    times = array("d")
    read = lru_cache(256)(partial(cells.moment, is_day_first=is_day_first))
    for text in texts:
        if not cells.is_date(text) or (time := read(text)) is None:
            break
        times.append(time)
    return times


def _since_first(times: "array[float]") -> "array[float]":
    first = min(times)
    return array("d", (time - first for time in times))


def plain_keyword(text: str) -> str:
    return normalize("NFKC", text).casefold().rstrip(".")


def spellings_of(known: Collection[str]) -> dict[str, str]:
    return {_squeezed(name): name for name in known}


def column_of(text: str, spellings: Mapping[str, str]) -> tuple[str, str]:
    """A column's name and unit.

    >>> column_of("Num GPUs", {"numgpus": "num_gpus"})
    ('num_gpus', '')
    >>> column_of("Memory (GiB)", {"memory": "memory"})
    ('memory', 'gib')
    """
    name = " ".join(text.lower().split())
    if _squeezed(name) not in spellings and (match := _WITH_UNIT.fullmatch(name[:99])):
        unit, stem = match[2] or match[3], _squeezed(match[1])
        if cells.is_unit(unit) and stem in spellings:
            return spellings[stem], unit
    return spellings.get(_squeezed(name), name), ""


def _squeezed(name: str) -> str:
    return re.sub(r"[\s_*:#-]", "", name)
