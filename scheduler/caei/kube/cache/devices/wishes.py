"""Which pods have which wishes for devices, and whose wishes are judged first."""

from collections import Counter
from collections.abc import Iterator, Mapping, Set
from fractions import Fraction
from typing import NamedTuple

from caei.kube.cache.table import count, discard
from caei.kube.objects.devices.records import Requests, Subrequest

Wish = tuple[Requests, ...]  # what one pod asks for, by claim
MAX_WISHES, MAX_BUNDLES = 128, 24  # that are judged at a time


def subrequests(wish: Wish) -> Iterator[Subrequest]:
    """Every subrequest of a wish."""
    return (each for requests in wish for request in requests for each in request)


class Wisher(NamedTuple):
    """One pod's wish."""

    wish: Wish
    tenant: str
    is_parked: bool
    priority: int
    is_asking: bool  # it is ours, and has no devices yet
    is_served: bool  # its claims have their devices


class Wishes:
    """The wishes of live pods."""

    def __init__(self) -> None:
        self.has_changed = False  # since `in_turn`, in a way that may change the terms
        self.first_of: dict[str, Wish] = {}  # by tenant, as of `in_turn`
        self._wisher_of: dict[str, Wisher] = {}  # by UID
        self._wishers = Counter[Wisher]()
        self._since: dict[Wisher, tuple[float, int]] = {}  # the age of its first pod
        self._wishes = Counter[Wish]()
        self._pods: dict[tuple[Wish, bool], set[str]] = {}  # by whether they are served too

    def put(self, uid: str, wisher: Wisher | None, age: tuple[float, int] = (0, 0)) -> None:
        """Record a pod's wish, or with None that it has none."""
        if (before := self._wisher_of.get(uid)) == wisher:
            return
        if before:
            del self._wisher_of[uid]
            discard(self._pods, (before.wish, before.is_served), uid)
        if wisher:
            self._wisher_of[uid], self._since[wisher] = (
                wisher,
                min(age, self._since.get(wisher, age)),
            )
            self._pods.setdefault((wisher.wish, wisher.is_served), set()).add(uid)
        for each, sign in ((wisher, +1), (before, -1)):
            if each:
                is_contested = count(self._wishers, each, sign) and len(self._wishes) > MAX_BUNDLES
                self.has_changed |= count(self._wishes, each.wish, sign) or is_contested
        if before and before not in self._wishers:
            del self._since[before]

    def pods(self, wish: Wish, is_served: bool) -> Set[str]:
        return self._pods.get((wish, is_served), frozenset())

    def in_turn(self, weights: Mapping[str, Fraction]) -> dict[Wish, str]:
        """Each wish with a tenant that has it. Tenants take turns by weight; the served go last."""
        places, turns = Counter[str](), dict[Wisher, tuple[bool, float]]()
        self.has_changed, self.first_of = False, {}
        for each in sorted(
            self._wishers, key=lambda w: (not w.is_asking, w.is_parked, -w.priority, self._since[w])
        ):
            turns[each] = (
                not each.is_asking,
                places[each.tenant] / float(weights.get(each.tenant, 1)),
            )
            places[each.tenant] += 1
            self.first_of.setdefault(each.tenant, each.wish)
        found: dict[Wish, str] = {}
        for each in sorted(turns, key=turns.__getitem__):
            found.setdefault(each.wish, each.tenant)
        return found
