"""Label selectors, as kubectl writes them."""

import re

from caei.admission.model.constraints import Requirement
from caei.errors import InputError

_KEY = r"(?P<key>[A-Za-z0-9][-A-Za-z0-9_./]{0,316})"
_VALUE = r"[-A-Za-z0-9_.]{0,63}"
_REQUIREMENT = re.compile(
    rf" *(?:(?P<absent>!) *)?{_KEY}"
    rf"(?: *(?P<relation>==?|!=) *(?P<value>{_VALUE})"
    r"| +(?P<set>in|notin) *\((?P<values>[-\w., ]*)\))?"
    r" *(?:,(?!$)|\Z)",
    re.ASCII,
)
_MAX_LENGTH = 2000
_OPERATORS = {"=": "In", "==": "In", "!=": "NotIn", "in": "In", "notin": "NotIn"}

Selector = tuple[Requirement, ...]


def parse_selector(text: str) -> Selector:
    """
    >>> [str(each) for each in parse_selector("role=driver, tier in (a, b), !local")]
    ['role=driver', 'tier in (a,b)', 'local doesnotexist']
    """
    requirements: list[Requirement] = []
    position = 0
    while position < len(text) or not requirements:
        match = _REQUIREMENT.match(text, position) if len(text) <= _MAX_LENGTH else None
        relation = match and (match["relation"] or match["set"])
        if match is None or (match["absent"] and relation):
            raise InputError(f"{text[:60]!r} is not a label selector such as spark-role=driver")
        if relation:
            values = (match["value"] if match["relation"] else match["values"]).split(",")
            operator, wanted = _OPERATORS[relation], tuple(value.strip() for value in values)
        else:
            operator, wanted = "DoesNotExist" if match["absent"] else "Exists", ()
        requirements.append(Requirement(match["key"], operator, wanted))
        position = match.end()
    return tuple(requirements)
