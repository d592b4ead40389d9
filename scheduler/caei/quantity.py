"""Kubernetes quantities, read exactly as the API server reads them."""

import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from fractions import Fraction

from caei.errors import InputError

_BINARY = {f"{prefix}i": 1024**power for power, prefix in enumerate("KMGTPE", start=1)}
_DECIMAL = {"n": -9, "u": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9, "T": 12, "P": 15, "E": 18}
_QUANTITY = re.compile(
    r"(?P<sign>[+-]?)(?P<whole>[0-9]*)(?:\.(?P<part>[0-9]*))?"
    r"(?:[eE](?P<exponent>[+-]?[0-9]+)|(?P<suffix>[KMGTPE]i|[numkMGTPE]|))"
)
# The API server reads a missing number as 0, except before the suffixes on its slow path.
_NO_NUMBER = re.compile(r"[+-]?\.?(?:[PE]i|[eE]-0*[1-9][0-9]+)")
_NANO = 10**9
_LARGEST_BINARY = 2**63 - 1
_MAX_LENGTH = 200
_MAX_EXPONENT = 100
_LAST_MOMENT = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


def parse_quantity(text: str, rounded: bool = True) -> Fraction:
    """The exact value of a quantity, rounded away from zero to a billionth.

    >>> parse_quantity("1.5Gi"), parse_quantity("100m"), parse_quantity("1e-12")
    (Fraction(1610612736, 1), Fraction(1, 10), Fraction(1, 1000000000))
    """
    match = _QUANTITY.fullmatch(text) if 0 < len(text) <= _MAX_LENGTH else None
    if match is None or _NO_NUMBER.fullmatch(text):
        raise InputError(f"{text[:40]!r} is not a quantity such as 2, 500m or 16Gi")
    part = match["part"] or ""
    value = Fraction(int(match["whole"] + part or "0"), 10 ** len(part))
    if match["suffix"] in _BINARY:
        value = min(value * _BINARY[match["suffix"]], Fraction(_LARGEST_BINARY))
    else:
        exponent = int(match["exponent"]) if match["exponent"] else _DECIMAL[match["suffix"]]
        if exponent > _MAX_EXPONENT:
            raise InputError(f"{text[:40]!r} is too large: exponents end at {_MAX_EXPONENT}")
        value *= Fraction(10) ** max(exponent, -2 * _MAX_LENGTH)
    if rounded:
        value = Fraction(math.ceil(value * _NANO), _NANO)
    return -value if match["sign"] == "-" else value


def units_per_whole(resource: str) -> int:
    """kube-scheduler counts CPU in millicores and all else in bytes or devices."""
    return 1000 if resource == "cpu" else 1


def to_units(resource: str, amount: Fraction) -> int:
    """An amount in kube-scheduler's units, rounded up as it rounds."""
    return math.ceil(amount * units_per_whole(resource))


def in_wholes(bundle: Mapping[str, int]) -> dict[str, float]:
    """Amounts in cores, bytes and devices."""
    return {good: n / units_per_whole(good) if good == "cpu" else n for good, n in bundle.items()}


def is_bytes(resource: str) -> bool:
    return resource in ("memory", "ephemeral-storage") or resource.startswith("hugepages-")


def is_device(resource: str) -> bool:
    """Whether it is an extended resource, such as nvidia.com/gpu, or a class of DRA devices."""
    return "/" in resource


def format_units(resource: str, units: int) -> str:
    """An amount as a person would write it.

    >>> format_units("cpu", 2500), format_units("memory", 3 * 2**29), format_units("x.io/fpga", 2)
    ('2.5', '1.5Gi', '2')
    """
    if is_bytes(resource):
        for suffix, size in reversed(_BINARY.items()):
            if units >= size:
                return f"{units / size:.6g}{suffix}"
    return f"{units / units_per_whole(resource):.10g}"


_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_DURATION_PART = r"([0-9]{1,12}(?:\.[0-9]{1,12})?)(ms|s|m|h|d)"


def parse_duration(text: str) -> float:
    """Seconds, from a duration as Kubernetes writes it, one with days, or a bare number.

    >>> parse_duration("1h30m"), parse_duration("250ms"), parse_duration("2d"), parse_duration("45")
    (5400.0, 0.25, 172800.0, 45.0)
    """
    spelled = f"{text}s" if text.replace(".", "").isdecimal() else text
    if not re.fullmatch(f"(?:{_DURATION_PART})+", spelled):
        raise InputError(f"{text[:40]!r} is not a duration such as 30s, 1h30m or 7d")
    return sum(float(n) * _SECONDS[unit] for n, unit in re.findall(_DURATION_PART, spelled))


def format_duration(seconds: float) -> str:
    """
    >>> format_duration(42), format_duration(600), format_duration(9000)
    ('42s', '10m', '2h30m')
    """
    minutes, seconds = divmod(max(0, round(seconds)), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours}h{minutes}m" if minutes else f"{hours}h"
    return f"{minutes}m" if minutes else f"{seconds}s"


def format_exact_duration(seconds: float) -> str:
    """
    >>> format_exact_duration(90), format_exact_duration(7 * 86400), format_exact_duration(90000)
    ('1m30s', '7d', '1d1h')
    """
    parts, left = [], round(seconds)
    for unit in "dhms":
        count, left = divmod(left, int(_SECONDS[unit]))
        parts += [f"{count}{unit}"] * bool(count)
    return "".join(parts) or "0s"


def format_time(moment: float) -> str:
    """
    >>> format_time(1799136000)
    '2027-01-05T08:00:00Z'
    """
    return f"{datetime.fromtimestamp(min(moment, _LAST_MOMENT), UTC):%Y-%m-%dT%H:%M:%SZ}"


def format_price(resource: str, incomes_per_whole: float) -> str:
    """
    >>> format_price("cpu", 0.125), format_price("memory", 2**-32), format_price("x.io/fpga", 1)
    ('0.125/core', '0.25/Gi', '1 each')
    """
    if is_bytes(resource):
        return f"{incomes_per_whole * 2**30:.3g}/Gi"
    return f"{incomes_per_whole:.3g}{'/core' if resource == 'cpu' else ' each'}"


def plural_noun(resource: str) -> str:
    if resource.endswith("/gpu"):
        return "GPUs"
    return {"cpu": "cores", "pods": "pod slots"}.get(resource, resource)


def format_amount(resource: str, units: int, adjective: str = "") -> str:
    """
    >>> format_amount("nvidia.com/gpu", 8, "free "), format_amount("cpu", 1000)
    ('8 free GPUs', '1 core')
    >>> format_amount("memory", 2**30, "free ")
    '1Gi of free memory'
    """
    amount, noun = format_units(resource, units), plural_noun(resource)
    if noun == resource:
        return f"{amount} {'of ' * is_bytes(resource)}{adjective}{noun}"
    return f"{amount} {adjective}{noun.removesuffix('s') if amount == '1' else noun}"
