"""How many equal pods can get their devices on one node, as kube-scheduler would hand them out.

It takes the first devices that will do, and goes back on a choice only within one pod. A set of
a node's devices is the bits of a number.
"""

from collections.abc import Iterator
from typing import NamedTuple

from caei.kube.objects.devices.records import MAX_DEVICES

MAX_PODS = 256
_STEPS_FOR_A_POD = 2000


class Link(NamedTuple):
    """Devices under one link must all have the same value, or all different ones."""

    name: tuple[int, int]  # the numbers of a claim and of its constraint
    is_distinct: bool
    values: tuple[int, ...]  # [device]: a number for each value; 0 for none


class Option(NamedTuple):
    """A subrequest on one node."""

    devices: int
    count: int  # type: ignore[assignment]
    links: tuple[Link, ...] = ()


class Partitions(NamedTuple):
    """The counters that a node's devices share, by number."""

    limits: tuple[int, ...] = ()
    takes: tuple[tuple[tuple[int, int], ...], ...] = ()  # [device]: counters and amounts


Problem = tuple[tuple[Option, ...], ...]  # for each request


def positions(devices: int) -> Iterator[int]:
    """The members of a set, in order."""
    while devices:
        yield (devices & -devices).bit_length() - 1
        devices &= devices - 1


def pods_that_fit(problem: Problem, partitions: Partitions, used: int) -> int:
    """How many pods can be served one after another, beside the devices that are `used`."""
    search = _Search(problem, partitions, used)
    for pods in range(MAX_PODS):
        if not search.serve_one():
            return pods
    return MAX_PODS


class _Search:
    def __init__(self, problem: Problem, partitions: Partitions, used: int) -> None:
        self._problem, self._partitions = problem, partitions
        self._used, self._left, self._steps = 0, list(partitions.limits), 0
        self._values: dict[tuple[int, int], list[int]] = {}  # of the devices taken
        for device in positions(used):
            self._count(device, (), +1)

    def serve_one(self) -> bool:
        self._steps, self._values = _STEPS_FOR_A_POD, {}
        return all(any(map(self._has_enough, each)) for each in self._problem) and self._serve(0)

    def _has_enough(self, option: Option) -> bool:
        return (option.devices & ~self._used).bit_count() >= option.count

    def _serve(self, request: int) -> bool:
        return request == len(self._problem) or any(
            self._take(request, each, each.devices, each.count)
            for each in self._problem[request]
            if 0 < each.count <= MAX_DEVICES * len(self._problem)
        )

    def _take(self, request: int, option: Option, devices: int, count: int) -> bool:
        """Take `count` more of `devices`, and then serve the later requests."""
        if not count:
            return self._serve(request + 1)
        devices &= ~self._used
        for device in positions(devices):
            if devices.bit_count() < count or self._steps <= 0:
                break
            devices &= devices - 1
            if self._suits(device, option.links):
                self._steps -= 1 + len(option.links)
                self._count(device, option.links, +1)
                if self._take(request, option, devices, count - 1):
                    return True
                self._count(device, option.links, -1)
        return False

    def _suits(self, device: int, links: tuple[Link, ...]) -> bool:
        for link in links:
            value, seen = link.values[device], self._values.get(link.name, ())
            if not value or (value in seen if link.is_distinct else seen and value != seen[0]):
                return False
        return all(amount <= self._left[counter] for counter, amount in self._takes(device))

    def _count(self, device: int, links: tuple[Link, ...], sign: int) -> None:
        self._used ^= 1 << device
        for counter, amount in self._takes(device):
            self._left[counter] -= sign * amount
        for link in links:
            seen = self._values.setdefault(link.name, [])
            seen.append(link.values[device]) if sign > 0 else seen.pop()

    def _takes(self, device: int) -> tuple[tuple[int, int], ...]:
        return self._partitions.takes[device] if self._partitions.takes else ()
