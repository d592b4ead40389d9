"""Rows of `sacct -P` in which free text holds a bar. sacct neither quotes nor escapes it."""

import re
from collections.abc import Collection, Mapping

FREE_TEXT = (
    *("jobname", "job_name", "submitline", "constraints", "workdir", "extra", "stdout", "stderr"),
    *("comment", "admincomment", "systemcomment"),
)
_TIME = re.compile(r"[0-9].*|None|Unknown")
_SPAN = re.compile(r"[0-9][0-9:.-]*|INVALID|UNLIMITED|Partition_Limit|")
_LOOKS = {
    **dict.fromkeys(("submit", "eligible", "start", "end"), _TIME),
    **dict.fromkeys(("elapsed", "elapsedraw", "timelimit", "timelimitraw"), _SPAN),
    **dict.fromkeys(("alloctres", "reqtres"), re.compile(r"\S+=\S+|")),
    **dict.fromkeys(("alloccpus", "ncpus", "nnodes"), re.compile(r"[0-9.]+[KM]?")),
    **dict.fromkeys(("jobid", "jobidraw"), re.compile(r"[0-9]\S*")),
    **dict.fromkeys(("account", "user", "partition"), re.compile(r"\S*")),
}


def mended(
    cells: list[str], columns: Mapping[str, int], width: int, read: Collection[str]
) -> list[str]:
    """A row of more than `width` cells, with the surplus put back into a column of free text.

    The row stays too long unless the columns that are `read` come out one way only.

    >>> columns = {"jobid": 0, "jobname": 1, "elapsed": 2, "comment": 3}
    >>> mended(["7", "a", "b", "01:00", "c"], columns, 4, columns)
    ['7', 'a|b', '01:00', 'c']
    """
    surplus, readings = len(cells) - width, []
    for at in (columns[name] for name in FREE_TEXT if name in columns):
        end = at + surplus + 1
        readings.append([*cells[:at], "|".join(cells[at:end]), *cells[end:]])
    checked = [(position, _LOOKS[name]) for name, position in columns.items() if name in _LOOKS]
    readings = [row for row in readings if all(look.fullmatch(row[at]) for at, look in checked)]
    used = [at for name, at in columns.items() if name in read and name not in FREE_TEXT]
    is_clear = len({tuple(row[at] for at in used) for row in readings}) == 1
    return readings[0] if is_clear else cells
