"""Amounts of several resources, as an admin writes them in a limit or a booking."""

import re

from caei.errors import InputError
from caei.quantity import is_bytes, parse_quantity, units_per_whole

_AMOUNT = re.compile(
    r"\s*(?:requests\.)?(cpu|memory|pods|ephemeral-storage|hugepages-\w+|[\w.-]+/[\w.-]+)"
    r"\s*=\s*(\.?[0-9]\S*)\s*",
    re.ASCII,
)
_MAX_LENGTH = 1000


def read_amounts(text: str) -> tuple[tuple[str, int], ...]:
    """Each good's amount in kube-scheduler's units; none at all if any is wrong.

    >>> read_amounts("nvidia.com/gpu=5, cpu=0.5"), read_amounts("gpu=5"), read_amounts("memory=64")
    ((('nvidia.com/gpu', 5), ('cpu', 500)), (), ())
    """
    amounts: dict[str, int] = {}
    for item in text.strip().rstrip(",").split(",") if len(text) <= _MAX_LENGTH else ():
        if not (match := _AMOUNT.fullmatch(item)) or (good := match[1]) in amounts:
            return ()
        try:
            amounts[good] = int(parse_quantity(match[2]) * units_per_whole(good))
        except InputError:
            return ()
        if is_bytes(good) and 0 < amounts[good] < 2**20:  # its unit was forgotten
            return ()
    return tuple(amounts.items())
