"""Amounts, durations and dates as people type them. What can be read two ways is refused."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from datetime import datetime
from fractions import Fraction

import dateutil.parser

from caei.errors import InputError
from caei.quantity import parse_quantity
from caei.simulator.formats.limits import MAX_SECONDS

DecimalMark = Callable[[], str]  # a point, a comma, or empty if there is no telling

_GAPS = " '\u2019\u00a0\u202f\u2009"
_AMOUNT = re.compile(rf"\+?([.,]?[0-9][0-9.,{_GAPS}]{{0,60}})(.{{0,20}})")
_TWO_WAYS = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")
_WITH_MARK = {
    mark: re.compile(rf"([0-9]*|[1-9][0-9]{{0,2}}([{other}{_GAPS}][0-9]{{3}})+)([{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}
# Memory comes in powers of two, whatever it is called. Kubernetes' own 32G stays decimal.
_BYTES = re.compile(r"(?i:([kmgtp])(?:i|i?b))|([gt])")
_COUNTED = re.compile(r"cores?|v?cpus?|gpus?|b|bytes", re.IGNORECASE)
_SECONDS = {
    name: Fraction(seconds)
    for names, seconds in {
        "s sec secs second seconds": "1",
        "m min mins minute minutes": "60",
        "h hr hrs hour hours": "3600",
        "d day days": "86400",
        "ms": "0.001",
    }.items()
    for name in names.split()
}
_PART = re.compile(r"([0-9][0-9.,]{0,20})\s*([a-z]+)[\s,]*")
_CLOCK = re.compile(r"(?:([0-9]{1,6})(?:-| days?,? ))?([0-9]{1,9}):([0-5]?\d):([0-5]?\d(?:\.\d+)?)")
_DATE = re.compile(
    r"[0-9]{1,4}([-/.])[0-9]{1,2}\1 ?[0-9]|.*\b[A-Za-z]{3,9}\b.*[0-9]:[0-9]{2}|\d{8}T"
)
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}")
PLAIN_NUMBER = re.compile(r"[0-9]{1,11}(\.([0-9]{1,2}|[0-9]{4,9}))?")  # in every language
_DEFAULT_DAY, _EPOCH = datetime(2000, 1, 1), datetime(1970, 1, 1)


def is_amount(text: str) -> bool:
    try:
        amount(text.removeprefix("-"), lambda: ".")
    except InputError:
        return False
    return True


def is_unit(text: str) -> bool:
    return bool(text in _SECONDS or _BYTES.fullmatch(text) or _COUNTED.fullmatch(text))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these numbers leave no doubt of.

    >>> decimal_marks(["7,5", "7.200", "1.234.567", "A100"])
    {','}
    """
    marked = (text for text in texts if "." in text or "," in text)
    digits = (match[1].strip() for text in marked if (match := _AMOUNT.fullmatch(text)))
    readings = ([m for m, form in _WITH_MARK.items() if form.fullmatch(each)] for each in digits)
    return {marks[0] for marks in readings if len(marks) == 1}


def amount(text: str, mark: DecimalMark) -> Fraction:
    """A Kubernetes quantity, or a number with a unit in words.

    >>> [int(amount(each, lambda: ",")) for each in ("7.200", "2 KB", "1,5k", "8 cores")]
    [7200, 2048, 1500, 8]
    """
    if len(text) < 20 and text.isascii() and text.isdecimal():
        return Fraction(int(text))
    digits, unit = _split(text, mark)
    if match := _BYTES.fullmatch(unit):
        unit = f"{(match[1] or match[2]).upper()}i"
    return parse_quantity(digits + ("" if _COUNTED.fullmatch(unit) else unit))


