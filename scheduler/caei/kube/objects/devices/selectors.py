"""Device selectors, evaluated by cel-cpp with Kubernetes' quantity and semver functions."""

import re
import time
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

from caei.quantity import parse_quantity

# CEL takes no types from Python. Attributes are never bytes, so bytes stand for these two.
Value = int | bool | str | bytes
_QUANTITY, _VERSION = b"q", b"v"
_SEMVER = re.compile(r"([0-9]+)\.([0-9]+)\.([0-9]+)(?:-([-.\w]+))?(?:\+[-.\w]+)?", re.ASCII)
_LITERAL = re.compile(r"""["']([-.a-z0-9]{1,63})["']""")
_FIELD = re.compile(
    r"""\bdevice\.(?:driver\b|(?:attributes|capacity)\[["']([-.a-z0-9]+)["']\]"""
    r"\.(\w+)\b(?=[.)]|\s*[=!<>&|]|\s+in\b|\s*$))"
)
# A selector may take this long, and so much more for each device. Most take 10 microseconds.
_SECONDS_AT_FIRST, _SECONDS_EACH = 0.25, 0.0002


class Properties(NamedTuple):
    """All that a selector can see of a device. Names are DOMAIN/NAME."""

    driver: str
    attributes: tuple[tuple[str, Value], ...]
    capacity: tuple[tuple[str, bytes], ...]
    allows_sharing: bool


def quantity(amount: str | Fraction) -> bytes:
    """A quantity as a CEL value. Equal amounts give equal values."""
    return _QUANTITY + str(parse_quantity(amount) if isinstance(amount, str) else amount).encode()


def version(text: str) -> bytes:
    """A semantic version as a CEL value."""
    return _VERSION + text.partition("+")[0].encode()


class Selector:
    """One expression, and its answer for each distinct device."""

    def __init__(self, expression: str) -> None:
        self.answers: dict[Properties, bool | None] = {}
        self._domains, self._seconds_left = _LITERAL.findall(expression), _SECONDS_AT_FIRST
        # If it only reads fields by name, devices that differ in others, such as a UUID, are alike.
        fields = _FIELD.findall(expression)
        is_plain = len(fields) == expression.count("device")
        self._read = {f"{domain}/{name}" for domain, name in fields} if is_plain else None
        try:
            self._program = _environment().compile(expression)
        except RuntimeError:  # it calls a function that only Kubernetes has
            self._program = None

    def matches(self, device: Properties) -> bool | None:
        """None if there is no telling."""
        if (read := self._read) is not None:
            attributes = tuple(each for each in device.attributes if each[0] in read)
            capacity = tuple(each for each in device.capacity if each[0] in read)
            device = Properties(device.driver, attributes, capacity, False)
        if device not in self.answers:
            self.answers[device] = self._evaluate(device)
        return self.answers[device]

    def _evaluate(self, device: Properties) -> bool | None:
        if self._program is None or self._seconds_left < 0:
            return None
        began = time.thread_time()
        data = {
            "driver": device.driver,
            "attributes": self._by_domain(device.attributes),
            "capacity": self._by_domain(device.capacity),
            "allowMultipleAllocations": device.allows_sharing,
        }
        answer = self._program.eval(data={"device": data}).value()
        self._seconds_left += _SECONDS_EACH - (time.thread_time() - began)
        return answer if isinstance(answer, bool) else None

    def _by_domain(self, values: tuple[tuple[str, Value], ...]) -> dict[str, dict[str, Value]]:
        # In Kubernetes a domain that a device lacks is empty, and no error.
        domains: dict[str, dict[str, Value]] = {name: {} for name in self._domains}
        for key, value in values:
            domain, _, name = key.partition("/")
            domains.setdefault(domain, {})[name] = value
        return domains


def _amount(value: bytes | int) -> Fraction:
    return Fraction(value if isinstance(value, int) else value.removeprefix(_QUANTITY).decode())


def _parts(value: bytes) -> tuple[Any, ...]:
    """A version in the order of precedence: a pre-release comes before its release."""
    if (match := _SEMVER.fullmatch(value.removeprefix(_VERSION).decode())) is None:
        raise ValueError("not a semantic version")
    tags = [(0, int(t), "") if t.isdecimal() else (1, 0, t) for t in (match[4] or "").split(".")]
    return int(match[1]), int(match[2]), int(match[3]), not match[4], tags


def _compare(left: bytes, right: bytes) -> int:
    a: Any
    b: Any
    a, b = map(_amount if left.startswith(_QUANTITY) else _parts, (left, right))
    return int(a > b) - int(a < b)


@cache
def _environment() -> Any:
    # Imported late: most clusters have no selector, and the library is large.
    from cel_expr_python import cel
    from cel_expr_python.ext import ext_bindings, ext_lists, ext_optional, ext_strings

    kind = cel.Type
    text, ours, flag, whole = kind.STRING, kind.BYTES, kind.BOOL, kind.INT
    functions: dict[str, tuple[list[Any], Any, Callable[..., object]]] = {
        "quantity": ([text], ours, quantity),
        "semver": ([text], ours, version),
        "isSemver": ([text], flag, lambda a: bool(_SEMVER.fullmatch(a))),
        "compareTo": ([ours, ours], whole, _compare),
        "isGreaterThan": ([ours, ours], flag, lambda a, b: _compare(a, b) > 0),
        "isLessThan": ([ours, ours], flag, lambda a, b: _compare(a, b) < 0),
        "add": ([ours, ours], ours, lambda a, b: quantity(_amount(a) + _amount(b))),
        "sub": ([ours, ours], ours, lambda a, b: quantity(_amount(a) - _amount(b))),
        "isInteger": ([ours], flag, lambda a: _amount(a).denominator == 1),
        "asInteger": ([ours], whole, lambda a: int(str(_amount(a)))),
        "asApproximateFloat": ([ours], kind.DOUBLE, lambda a: float(_amount(a))),
        "major": ([ours], whole, lambda a: _parts(a)[0]),
        "minor": ([ours], whole, lambda a: _parts(a)[1]),
        "patch": ([ours], whole, lambda a: _parts(a)[2]),
    }
    declared = []
    for name, (takes, result, body) in functions.items():
        overloads = [cel.Overload(name, result, takes, takes[0] == ours, body)]
        if name in ("add", "sub"):
            overloads.append(cel.Overload(f"{name}_int", result, [ours, whole], True, body))
        declared.append(cel.FunctionDecl(name, overloads))
    extensions = (
        ext_bindings.ExtBindings,
        ext_lists.ExtLists,
        ext_optional.ExtOptional,
        ext_strings.ExtStrings,
    )
    return cel.NewEnv(
        variables={"device": kind.DYN},
        extensions=[each() for each in extensions],
        functions=declared,
    )
