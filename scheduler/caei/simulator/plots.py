"""Line, dot and bar plots as self-contained SVG."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

from caei.text import printable

Line = Sequence[tuple[float, float]]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#e69f00", "#777777", "#d55e00", "#cc79a7", "#009e73", "#56b4e9", "#000000")
_LEFT, _TOP, _WIDTH, _HEIGHT, _LEGEND = 56, 44, 560, 240, 190
_ROW = 24
_HOUR, _DAY = 3600, 86400
_WAITS = {10: "10s", 60: "1m", 600: "10m", _HOUR: "1h", 6 * _HOUR: "6h", _DAY: "1d"}
_WAITS |= {7 * _DAY: "7d", 30 * _DAY: "30d", 365 * _DAY: "365d"}


class Axis(NamedTuple):
    """An axis that runs from its first tick to its last."""

    label: str
    ticks: Mapping[float, str]
    is_logarithmic: bool = False

    def part(self, value: float) -> float:
        """How far along a value lies, from 0 to 1. One that is beyond an end lies at that end."""
        low, high = min(self.ticks), max(self.ticks)
        value = min(high, max(low, value))
        if self.is_logarithmic:
            return math.log(value / low) / math.log(high / low)
        return (value - low) / (high - low)


def wait_axis(longest: float) -> Axis:
    """A logarithmic axis, since most jobs wait for seconds and a few for days.

    >>> list(wait_axis(4000).ticks.values())
    ['≤10s', '1m', '10m', '1h', '6h']
    """
    last = next((seconds for seconds in _WAITS if seconds >= max(60, longest)), max(_WAITS))
    ticks: dict[float, str] = {n: name for n, name in _WAITS.items() if n <= last}
    return Axis("wait, on a logarithmic scale", ticks | {10: "≤10s"}, is_logarithmic=True)


def time_axis(seconds: float) -> Axis:
    label, unit = ("days", _DAY) if seconds > 4 * _DAY else ("hours", _HOUR)
    return Axis(label, {tick * unit: f"{tick:g}" for tick in _ticks(seconds / unit)})


def line_plot(title: str, x_axis: Axis, lines: Mapping[str, Line]) -> str:
    """Parts of a whole, along an axis."""
    ticks = _ticks(max((y for line in lines.values() for _, y in line), default=0))
    y_axis, bottom = Axis("", {tick: f"{100 * tick:g}%" for tick in ticks}), _TOP + _HEIGHT

    def at(x: float, y: float) -> tuple[float, float]:
        left, up = _WIDTH * x_axis.part(x), _HEIGHT * y_axis.part(y)
        return round(_LEFT + left, 1), round(bottom - up, 1)

    parts = [*_frame(title, bottom + 48), *_x_axis(x_axis, _LEFT, _TOP, bottom)]
    for tick, name in y_axis.ticks.items():
        _, y = at(0, tick)
        parts.append(f'<path d="M{_LEFT} {y}h{_WIDTH}" stroke="#e4e4e4"/>')
        parts.append(_text(_LEFT - 8, y + 4, name, 'text-anchor="end"'))
    for number, ((name, line), colour) in enumerate(zip(lines.items(), _COLOURS, strict=False)):
        path = " ".join("{},{}".format(*at(*point)) for point in line)
        stroke = f'fill="none" stroke="{colour}" stroke-width="2" stroke-linejoin="round"'
        x, y = _LEFT + _WIDTH + 16, _TOP + 20 * number
        parts.append(f'<polyline points="{path}" {stroke}/><path d="M{x} {y}h16" {stroke}/>')
        parts.append(_text(x + 22, y + 4, _short(name)))
    return "\n".join([*parts, "</svg>"])


def dot_plot(title: str, rows: Sequence[str], waits: Mapping[str, Mapping[str, float]]) -> str:
    """A row for each name, with a dot for its wait in each series. The first series is filled."""
    axis = wait_axis(max((its.get(row, 0) for its in waits.values() for row in rows), default=0))
    top = _TOP + _ROW
    bottom = top + _ROW * len(rows)
    parts = [*_frame(title, bottom + 48), *_x_axis(axis, _LEGEND, top, bottom)]
    middles = {row: top + _ROW * (number + 0.5) for number, row in enumerate(rows)}
    for row, y in middles.items():
        parts.append(f'<path d="M{_LEGEND} {y}h{_WIDTH}" stroke="#e4e4e4"/>')
        parts.append(_text(_LEGEND - 12, y + 4, _short(row), 'text-anchor="end"'))
    for number, ((name, its), colour) in enumerate(zip(waits.items(), _COLOURS, strict=False)):
        # Rings around a smaller dot, so that equal waits do not hide each other.
        look = f'r="6" fill="none" stroke="{colour}" stroke-width="2"'
        look = look if number else f'r="4.5" fill="{colour}"'
        x = _LEFT + 6 + 92 * number
        parts += [f'<circle cx="{x}" cy="{_TOP}" {look}/>', _text(x + 10, _TOP + 4, name)]
        for row in (row for row in rows if row in its):
            left = round(_LEGEND + _WIDTH * axis.part(its[row]), 1)
            parts.append(f'<circle cx="{left}" cy="{middles[row]}" {look}/>')
    return "\n".join([*parts, "</svg>"])


def bar_plot(title: str, bars: Mapping[str, tuple[float, float | None]]) -> str:
    """Parts of a whole, each with a tick where it has one to be compared with."""
    parts = _frame(title, _TOP + _ROW * len(bars))
    for number, (name, (part, tick)) in enumerate(bars.items()):
        y, length = _TOP + _ROW * number, round(_WIDTH * min(1, part), 1)
        colour = _COLOURS[3 if tick is not None and part > tick * (1 + 1e-9) else 0]
        parts.append(_text(_LEGEND - 8, y + 12, _short(name), 'text-anchor="end"'))
        parts.append(f'<rect x="{_LEGEND}" y="{y}" width="{length}" height="16" fill="{colour}"/>')
        parts.append(_text(_LEGEND + _WIDTH + 48, y + 12, f"{part:.0%}", 'text-anchor="end"'))
        if tick is not None:
            x = round(_LEGEND + _WIDTH * tick, 1)
            parts.append(f'<path d="M{x} {y - 3}v22" stroke="#000" stroke-width="2"/>')
    return "\n".join([*parts, "</svg>"])


def _frame(title: str, height: int) -> list[str]:
    width = _LEFT + _WIDTH + _LEGEND
    return [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" '
        f'role="img" font-family="sans-serif" font-size="12" fill="#333">'
        f"<title>{escape(printable(title))}</title>",
        '<rect width="100%" height="100%" fill="#fff"/>',
        _text(_LEFT, 22, title, 'font-size="15" font-weight="bold"'),
    ]


def _x_axis(axis: Axis, left: int, top: int, bottom: int) -> list[str]:
    parts = [_text(left + _WIDTH / 2, bottom + 38, axis.label, 'text-anchor="middle"')]
    for tick, name in axis.ticks.items():
        x = round(left + _WIDTH * axis.part(tick), 1)
        parts.append(f'<path d="M{x} {top}V{bottom}" stroke="#e4e4e4"/>')
        parts.append(_text(x, bottom + 18, name, 'text-anchor="middle"'))
    return parts


def _short(name: str) -> str:
    return name if len(name) < 24 else f"{name[:22]}…"


def _text(x: float, y: float, text: str, attributes: str = "") -> str:
    return f'<text x="{x}" y="{y}" {attributes}>{escape(printable(text))}</text>'


def _ticks(most: float) -> list[float]:
    """
    >>> _ticks(13)
    [0, 5, 10, 15]
    """
    most = most * (1 - 1e-9) or 1
    power = 10 ** math.floor(math.log10(most / 5))
    step = next(size * power for size in (1, 2, 5, 10) if most <= 6 * size * power)
    return [step * n for n in range(math.ceil(most / step) + 1)]