def duration(text: str, mark: DecimalMark) -> Fraction:
    """Seconds.

    >>> [int(duration(each, str)) for each in ("90", "1h 30m", "1.5 hours", "1-00:00:05")]
    [90, 5400, 5400, 86405]
    """
    if clock := _CLOCK.fullmatch(text[:40]):
        days, hours, minutes = map(int, clock.groups("0")[:3])
        return ((days * 24 + hours) * 60 + minutes) * 60 + Fraction(clock[4])
    if re.fullmatch("[0-9]+:[0-9]+", text):
        raise InputError(f"{text!r} could be hours or minutes; write it as HH:MM:SS")
    parts = _PART.findall(text.lower()[:60])
    if parts and not _PART.sub("", text.lower()[:60]) and all(u in _SECONDS for _, u in parts):
        return sum((amount(n, mark) * _SECONDS[unit] for n, unit in parts), Fraction())
    if match := _AMOUNT.fullmatch(text):
        digits, unit = _split(text, mark)
        if unit.lower() in _SECONDS or re.fullmatch("|[eE][+-]?[0-9]+", match[2]):
            scale = _SECONDS.get(unit.lower())
            return parse_quantity(digits) * scale if scale else parse_quantity(digits + unit)
    raise InputError(f"{text[:40]!r} is not a number of seconds, or a time such as 2h or 01:30:00")


def is_date(text: str) -> bool:
    if _ISO_DATE.match(text):
        return True
    return bool(_DATE.match(text[:60])) and not is_amount(text) and not _CLOCK.fullmatch(text)


def moment(text: str, is_day_first: bool) -> float | None:
    """A date's Unix time, in UTC unless it names a zone; None if it is no date in that order."""
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        order = re.match(r"([0-9]{1,2})([-/.])([0-9]{1,2})\2", text)
        is_day_first = bool(order and (is_day_first or order[2] == "."))
        try:
            time = dateutil.parser.parse(
                text[:60], default=_DEFAULT_DAY, dayfirst=is_day_first, tzinfos=_zone
            )
            time.utcoffset()  # dateutil accepts an offset of days, and fails only when it is used
        except (ValueError, ArithmeticError):
            return None
        # dateutil swaps the day and the month unasked.
        if order and time.day != int(order[1 if is_day_first else 3]):
            return None
    return time.timestamp() if time.tzinfo else (time - _EPOCH).total_seconds()


def like_most(texts: Iterable[str]) -> Callable[[str], bool]:
    """A test of whether a text is a time, written in the way that most of these are.

    >>> is_time = like_most(["2026-03-02T09:00:00", "2026-03-02T09:05:00", "60"])
    >>> is_time("2026-03-03 10:00"), is_time("2026-13-45T09:00:00"), is_time("60")
    (True, False, False)
    """
    ways = Counter(filter(None, map(_way_of, texts)))
    usual = max(ways, key=ways.__getitem__, default=None)
    return lambda text: _way_of(text) == usual


def _way_of(text: str) -> str:
    """How a time is written; empty for what is no time."""
    if not is_date(text):
        try:
            return "seconds" if duration(text, lambda: ".") <= MAX_SECONDS else ""
        except InputError:
            return ""
    if moment(text, True) is None and moment(text, False) is None:
        return ""
    return "year first" if text[:4].isdecimal() else "year last"


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError(name)  # such as CST, which is several
    return offset


def _split(text: str, mark: DecimalMark) -> tuple[str, str]:
    """The plain digits of a number, and its unit."""
    if text.isascii() and text.isdecimal():
        return text, ""
    match = _AMOUNT.fullmatch(text)
    digits = match[1].strip() if match else "-"
    marks = [each for each, form in _WITH_MARK.items() if form.fullmatch(digits)]
    if not (match and marks):
        raise InputError(f"{text[:40]!r} is not an amount of 0 or more, such as 2, 500m or 16Gi")
    if (both := _TWO_WAYS.fullmatch(digits)) and not (marks := list(mark())):
        whole = digits.replace(both[1], "")
        raise InputError(
            f"{text!r} could be {whole} or {float(digits.replace(',', '.')):g}; "
            "write it without a thousands separator, or with more or fewer than three decimals"
        )
    return re.sub(f"[^0-9{marks[0]}]", "", digits).replace(",", "."), match[2].strip()
