"""Which slice each pod of a gang is in."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import count, repeat

from msgspec.structs import replace

from caei.admission.model.gang_topology import GangTopology, Rank, Slices
from caei.admission.model.levels import Place


class SliceNames:
    """Names the slices of one start of a gang.

    A pod with a rank is in the slice that this gives. Other pods first fill the slices that lack
    a pod, and then form new ones in the order in which they are named.
    """

    def __init__(self, everyone: Iterable[GangTopology]) -> None:
        """`everyone` waits, runs or has finished."""
        self._widths = Counter[Slices]()  # the pods of one replica
        self._have_zero: set[Slices] = set()
        self._running = defaultdict[Slices, Counter[Place]](Counter)  # the pods without a rank
        self._next: dict[Slices, Iterator[str]] = {}
        for each in everyone:
            if each.slices and each.rank:
                self._widths[each.slices] = max(self._widths[each.slices], each.rank.index + 1)
                if not each.rank.index:
                    self._have_zero.add(each.slices)

    def of_member(self, topology: GangTopology, place: Place | None) -> GangTopology:
        """An admitted pod's wishes, with its slice. `place` is that of its slice, while it runs."""
        if topology.slices and topology.rank:
            return replace(topology, slice_name=self._by_rank(topology.slices, topology.rank))
        if topology.slices and place:
            self._running[topology.slices][place] += 1
            return replace(topology, slice_name=_at(topology.slices, place))
        return topology

    def of_waiting(self, topology: GangTopology) -> GangTopology:
        """The same for a waiting pod. All members must have been named first."""
        if not (slices := topology.slices):
            return topology
        if topology.rank:
            return replace(topology, slice_name=self._by_rank(slices, topology.rank))
        if slices not in self._next:
            self._next[slices] = self._vacancies_and_new(slices)
        return replace(topology, slice_name=next(self._next[slices]))

    def _by_rank(self, slices: Slices, rank: Rank) -> str:
        first = int(rank.follows_leader and slices not in self._have_zero)
        position = rank.replica * self._widths[slices] + rank.index - first
        return f"{slices.template} {position // slices.size}"

    def _vacancies_and_new(self, slices: Slices) -> Iterator[str]:
        for place, pods in sorted(self._running[slices].items()):
            yield from repeat(_at(slices, place), -pods % slices.size)
        yield from (f"{slices.template} new {position // slices.size}" for position in count())


def _at(slices: Slices, place: Place) -> str:
    return f"{slices.template} at {place}"
