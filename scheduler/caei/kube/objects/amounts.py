"""Amounts of several resources, as an admin writes them in a limit, a guarantee or a booking."""

import re
from collections.abc import Iterator

from caei.admission.model.scopes import WHOLE, Scope
from caei.errors import InputError
from caei.kube.objects.selectors import parse_selector
from caei.quantity import is_bytes, parse_quantity, units_per_whole

Amounts = tuple[tuple[str, int], ...]  # of each good, in kube-scheduler's units
ScopedAmounts = tuple[tuple[Scope, Amounts], ...]

_AMOUNT = re.compile(
    r"\s*(?:requests\.)?(cpu|memory|pods|ephemeral-storage|hugepages-\w+|[\w.-]+/[\w.-]+)"
    r"\s*(?:\[([^][]*)\]\s*)?=\s*(\.?[0-9]\S*)\s*",
    re.ASCII,
)
_COMMA = re.compile(r",(?![^][]*\])")  # but not one inside a selector
_MAX_LENGTH = 1000


def read_amounts(text: str) -> ScopedAmounts:
    """The amounts for each set of nodes; none at all if any is wrong.

    >>> for scope, amounts in read_amounts("cpu=0.5, nvidia.com/gpu[pool=vision]=5"):
    ...     print(scope.describe(dict(amounts)))
    0.5 cores
    5 GPUs on nodes with pool=vision
    >>> read_amounts("gpu=5"), read_amounts("memory=64"), read_amounts("cpu[]=1")
    ((), (), ())
    """
    found: dict[Scope, dict[str, int]] = {}
    for item in _COMMA.split(text.strip().rstrip(",")) if len(text) <= _MAX_LENGTH else ():
        if not (match := _AMOUNT.fullmatch(item)):
            return ()
        good, selector, quantity = match.groups()
        try:
            scope = WHOLE if selector is None else Scope.of(*parse_selector(selector))
            amount = int(parse_quantity(quantity) * units_per_whole(good))
        except InputError:
            return ()
        lacks_its_unit = is_bytes(good) and 0 < amount < 2**20
        if lacks_its_unit or good in found.setdefault(scope, {}):
            return ()
        found[scope][good] = amount
    return tuple((scope, tuple(amounts.items())) for scope, amounts in found.items())


def rounded_amounts(text: str) -> Iterator[str]:
    """In words, each amount that loses a fraction in `read_amounts`, which must accept the text.

    >>> list(rounded_amounts("cpu=0.5, nvidia.com/gpu=1.5, memory=1.1Gi"))
    ['1.5 nvidia.com/gpu, which comes only in whole units. It counts as 1']
    """
    for match in filter(None, map(_AMOUNT.fullmatch, _COMMA.split(text.strip()))):
        good, _, quantity = match.groups()
        if good != "cpu" and not is_bytes(good) and (amount := parse_quantity(quantity)) % 1:
            yield f"{quantity} {good}, which comes only in whole units. It counts as {int(amount)}"
