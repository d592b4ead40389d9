"""Line and bar plots as self-contained SVG."""

import math
from collections.abc import Callable, Mapping, Sequence
from html import escape

Line = Sequence[tuple[float, float]]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#009e73", "#777777", "#d55e00", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
MAX_LINES = len(_COLOURS)
_LEFT, _TOP, _WIDTH, _HEIGHT, _LEGEND = 56, 44, 560, 240, 190


def line_plot(
    title: str, x_label: str, lines: Mapping[str, Line], y_format: Callable[[float], str]
) -> str:
    points = [point for line in lines.values() for point in line]
    x_ticks = _ticks(max((x for x, _ in points), default=0))
    y_ticks = _ticks(max((y for _, y in points), default=0))

    def at(x: float, y: float) -> tuple[float, float]:
        left, up = _WIDTH * x / x_ticks[-1], _HEIGHT * y / y_ticks[-1]
        return round(_LEFT + left, 1), round(_TOP + _HEIGHT - up, 1)

    bottom = _TOP + _HEIGHT
    parts = _frame(title, bottom + 48)
    parts.append(_text(_LEFT + _WIDTH / 2, bottom + 38, x_label, 'text-anchor="middle"'))
    for tick in y_ticks:
        _, y = at(0, tick)
        parts.append(f'<path d="M{_LEFT} {y}h{_WIDTH}" stroke="#e4e4e4"/>')
        parts.append(_text(_LEFT - 8, y + 4, y_format(tick), 'text-anchor="end"'))
    parts += [_text(at(x, 0)[0], bottom + 18, f"{x:g}", 'text-anchor="middle"') for x in x_ticks]
    for number, ((name, line), colour) in enumerate(zip(lines.items(), _COLOURS, strict=False)):
        path = " ".join("{},{}".format(*at(*point)) for point in line)
        stroke = f'fill="none" stroke="{colour}" stroke-width="2" stroke-linejoin="round"'
        x, y = _LEFT + _WIDTH + 16, _TOP + 20 * number
        parts.append(f'<polyline points="{path}" {stroke}/><path d="M{x} {y}h16" {stroke}/>')
        parts.append(_text(x + 22, y + 4, _short(name)))
    return "\n".join([*parts, "</svg>"])


def bar_plot(title: str, bars: Mapping[str, tuple[float, float | None]]) -> str:
    """Parts of a whole, each with a tick where it has one to be compared with."""
    parts = _frame(title, _TOP + 24 * len(bars))
    for number, (name, (part, tick)) in enumerate(bars.items()):
        y, length = _TOP + 24 * number, round(_WIDTH * min(1, part), 1)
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
        f"<title>{escape(title)}</title>",
        '<rect width="100%" height="100%" fill="#fff"/>',
        _text(_LEFT, 22, title, 'font-size="15" font-weight="bold"'),
    ]


def _short(name: str) -> str:
    return name if len(name) < 24 else f"{name[:22]}…"


def _text(x: float, y: float, text: str, attributes: str = "") -> str:
    return f'<text x="{x}" y="{y}" {attributes}>{escape(text)}</text>'


def _ticks(most: float) -> list[float]:
    """
    >>> _ticks(13)
    [0, 5, 10, 15]
    """
    most = most * (1 - 1e-9) or 1
    power = 10 ** math.floor(math.log10(most / 5))
    step = next(size * power for size in (1, 2, 5, 10) if most <= 6 * size * power)
    return [step * n for n in range(math.ceil(most / step) + 1)]
