"""The levels of the network, such as zone, block and rack, and which lies within which."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache

from msgspec import Struct

HOSTNAME = "kubernetes.io/hostname"
LABEL = re.compile(r"([a-z0-9][-a-z0-9.]*/)?[A-Za-z0-9]([-\w.]{0,61}[A-Za-z0-9])?", re.ASCII)
_LEVEL = "(level)"  # no label begins like that

# The labels of the usual levels, the widest first. Of two in one line, neither is the wider.
_USUAL = [
    re.compile(pattern)
    for pattern in (
        r"(topology\.kubernetes\.io/)?region",
        r"(topology\.kubernetes\.io/)?zone",
        r"(.*[/.-])?(datacenter|network-node-layer-1)(-id|-name)?",
        r"(.*[/.-])?(spine|network-node-layer-2)(-id|-name)?",
        r"(.*[/.-])?((?<!sub-)block|network-node-layer-3)(-id|-name)?",
        r"(.*[/.-])?(sub-?block|network-node-layer-4)(-id|-name)?",
        r"(.*[/.-])?(rack|leaf|clique)(-id|-name)?",
    )
]

Place = tuple[tuple[str, str], ...]  # the labels that name one domain, the widest first


def level(label: str) -> str:
    """The topology key of a label as a level. Two racks of one name in two blocks are then two."""
    return _LEVEL + label


def label_of(key: str) -> str | None:
    """Undo `level`. None for any other topology key."""
    return key.removeprefix(_LEVEL) if key.startswith(_LEVEL) else None


class Levels(Struct, frozen=True):
    """The levels that an admin has listed, or else the usual ones. A host is the finest of all."""

    listed: tuple[str, ...] = ()

    def wider(self, label: str, labels: Iterable[str]) -> list[str]:
        """Those of some labels that are levels above this one, the widest first."""
        depth = _depth(self.listed, label) or 0
        levels = ((_depth(self.listed, each), each) for each in labels)
        return [each for _, each in sorted(x for x in levels if x[0] is not None and x[0] < depth)]

    def place(self, labels: Mapping[str, str], label: str) -> Place | None:
        """The domain that a node with these labels is in; None if it lacks that level.

        >>> Levels().place({"rack": "1", "zone": "a", "disk": "ssd"}, "rack")
        (('zone', 'a'), ('rack', '1'))
        """
        if label not in labels:
            return None
        return tuple((each, labels[each]) for each in (*self.wider(label, labels), label))


USUAL_LEVELS = Levels()


@lru_cache(maxsize=4096)
def _depth(listed: tuple[str, ...], label: str) -> int | None:
    if label == HOSTNAME:
        return len(listed or _USUAL)
    if listed:
        return listed.index(label) if label in listed else None
    return next((depth for depth, usual in enumerate(_USUAL) if usual.fullmatch(label)), None)
