"""Devices as the goods that a round sells.

Each class is a good, and a node has as many as it has devices of the class. That count is exact
where a pod could take any of them. Other pods want a *bundle*, which is a good of its own: a node
has as many as the allocator could serve.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from itertools import chain, islice
from typing import NamedTuple

import msgspec

from caei.admission.model.topology import Node
from caei.admission.model.waits import Reason, Wait
from caei.kube.cache.devices.inventory import Inventory
from caei.kube.cache.devices.matching import Coverage, Matcher, any_of
from caei.kube.cache.devices.offers import Offers
from caei.kube.cache.devices.wishes import MAX_BUNDLES, MAX_WISHES, Wish, subrequests
from caei.kube.cache.table import Table
from caei.kube.names import BUNDLE_PREFIX
from caei.kube.objects.devices.records import ALL, CLASS_PREFIX, PoolId, Subrequest, class_record

Amounts = tuple[tuple[str, int], ...]  # by the good of each class

BEING_JUDGED = Wait(Reason.WORK_BUDGET, "caei is still working through its tenant's device claims")
NO_PLACE = Wait(
    Reason.WORK_BUDGET,
    "caei judges only so many different device claims at once, and its tenant's share is in use",
)


class Terms(NamedTuple):
    """What a wish asks of a node, and the most that it could take."""

    demand: Amounts = ()
    may_take: Amounts = ()
    features: tuple[str, ...] = ()
    bundle: str = ""
    unjudged: str = ""  # why it is known only by its classes
    wait: Wait | None = None  # it will be judged, but not yet


class DeviceGoods:
    """The classes, and the terms of the wishes that live pods have."""

    def __init__(
        self, inventory: Inventory, nodes: Mapping[str, Node], on_change: Callable[[], None]
    ) -> None:
        self.classes = Table(class_record, self._classes_changed, self._classes_changed)
        self.class_of: dict[str, str] = {}  # by extended resource
        self.good_of: dict[str, str] = {}  # by class
        self.terms: dict[Wish, Terms] = {}
        self.matcher = Matcher(inventory, self.classes.records)
        self.offers = Offers(inventory, self.matcher, nodes)
        self._inventory, self._on_change = inventory, on_change

    def set_wishes(self, tenant_of: Mapping[Wish, str]) -> bool:
        """Work out the terms of as many of these as there are places for, in order.

        Returns whether that has changed what nodes offer.
        """
        offers, wishes = self.offers, list(islice(tenant_of, MAX_WISHES))
        offers.forget(newly_judged := self.matcher.take_verdicts())
        terms = {wish: self._terms(wish, tenant_of[wish]) for wish in wishes}
        judged = [wish for wish in wishes if not (terms[wish].unjudged or terms[wish].wait)]
        in_use = {each.class_name for wish in judged for each in subrequests(wish)}
        overlaps = (pair for pair in self.matcher.overlapping() if in_use.issuperset(pair))
        overlapping, bundles = {name for pair in overlaps for name in pair}, dict[str, Wish]()
        for wish in judged:
            if self._is_plain(wish) and not any(
                s.class_name in overlapping for s in subrequests(wish)
            ):
                continue
            if len(bundles) < MAX_BUNDLES:
                bundles[name := _name(wish)] = wish
                terms[wish] = terms[wish]._replace(bundle=name)
            else:
                terms[wish] = self.by_classes(wish)._replace(wait=NO_PLACE)
        features = {_feature(s): s for w in judged if not terms[w].wait for s in _selections(w)}
        has_changed = bool(newly_judged) or (bundles, features) != (offers.bundles, offers.features)
        self.terms, offers.bundles, offers.features = terms, bundles, features
        self.matcher.keep({each for wish in wishes for each in _selections(wish)})
        return has_changed

    def by_classes(self, wish: Wish, unjudged: str = "") -> Terms:
        """The terms of a wish as if it could take any device of its classes."""
        if any(each.class_name not in self.good_of for each in subrequests(wish)):
            return Terms(unjudged=unjudged)
        amounts = self._amounts(wish, lambda each: self.matcher.coverage(any_of(each.class_name)))
        return Terms(*amounts, unjudged=unjudged)

    def in_goods(self, limit: Amounts) -> dict[str, int]:
        """A limit by goods. A class that has an extended resource can also be named as a class."""
        found: dict[str, int] = {}
        for name, most in limit:
            good = self.good_of[self.class_of[name]] if name in self.class_of else name
            found[good] = min(most, found.get(good, most))
        return found

    def classes_of(self, devices: Iterable[tuple[PoolId, str]]) -> Counter[str]:
        """How many of some devices each class has, by its good, where classes overlap."""
        found, all_of = Counter[str](), self.matcher.all_of
        for device in devices if self.matcher.overlapping() else ():
            for name in self._inventory.nodes_of.get(device[0], ()):
                if device in (node := self._inventory.nodes[name]).ids:
                    bit = 1 << node.ids.index(device)
                    found.update(good for c, good in self.good_of.items() if all_of(node, c) & bit)
        return found

    def _terms(self, wish: Wish, tenant: str) -> Terms:
        """All but its bundle."""
        if missing := {each.class_name for each in subrequests(wish)} - self.good_of.keys():
            return Terms(unjudged=f"the DeviceClass {min(missing)} does not exist")
        if [each for each in _selections(wish) if not self.matcher.is_answered(each, tenant)]:
            return self.by_classes(wish)._replace(wait=BEING_JUDGED)
        amounts = self._amounts(wish, self._coverage)
        if unjudged := max(self._coverage(each).unjudged for each in subrequests(wish)):
            return Terms(*amounts, unjudged=unjudged)
        features = {
            _feature(_selection(request[0]))
            for request in chain.from_iterable(wish)
            if len(request) == 1 and request[0].extended_resource not in self.good_of.values()
        }
        return Terms(*amounts, tuple(sorted(features)))

    def _is_plain(self, wish: Wish) -> bool:
        """Whether a count for each class says all that there is to say."""
        return all(
            not (others or each.matches or each.count == ALL)
            and self._coverage(each).is_any_of_class
            for each, *others in chain.from_iterable(wish)
        )

    def _amounts(
        self, wish: Wish, coverage: Callable[[Subrequest], Coverage]
    ) -> tuple[Amounts, Amounts]:
        """The least and the most that a wish takes, whichever subrequests serve it."""
        least, most = Counter[str](), Counter[str]()
        for request in chain.from_iterable(wish):
            lows, high = list[Counter[str]](), Counter[str]()
            for each in request:
                good, lie = self.good_of[each.class_name], coverage(each)
                lows.append(Counter({good: (each.count or lie.fewest) * lie.is_in_class}))
                reach = {self.good_of[c]: min(n, each.count or n) for c, n in lie.most.items()}
                high |= Counter(reach) | Counter({good: each.count})
            least += Counter({good: min(low[good] for low in lows) for good in lows[0]})
            most += high
        return tuple(least.items()), tuple(sorted(most.items()))

    def _coverage(self, each: Subrequest) -> Coverage:
        return self.matcher.coverage(_selection(each))

    def _classes_changed(self, *_: object) -> None:
        """Of classes with the same extended resource, the newest has it, or else the first."""
        classes = self.classes.records
        by_age = sorted(sorted(classes, reverse=True), key=lambda name: classes[name].created)
        named = {classes[name].extended_resource: name for name in by_age}
        named.pop("", None)
        self.good_of = {name: CLASS_PREFIX + name for name in classes}
        self.class_of = {good: name for name, good in self.good_of.items()} | named
        self.good_of |= {name: good for good, name in named.items()}
        self.offers.good_of, self.offers.bundles, self.offers.features = self.good_of, {}, {}
        self.offers.forget()
        self.matcher.devices_changed()
        self._on_change()


def _selection(each: Subrequest) -> Subrequest:
    """The part of a subrequest that says which devices will do."""
    return Subrequest(each.class_name, 1, each.selectors, each.tolerations)


def _selections(wish: Wish) -> list[Subrequest]:
    return list(map(_selection, subrequests(wish)))


def _feature(each: Subrequest) -> str:
    which = f" that suits the claim ({_digest(each)})" * bool(each.selectors or each.tolerations)
    return f"a device of the class {each.class_name}{which}"


def _name(wish: Wish) -> str:
    return f"{BUNDLE_PREFIX}{next(subrequests(wish)).class_name}-{_digest(wish)}"


@lru_cache(maxsize=2 * MAX_WISHES)
def _digest(value: Subrequest | Wish) -> str:
    return hashlib.blake2b(msgspec.json.encode(value), digest_size=6).hexdigest()
