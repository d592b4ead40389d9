"""Device selectors, with the answers that kube-scheduler would give."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from caei.kube.objects.devices.cel import compiled
from caei.kube.objects.devices.values import Properties, Value

Answer = bool | None  # None if there is no telling

_FIELD = re.compile(
    r"""\bdevice\.(?:driver\b|(?:attributes|capacity)\[["']([-.a-z0-9]+)["']\]"""
    r"\.(\w+)\b(?=[.)]|\s*[=!<>&|]|\s+in\b|\s*$))"
)
_DOMAIN = re.compile(r"""["']([-.a-z0-9]{1,63})["']""")
_STRING_OR_LOOKUP = re.compile(
    r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|\bdevice\s*\.\s*(attributes|capacity)(?=\s*\[)"""
)


class Selectors:
    """Expressions that a device must all match, and the answer for each distinct device."""

    def __init__(self, expressions: Sequence[str]) -> None:
        self.expressions = expressions
        self.answers: dict[Properties, Answer] = {}  # by what they can see

    def has_outgrown(self, devices: int) -> bool:
        """Whether most of its answers must be for devices that are gone, given how many exist."""
        return len(self.answers) > 2 * devices + 100

    def seen(self, device: Properties) -> Properties:
        """If they only read fields by name, devices that differ in others are alike to them."""
        if (read := self._read) is None:
            return device
        attributes = tuple(each for each in device.attributes if each[0] in read)
        capacity = tuple(each for each in device.capacity if each[0] in read)
        return Properties(device.driver, attributes, capacity, False)

    def match(self, device: Properties) -> Answer:
        """The answer, worked out in this process. That can take minutes: see `sandbox.py`."""
        if (device := self.seen(device)) not in self.answers:
            self.answers[device] = self._evaluate(device)
        return self.answers[device]

    @cached_property
    def _read(self) -> set[str] | None:
        fields = [field for each in self.expressions for field in _FIELD.findall(each)]
        is_plain = len(fields) == sum(each.count("device") for each in self.expressions)
        return {f"{domain}/{name}" for domain, name in fields} if is_plain else None

    @cached_property
    def _programs(self) -> list[Any]:
        return [compiled(_with_lookups(each)) for each in self.expressions]

    @cached_property
    def _absent(self) -> dict[str, dict[str, Value]]:
        return {domain: {} for each in self.expressions for domain in _DOMAIN.findall(each)}

    def _evaluate(self, device: Properties) -> Answer:
        attributes, capacity = _by_domain(device.attributes), _by_domain(device.capacity)
        data = {
            "driver": device.driver,
            "attributes": attributes,
            "attributesOrEmpty": self._absent | attributes,
            "capacity": capacity,
            "capacityOrEmpty": self._absent | capacity,
            "allowMultipleAllocations": device.allows_sharing,
        }
        for program in self._programs:  # each sees only the devices that those before it passed
            try:
                answer = program and program.eval(data={"device": data}).value()
            except RuntimeError:  # it took more iterations than cel-cpp allows
                return None
            if answer is not True:
                return False if answer is False else None
        return True


def _with_lookups(expression: str) -> str:
    """An expression in which each lookup of a domain reads a map of its own.

    In Kubernetes, looking up a domain that a device lacks gives an empty map, and yet `in` does
    not find that domain.
    """
    return _STRING_OR_LOOKUP.sub(lambda each: each[1] or f"device.{each[2]}OrEmpty", expression)


def _by_domain(values: tuple[tuple[str, Value], ...]) -> dict[str, dict[str, Value]]:
    domains: dict[str, dict[str, Value]] = {}
    for key, value in values:
        domain, _, name = key.partition("/")
        domains.setdefault(domain, {})[name] = value
    return domains
