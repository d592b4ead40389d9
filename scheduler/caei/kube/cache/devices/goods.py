"""Devices as the goods that a round sells.

Each class is a good, and a node has as many as it has devices of the class. That count is exact
where a pod could take any of them. Other pods want a *bundle*, which is a good of its own: a node
has as many as the allocator could serve.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, combinations
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from caei.admission.model.topology import Node
from caei.kube.cache.devices.allocator import Link, Option, pods_that_fit
from caei.kube.cache.devices.inventory import SEVERAL_NODES, Inventory, NodeDevices
from caei.kube.cache.table import Table
from caei.kube.objects.devices.records import ALL, CLASS_PREFIX, Requests, Subrequest, class_record

Wish = tuple[Requests, ...]  # what one pod asks for, by claim
MAX_WISHES, MAX_BUNDLES, MAX_SUBREQUESTS = 128, 24, 16
_NO_DEVICES = NodeDevices([], {}, True)


class Terms(NamedTuple):
    """What a wish asks of a node."""

    demand: tuple[tuple[str, int], ...] = ()  # by class
    features: tuple[str, ...] = ()
    bundle: str = ""
    unjudged: str = ""


class _Coverage(NamedTuple):
    """How a subrequest's devices lie, over all nodes."""

    unjudged: str
    is_in_class: bool  # all are counted in the class's good
    is_any_of_class: bool  # and on each node they are all of those, or none
    fewest: int  # on a node that has some


