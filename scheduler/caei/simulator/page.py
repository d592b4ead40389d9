"""One HTML page that needs nothing else."""

from collections.abc import Iterable, Sequence
from html import escape

from caei.text import printable

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<style>
body { font: 15px/1.5 sans-serif; max-width: 860px; margin: 2em auto; padding: 0 1em }
p { overflow-wrap: anywhere }
div { overflow-x: auto }
table { border-collapse: collapse; width: 100% }
th, td { padding: .3em .6em; text-align: right; border-bottom: 1px solid #e4e4e4 }
td { white-space: nowrap }
th:first-child, td:first-child { text-align: left }
svg { margin-top: 1.5em }
</style>"""


def page(title: str, parts: Iterable[str]) -> str:
    """`parts` are HTML already."""
    return "\n".join([_HEAD, element("title", title), element("h1", title), *parts, "</html>\n"])


def element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(printable(text))}</{tag}>"


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first row has the headings."""
    lines = ("".join(element("td" if n else "th", c) for c in row) for n, row in enumerate(rows))
    return "\n".join(["<div><table>", *(f"<tr>{line}" for line in lines), "</table></div>"])
