"""Finding the table in a file as spreadsheets save it: below titles, above totals."""

import csv
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import islice

from caei.errors import InputError
from caei.files import Limit, TextFile, scratch_file
from caei.simulator.formats.limits import ROW_LENGTH
from caei.simulator.formats.tables import Table, column_of, spellings_of

_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 30
_COLUMNS = Limit(256, "columns")
_BLOCK_SIZE = 2**18  # characters and cells

Mend = Callable[[Table, list[str], int], list[str]]
_Record = tuple[int, list[str], int]  # its line, its cells and its length


@contextmanager
def open_table(
    file: TextFile, known: Collection[str], cells: Limit, mend: Mend | None = None
) -> Iterator[Table]:
    """The table below the line that has the most `known` names, without footers or empty rows.

    `mend` is for a file that quotes nothing. It gets each row that has more cells than the header.
    """
    start, delimiter = _header_of(list(islice(file.lines(), _MAX_TITLE_LINES)) or [""], known)
    lines = delimiters = 0
    for chunk in file.chunks():
        lines, delimiters = lines + chunk.count("\n"), delimiters + chunk.count(delimiter)
        cells.check(lines + delimiters, file.path)
    records = _records(file, start, delimiter, has_quotes=not mend)
    _, header, _ = next(records, (0, [], 0))
    _COLUMNS.check(len(header), file.path)
    cells.check(lines * len(header), file.path)  # short rows are filled up
    with scratch_file() as scratch:
        table = Table(file.path, header, delimiter, known, scratch)
        _fill(table, _blocks(table, header, records, mend))
        yield table


def _fill(table: Table, blocks: Iterator[tuple[list[int], list[list[str]]]]) -> None:
    first: list[str] = []
    footers = 0
    for lines, rows in blocks:
        first = first or rows[0]
        for count, row in enumerate(reversed(rows)):
            if row is first or not _is_footer(row, first):
                footers = count
                break
        else:
            footers += len(rows)
        table.add(lines, rows)
    if not first:
        raise InputError(
            f"{table.path}: expected a row of column names and at least one row below it"
        )
    table.skip_last(footers, "totals or notes below the table")


def _blocks(
    table: Table, header: list[str], records: Iterator[_Record], mend: Mend | None
) -> Iterator[tuple[list[int], list[list[str]]]]:
    """The rows and their lines, some thousands at a time."""
    lines, rows, size, width = list[int](), list[list[str]](), 0, table.width
    for line, values, length in records:
        if values == header or (values[0].startswith("#") and not any(values[1:])):
            table.skipped["comments or repeated names"] += 1
            continue
        if mend and len(values) > len(header):
            values = mend(table, values, len(header))
        if len(values) > width:
            values[width:] = ["".join(values[width:])]
            if values[width] and not mend:
                raise InputError(f"{table.path}: line {line}: a cell has no column name")
        lines.append(line)
        rows.append(values)
        size += length + width
        if size > _BLOCK_SIZE:
            yield lines, rows
            lines, rows, size = [], [], 0
    if rows:
        yield lines, rows


def _header_of(lines: list[str], known: Collection[str]) -> tuple[int, str]:
    spellings = spellings_of(known)

    def fit(place: tuple[int, str]) -> tuple[int, bool, int, int]:
        line = lines[place[0]][:10_000]
        names = [column_of(cell.strip('" '), spellings)[0] for cell in line.split(place[1])]
        is_text = bool(line.strip()) and not line.lower().startswith("sep=")  # Excel's hint
        return len(set(names).intersection(known)), is_text, -place[0], len(names)

    return max(((n, each) for n in range(len(lines)) for each in _DELIMITERS), key=fit)


def _records(file: TextFile, start: int, delimiter: str, has_quotes: bool) -> Iterator[_Record]:
    number, length = start, 0

    def lines() -> Iterator[str]:
        nonlocal number, length
        for line in islice(file.lines(), start, None):
            number += 1
            length += len(line)  # within quotation marks, a row goes on over lines
            ROW_LENGTH.check(length, file.path)
            yield line + "\n"

    reader: Iterator[list[str]] = (
        csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
        if has_quotes
        else (line[:-1].split(delimiter) for line in lines())
    )
    try:
        for values in reader:
            if "".join(values).strip(" \t\x1a-=:+`"):  # or else it is empty, or a rule
                cells = [cell.strip().strip("\u200b\ufeff") for cell in values]
                yield number, cells, length
            length = 0
    except csv.Error as error:
        raise InputError(f"{file.path}: line {number}: {error}") from error


def _is_footer(values: list[str], first: list[str]) -> bool:
    text, *others = filter(None, [*values, " "])
    is_total = re.fullmatch("((grand |sub)?totals?|sum|summe|gesamt):?", text, re.IGNORECASE)
    return bool(is_total or (len(others) == 1 and " " in text and sum(map(bool, first)) > 1))
