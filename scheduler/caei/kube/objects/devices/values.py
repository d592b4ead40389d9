"""A device as a selector sees it."""

from fractions import Fraction
from typing import NamedTuple

from caei.quantity import parse_quantity

# CEL takes no types from Python. Attributes are never bytes, so bytes stand for these two.
Value = int | bool | str | bytes
QUANTITY, VERSION = b"q", b"v"


class Properties(NamedTuple):
    """All that a selector can see of a device. Names are DOMAIN/NAME."""

    driver: str
    attributes: tuple[tuple[str, Value], ...]
    capacity: tuple[tuple[str, bytes], ...]
    allows_sharing: bool


def quantity(amount: str | Fraction) -> bytes:
    """A quantity as a CEL value. Equal amounts give equal values."""
    return QUANTITY + str(parse_quantity(amount) if isinstance(amount, str) else amount).encode()


def version(text: str) -> bytes:
    """A semantic version as a CEL value."""
    return VERSION + text.partition("+")[0].encode()
