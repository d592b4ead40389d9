"""cel-cpp, with the functions that Kubernetes adds for quantities, versions, regexes and lists."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cache
from itertools import pairwise
from typing import Any

from caei.errors import InputError
from caei.kube.objects.devices.values import QUANTITY, VERSION, quantity, version

_NUMBER = "(0|[1-9][0-9]*)"
_TAG = "(?:0|[1-9][0-9]*|[0-9]*[-A-Za-z][-A-Za-z0-9]*)"
_SEMVER = re.compile(
    rf"{_NUMBER}\.{_NUMBER}\.{_NUMBER}(?:-({_TAG}(?:\.{_TAG})*))?(?:\+[-A-Za-z0-9]+(?:\.[-A-Za-z0-9]+)*)?"
)


@cache
def environment() -> Any:
    """What compiles a selector."""
    # Imported late: most clusters have no selector, and the library is large.
    from cel_expr_python import cel
    from cel_expr_python.ext import ext_bindings, ext_lists, ext_optional, ext_strings

    kind = cel.Type
    text, ours, flag, whole = kind.STRING, kind.BYTES, kind.BOOL, kind.INT
    some, items = kind.DYN, kind.LIST
    # A name, what it takes and gives, and its body. With a dot first, it is a method.
    functions: list[tuple[str, list[Any], Any, Callable[..., object]]] = [
        ("quantity", [text], ours, quantity),
        ("isQuantity", [text], flag, _is_quantity),
        ("sign", [ours], whole, lambda a: _compare(a, quantity("0"))),
        ("semver", [text], ours, _semver),
        ("semver", [text, flag], ours, _semver),
        ("isSemver", [text], flag, _is_semver),
        ("isSemver", [text, flag], flag, _is_semver),
        ("sets.contains", [items, items], flag, _contains),
        ("sets.equivalent", [items, items], flag, lambda a, b: _contains(a, b) and _contains(b, a)),
        ("sets.intersects", [items, items], flag, lambda a, b: any(each in a for each in b)),
        (".compareTo", [ours, ours], whole, _compare),
        (".isGreaterThan", [ours, ours], flag, lambda a, b: _compare(a, b) > 0),
        (".isLessThan", [ours, ours], flag, lambda a, b: _compare(a, b) < 0),
        (".add", [ours, ours], ours, _add),
        (".add", [ours, whole], ours, _add),
        (".sub", [ours, ours], ours, _subtract),
        (".sub", [ours, whole], ours, _subtract),
        (".isInteger", [ours], flag, lambda a: _amount(a).denominator == 1),
        (".asInteger", [ours], whole, lambda a: int(str(_amount(a)))),
        (".asApproximateFloat", [ours], kind.DOUBLE, lambda a: float(_amount(a))),
        (".major", [ours], whole, lambda a: _parts(a)[0]),
        (".minor", [ours], whole, lambda a: _parts(a)[1]),
        (".patch", [ours], whole, lambda a: _parts(a)[2]),
        (".find", [text, text], text, lambda a, b: "".join(_find_all(a, b, 1))),
        (".findAll", [text, text], items, _find_all),
        (".findAll", [text, text, whole], items, _find_all),
        (".isSorted", [items], flag, lambda a: all(x <= y for x, y in pairwise(a))),
        (".sum", [items], some, sum),
        (".min", [items], some, min),
        (".max", [items], some, max),
    ]
    for item in (text, ours, flag, whole, kind.UINT, kind.DOUBLE):
        functions += [
            (".indexOfItem", [items, item], whole, lambda a, b: min(_places(a, b), default=-1)),
            (".lastIndexOfItem", [items, item], whole, lambda a, b: max(_places(a, b), default=-1)),
        ]
    overloads: dict[str, list[Any]] = {}
    for number, (name, takes, result, body) in enumerate(functions):
        overload = cel.Overload(f"kubernetes_{number}", result, takes, name.startswith("."), body)
        overloads.setdefault(name.removeprefix("."), []).append(overload)
    extensions = (
        ext_bindings.ExtBindings,
        ext_lists.ExtLists,
        ext_optional.ExtOptional,
        ext_strings.ExtStrings,
    )
    return cel.NewEnv(
        variables={"device": kind.DYN},
        extensions=[each() for each in extensions],
        functions=[cel.FunctionDecl(name, each) for name, each in overloads.items()],
    )


def compiled(expression: str) -> Any:
    """A program; None if it calls a function that only Kubernetes has."""
    # cel-cpp has indexOf for strings, and takes no further overload. So that of lists is renamed.
    compile_one, for_lists = environment().compile, expression.replace("ndexOf(", "ndexOfItem(")
    for text in (expression, for_lists):
        with suppress(RuntimeError):
            return compile_one(text)
    return None


def _is_quantity(text: str) -> bool:
    try:
        return bool(quantity(text))
    except InputError:
        return False


def _amount(value: bytes | int) -> Fraction:
    return Fraction(
        value if isinstance(value, int) else bytes(value).removeprefix(QUANTITY).decode()
    )


def _add(left: bytes, right: bytes | int) -> bytes:
    return quantity(_amount(left) + _amount(right))


def _subtract(left: bytes, right: bytes | int) -> bytes:
    return quantity(_amount(left) - _amount(right))


def _semver(text: str, normalize: bool = False) -> bytes:
    if not _is_semver(text, normalize):
        raise ValueError("not a semantic version")
    return version(_normalized(text) if normalize else text)


def _is_semver(text: str, normalize: bool = False) -> bool:
    return bool(_SEMVER.fullmatch(_normalized(text) if normalize else text))


def _normalized(text: str) -> str:
    """
    >>> _normalized("v1"), _normalized("01.020.003-rc.1")
    ('1.0.0', '1.20.3-rc.1')
    """
    parts = [*text.removeprefix("v").split(".", 2), "0", "0"][:3]
    return ".".join(re.sub("^0+(?=[0-9])", "", each) for each in parts)


def _parts(value: bytes) -> tuple[Any, ...]:
    """A version in the order of precedence: a pre-release comes before its release."""
    if (match := _SEMVER.fullmatch(value.removeprefix(VERSION).decode())) is None:
        raise ValueError("not a semantic version")
    tags = [(0, int(t), "") if t.isdecimal() else (1, 0, t) for t in (match[4] or "").split(".")]
    return int(match[1]), int(match[2]), int(match[3]), not match[4], tags


def _compare(left: bytes, right: bytes) -> int:
    a: Any
    b: Any
    a, b = map(_amount if left.startswith(QUANTITY) else _parts, (left, right))
    return int(a > b) - int(a < b)


def _find_all(text: str, pattern: str, most: int = -1) -> list[str]:
    """As in Go: with RE2's syntax, and no empty match right after another match."""
    import re2

    found, end = list[str](), -1
    for match in re2.finditer(pattern, text):
        if match.end() != end:
            found.append(match.group())
        end = match.end()
    return found if most < 0 else found[:most]


def _contains(items: Sequence[object], others: Sequence[object]) -> bool:
    return all(each in items for each in others)


def _places(items: Sequence[object], value: object) -> list[int]:
    return [place for place, each in enumerate(items) if each == value]