class DeviceGoods:
    """The classes, and the terms of the wishes that live pods have."""

    def __init__(
        self, inventory: Inventory, nodes: Mapping[str, Node], on_change: Callable[[], None]
    ) -> None:
        self.classes = Table(class_record, self._classes_changed, self._classes_changed)
        self.class_of: dict[str, str] = {}  # by extended resource
        self.good_of: dict[str, str] = {}  # by class
        self.terms: dict[Wish, Terms] = {}
        self.bundles: dict[str, Wish] = {}
        self._inventory, self._nodes, self._on_change = inventory, nodes, on_change
        self._coverage: dict[Subrequest, _Coverage] = {}
        self._overlaps: set[tuple[str, str]] | None = None
        self._features: dict[str, Subrequest] = {}
        self._offers: dict[str, tuple[object, dict[str, int], frozenset[str]]] = {}

    def devices_changed(self) -> None:
        self._coverage, self._overlaps = {}, None

    def set_wishes(self, wishes: list[Wish]) -> None:
        """Work out the terms of these, the oldest first."""
        plain = {wish: self._terms(wish) for wish in wishes}
        in_use = {
            each.class_name for w, t in plain.items() if not t.unjudged for each in subrequests(w)
        }
        overlapping = {
            name for pair in self._overlapping() if in_use.issuperset(pair) for name in pair
        }
        bundles: dict[str, Wish] = {}
        for wish, terms in plain.items():
            if not terms.unjudged and (
                terms.bundle or any(s.class_name in overlapping for s in subrequests(wish))
            ):
                if len(bundles) < MAX_BUNDLES:
                    bundles[name := _name(wish)] = wish
                    plain[wish] = terms._replace(bundle=name)
                else:
                    plain[wish] = Terms(
                        unjudged=f"pods want more than {MAX_BUNDLES} unlike sets of devices"
                    )
        wanted = {_selection(each) for wish in wishes for each in subrequests(wish)}
        features = {_feature(each): each for each in wanted if each.class_name in self.good_of}
        if (features, bundles) != (self._features, self.bundles):
            self._offers = {}
        self.terms, self.bundles, self._features = plain, bundles, features
        self._coverage = {each: known for each, known in self._coverage.items() if each in wanted}
        selectors = [each.selectors for each in wanted]
        selectors += [each.selectors for each in self.classes.records.values()]
        self._inventory.forget_selectors(chain(*selectors))

    @property
    def on_offer(self) -> object:
        """Changes when `added_to` would, for a reason other than a node's own devices."""
        return dict(self.bundles), dict(self._features)

    def added_to(self, node: Node) -> Node:
        """A node with its devices. A device plug-in's count of an extended resource stands."""
        if node.name not in self._inventory.nodes and not self.bundles:
            return node
        goods, features = self._offer(node.name)
        own = {good: amount for good, amount in node.allocatable.items() if amount}
        return replace(node, allocatable=goods | own, features=node.features | features)

    def taken(self, name: str, used: int) -> dict[str, int]:
        """How much of each good a node loses when these of its devices are in use."""
        node = self._inventory.nodes[name]
        lost = {
            good: (used & self._of_class(node, c)).bit_count() for c, good in self.good_of.items()
        }
        whole = self._offer(name)[0]
        return lost | {
            b: max(0, whole[b] - self._slots(name, w, used)) for b, w in self.bundles.items()
        }

    def _offer(self, name: str) -> tuple[dict[str, int], frozenset[str]]:
        node = self._inventory.nodes.get(name, _NO_DEVICES)
        inputs = node, self._nodes.get(name)
        if name not in self._offers or self._offers[name][0] != inputs:
            goods = {good: self._of_class(node, c).bit_count() for c, good in self.good_of.items()}
            goods |= {bundle: self._slots(name, wish, 0) for bundle, wish in self.bundles.items()}
            features = frozenset(
                f for f, each in self._features.items() if self._usable(node, each)
            )
            self._offers[name] = inputs, goods, features
        return self._offers[name][1:]

    def _slots(self, name: str, wish: Wish, used: int) -> int:
        node = self._inventory.nodes.get(name, _NO_DEVICES)
        plugins = self._nodes[name].allocatable if name in self._nodes else {}
        problem = tuple(
            tuple(self._option(node, claim, each) for each in request)
            for claim, requests in enumerate(wish)
            for request in requests
            if not plugins.get(request[0].extended_resource)
        )
        return pods_that_fit(problem, node.partitions, used)

    def _option(self, node: NodeDevices, claim: int, each: Subrequest) -> Option:
        count = each.count
        if count == ALL:  # a tainted one among them spoils it
            count = self._selected(node, each)[0].bit_count() * node.is_complete
        links = (
            Link((claim, m.number), m.is_distinct, node.values(m.attribute)) for m in each.matches
        )
        return Option(self._usable(node, each), count, tuple(links))

    def _terms(self, wish: Wish) -> Terms:
        """With `bundle` set to anything if counts by class are not enough."""
        demand, features, is_plain = Counter[str](), set[str](), True
        for request in (request for requests in wish for request in requests):
            least = []
            for each in request:
                if each.class_name not in self.good_of:
                    return Terms(unjudged=f"the DeviceClass {each.class_name} does not exist")
                if (lie := self._covers(_selection(each))).unjudged:
                    return Terms(unjudged=lie.unjudged)
                count = (each.count or lie.fewest) * lie.is_in_class
                least.append(Counter({self.good_of[each.class_name]: count}))
                is_plain &= lie.is_any_of_class and each.count != ALL and not each.matches
            demand += Counter({g: min(each[g] for each in least) for g in least[0]})
            is_plain &= len(request) == 1
            if len(request) == 1 and request[0].extended_resource not in self.good_of.values():
                features.add(_feature(_selection(request[0])))
        return Terms(tuple(demand.items()), tuple(sorted(features)), "" if is_plain else "?")

    def _covers(self, each: Subrequest) -> _Coverage:
        if each not in self._coverage:
            unjudged, is_in_class, is_any, counts = "", True, True, []
            for name, node in self._inventory.nodes.items():
                devices, of_class = self._usable(node, each), self._of_class(node, each.class_name)
                if self._selected(node, each)[1]:
                    unjudged = f"a selector for the class {each.class_name} fails, or is too slow"
                elif devices & node.inexclusive:
                    unjudged = f"devices of the class {each.class_name} can be shared or moved"
                elif devices and name != SEVERAL_NODES:
                    is_in_class &= not devices & ~of_class
                    is_any &= devices == of_class and not devices & node.partitioned
                    counts.append(devices.bit_count())
            self._coverage[each] = _Coverage(unjudged, is_in_class, is_any, min(counts, default=1))
        return self._coverage[each]

    def _overlapping(self) -> set[tuple[str, str]]:
        """The pairs of classes that have a device in common."""
        if self._overlaps is None:
            names = sorted(self.good_of)
            rows = {
                tuple(self._of_class(node, c) for c in names)
                for node in self._inventory.nodes.values()
            }
            pairs = (pair for row in rows for pair in combinations(zip(names, row, strict=True), 2))
            self._overlaps = {(a, b) for (a, ours), (b, theirs) in pairs if ours & theirs}
        return self._overlaps

    def _selected(self, node: NodeDevices, each: Subrequest) -> tuple[int, bool]:
        return self._inventory.select(
            node, self.classes.records[each.class_name].selectors + each.selectors
        )

    def _usable(self, node: NodeDevices, each: Subrequest) -> int:
        return self._selected(node, each)[0] & ~node.untolerated(each.tolerations)

    def _of_class(self, node: NodeDevices, name: str) -> int:
        devices, _ = self._inventory.select(node, self.classes.records[name].selectors)
        return devices & ~node.untolerated(())

    def _classes_changed(self, *_: object) -> None:
        """Of classes with the same extended resource, the newest has it, or else the first."""
        classes = self.classes.records
        by_age = sorted(sorted(classes, reverse=True), key=lambda name: classes[name].created)
        named = {classes[name].extended_resource: name for name in by_age}
        named.pop("", None)
        self.good_of = {name: CLASS_PREFIX + name for name in classes}
        self.class_of = {good: name for name, good in self.good_of.items()} | named
        self.good_of |= {name: good for good, name in named.items()}
        self._offers, self.bundles, self._features = {}, {}, {}
        self.devices_changed()
        self._on_change()


def subrequests(wish: Wish) -> Iterator[Subrequest]:
    """All of a wish's."""
    return (each for requests in wish for request in requests for each in request)


def _selection(each: Subrequest) -> Subrequest:
    """The part of a subrequest that says which devices will do."""
    return Subrequest(each.class_name, 1, each.selectors, each.tolerations)


def _feature(each: Subrequest) -> str:
    which = f" that suits the claim ({_digest(each)})" * bool(each.selectors or each.tolerations)
    return f"a device of the class {each.class_name}{which}"


def _name(wish: Wish) -> str:
    return f"devices.caei.dev/{next(subrequests(wish)).class_name}-{_digest(wish)}"


def _digest(value: object) -> str:
    return hashlib.blake2b(msgspec.json.encode(value), digest_size=6).hexdigest()
