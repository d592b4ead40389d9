"""Devices as the goods that a round sells.

Each class is a good, and a node has as many as it has devices of the class. That count is exact
where a pod could take any of them. Other pods want a *bundle*, which is a good of its own: a node
has as many as the allocator could serve.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import combinations, islice
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from caei.admission.model.constraints import ANY_TAINT
from caei.admission.model.topology import Node
from caei.admission.model.waits import Reason, Wait
from caei.kube.cache.devices.allocator import Link, Option, Partitions, pods_that_fit
from caei.kube.cache.devices.inventory import SEVERAL_NODES, Inventory, NodeDevices
from caei.kube.cache.devices.judge import Judge, Question
from caei.kube.cache.table import Table
from caei.kube.names import BUNDLE_PREFIX
from caei.kube.objects.devices.records import (
    ALL,
    CLASS_PREFIX,
    PoolId,
    Requests,
    Subrequest,
    class_record,
)
from caei.kube.objects.sharing import shared

Wish = tuple[Requests, ...]  # what one pod asks for, by claim
Amounts = tuple[tuple[str, int], ...]  # by the good of each class
MAX_WISHES, MAX_BUNDLES, MAX_SUBREQUESTS = 128, 24, 16
_NO_DEVICES = NodeDevices([], {}, True)

BEING_READ = Wait(
    Reason.WORK_BUDGET, "caei is still working through its tenant's selectors and placement rules"
)
NO_PLACE = Wait(
    Reason.WORK_BUDGET,
    "caei judges only so many unlike device claims at once, and its tenant's earlier jobs have "
    "that tenant's part of them",
)


class Terms(NamedTuple):
    """What a wish asks of a node, and the most that it could take."""

    demand: Amounts = ()
    may_take: Amounts = ()
    features: tuple[str, ...] = ()
    bundle: str = ""
    unjudged: str = ""  # why it is known only by its classes
    wait: Wait | None = None  # it will be judged, but not yet


class _Coverage(NamedTuple):
    """How a subrequest's devices lie, over all nodes."""

    unjudged: str
    is_in_class: bool  # all are counted in the class's good
    is_any_of_class: bool  # and on each node they are all of those, or none
    fewest: int  # on a node that has some
    most: Mapping[str, int]  # by class: how many of them one pod can reach


class _Known(NamedTuple):
    """What has been worked out for one node, so that a new wish costs only its own answers."""

    inputs: object
    has: dict[str, bool]  # by feature
    slots: dict[tuple[str, int], int]  # by bundle, and the devices in use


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
        self.judge = Judge()
        self._inventory, self._nodes, self._on_change = inventory, nodes, on_change
        self._coverage: dict[Subrequest, _Coverage] = {}
        self._overlaps: set[tuple[str, str]] | None = None
        self._features: dict[str, Subrequest] = {}
        self._known: dict[str, _Known] = {}
        self._answers = 0

    def devices_changed(self) -> None:
        self._coverage, self._overlaps = {}, None
        self._known = {name: each for name, each in self._known.items() if name in self._nodes}

    def set_wishes(self, tenant_of: Mapping[Wish, str]) -> None:
        """Work out the terms of as many of these as there are places for, in order."""
        if not self.judge.take_answered().isdisjoint(map(self._question, self._features.values())):
            self._known, self._answers = {}, self._answers + 1  # for nodes that have changed
        wishes = list(islice(tenant_of, MAX_WISHES))
        found = {wish: self._terms(wish, tenant_of[wish]) for wish in wishes}
        judged = [wish for wish in wishes if not (found[wish].unjudged or found[wish].wait)]
        in_use = {each.class_name for wish in judged for each in subrequests(wish)}
        overlapping = {
            name for pair in self._overlapping() if in_use.issuperset(pair) for name in pair
        }
        bundles: dict[str, Wish] = {}
        for wish in judged:
            if found[wish].bundle or any(s.class_name in overlapping for s in subrequests(wish)):
                if len(bundles) < MAX_BUNDLES:
                    bundles[name := _name(wish)] = wish
                    found[wish] = found[wish]._replace(bundle=name)
                else:
                    found[wish] = self.by_classes(wish)._replace(wait=NO_PLACE)
        features = {_feature(s): s for w in judged if not found[w].wait for s in _selections(w)}
        self.terms, self.bundles, self._features = found, bundles, features
        self._forget_all_but({each for wish in wishes for each in _selections(wish)})

    def by_classes(self, wish: Wish, unjudged: str = "") -> Terms:
        """The terms of a wish as if it could take any device of its classes."""
        requests = [request for requests in wish for request in requests]
        if any(each.class_name not in self.good_of for each in subrequests(wish)):
            return Terms(unjudged=unjudged)
        lies = [[self._covers(_any_of(each.class_name)) for each in its] for its in requests]
        return Terms(*self._amounts(requests, lies), unjudged=unjudged)

    def in_goods(self, limit: Amounts) -> dict[str, int]:
        """A limit by goods. A class that has an extended resource can also be named as a class."""
        found: dict[str, int] = {}
        for name, most in limit:
            good = self.good_of[self.class_of[name]] if name in self.class_of else name
            found[good] = min(most, found.get(good, most))
        return found

    def classes_of(self, devices: Iterable[tuple[PoolId, str]]) -> Counter[str]:
        """How many of some devices each class has, by its good. A device may be in several."""
        found = Counter[str]()
        for device in devices if self._overlapping() else ():
            nodes = map(
                self._inventory.nodes.__getitem__, self._inventory.nodes_of.get(device[0], ())
            )
            for node in (node for node in nodes if device in node.ids):
                bit = 1 << node.ids.index(device)
                found.update(g for c, g in self.good_of.items() if self._all_of(node, c) & bit)
        return found

    @property
    def on_offer(self) -> object:
        """Changes when `added_to` would, for a reason other than a node's own devices."""
        return dict(self.bundles), dict(self._features), self._answers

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
        whole, left = self._bundles_left(name, 0), self._bundles_left(name, used)
        return lost | {bundle: max(0, whole[bundle] - left[bundle]) for bundle in self.bundles}

    def _offer(self, name: str) -> tuple[dict[str, int], frozenset[str]]:
        node, known = self._inventory.nodes.get(name, _NO_DEVICES), self._known_of(name)
        for feature in self._features.keys() - known.has.keys():
            known.has[feature] = bool(self._usable(node, self._features[feature]))
        goods = {good: self._of_class(node, c).bit_count() for c, good in self.good_of.items()}
        features = frozenset(filter(known.has.__getitem__, self._features))
        return goods | self._bundles_left(name, 0), shared(features)

    def _bundles_left(self, name: str, used: int) -> dict[str, int]:
        slots = self._known_of(name).slots
        for bundle in (each for each in self.bundles if (each, used) not in slots):
            slots[bundle, used] = self._slots(name, self.bundles[bundle], used)
        return {bundle: slots[bundle, used] for bundle in self.bundles}

    def _known_of(self, name: str) -> _Known:
        inputs, known = (
            (self._inventory.nodes.get(name), self._nodes.get(name)),
            self._known.get(name),
        )
        if (
            not known
            or known.inputs != inputs
            or len(known.has) + len(known.slots) > 2 * MAX_WISHES
        ):
            known = self._known[name] = _Known(inputs, {}, {})
        return known

    def _slots(self, name: str, wish: Wish, used: int) -> int:
        node = self._inventory.nodes.get(name, _NO_DEVICES)
        plugins = self._nodes[name].allocatable if name in self._nodes else {}
        supply = tuple(
            None if plugins.get(each.extended_resource) else self._supply(node, each)
            for each in subrequests(wish)
        )
        values = tuple(map(node.values, _attributes(wish)))
        return _pods_that_fit(wish, supply, values, node.partitions, used)

    def _supply(self, node: NodeDevices, each: Subrequest) -> tuple[int, int]:
        """The devices that a subrequest may have on a node, and how many it takes."""
        count = each.count
        if count == ALL:  # a tainted one among them spoils it
            count = (self._selected(node, each) or 0).bit_count() * node.is_complete
        return self._usable(node, each), count

    def _terms(self, wish: Wish, tenant: str) -> Terms:
        """With `bundle` set to anything if counts by class are not enough."""
        if missing := {each.class_name for each in subrequests(wish)} - self.good_of.keys():
            return Terms(unjudged=f"the DeviceClass {min(missing)} does not exist")
        if [each for each in _selections(wish) if not self._is_answered(each, tenant)]:
            before = self.terms.get(wish)  # those hold for the nodes that have not changed
            return before or self.by_classes(wish)._replace(wait=BEING_READ)
        requests = [request for requests in wish for request in requests]
        lies = [[self._covers(_selection(each)) for each in request] for request in requests]
        if unjudged := next((lie.unjudged for its in lies for lie in its if lie.unjudged), ""):
            return Terms(*self._amounts(requests, lies), unjudged=unjudged)
        is_plain = all(
            len(request) == 1
            and lie.is_any_of_class
            and request[0].count != ALL
            and not request[0].matches
            for request, (lie, *_) in zip(requests, lies, strict=True)
        )
        features = {
            _feature(_selection(request[0]))
            for request in requests
            if len(request) == 1 and request[0].extended_resource not in self.good_of.values()
        }
        return Terms(
            *self._amounts(requests, lies), tuple(sorted(features)), "" if is_plain else "?"
        )

    def _amounts(
        self, requests: list[tuple[Subrequest, ...]], lies: list[list[_Coverage]]
    ) -> tuple[Amounts, Amounts]:
        """The least and the most that some requests take, whichever subrequests serve them."""
        least, most = Counter[str](), Counter[str]()
        for request, its in zip(requests, lies, strict=True):
            lows, high = list[Counter[str]](), Counter[str]()
            for each, lie in zip(request, its, strict=True):
                good = self.good_of[each.class_name]
                lows.append(Counter({good: (each.count or lie.fewest) * lie.is_in_class}))
                high |= Counter(
                    {self.good_of[c]: min(n, each.count or n) for c, n in lie.most.items()}
                )
                high |= Counter({good: each.count})
            least += Counter({good: min(low[good] for low in lows) for good in lows[0]})
            most += high
        return tuple(least.items()), tuple(sorted(most.items()))

    def _is_answered(self, each: Subrequest, tenant: str) -> bool:
        """Whether its selectors have been judged on every node. If not, the judge is asked."""
        if each in self._coverage or not each.selectors:
            return True
        if self.judge.is_open(question := self._question(each)):
            return False
        nodes = [node for node in self._inventory.nodes.values() if question not in node.judged]
        if nodes:
            self.judge.ask(tenant, question, [(n, self._all_of(n, each.class_name)) for n in nodes])
        return not nodes

    def _covers(self, each: Subrequest) -> _Coverage:
        if each not in self._coverage:
            self._coverage[each] = self._coverage_of(each)
        return self._coverage[each]

    def _coverage_of(self, each: Subrequest) -> _Coverage:
        name, unjudged, is_in_class, is_any, counts = each.class_name, "", True, True, []
        local, common = Counter[str](), Counter[str]()
        classes = {name, *(c for pair in self._overlapping() if name in pair for c in pair)}
        for place, node in self._inventory.nodes.items():
            devices, of_class = self._usable(node, each), self._of_class(node, name)
            if self._selected(node, each) is None:
                unjudged = f"a selector for the class {name} fails, or is too slow"
                devices = self._all_of(node, name)
            if devices & node.inexclusive:
                unjudged, is_in_class = f"devices of the class {name} can be shared or moved", False
            elif devices:
                # Unless it is a bundle, which counts it exactly, a tainted device counts too.
                is_in_class &= not devices & ~of_class or bool(unjudged) or each == _any_of(name)
                is_any &= devices == of_class and not devices & node.partitioned
                counts.append(devices.bit_count())
            most = common if place == SEVERAL_NODES else local
            for other in classes if devices else ():
                most[other] = max(most[other], (devices & self._all_of(node, other)).bit_count())
        fewest = 1 if unjudged or each == _any_of(name) else min(counts, default=1)
        return _Coverage(unjudged, is_in_class, is_any, fewest, local + common)

    def _overlapping(self) -> set[tuple[str, str]]:
        """The pairs of classes that have a device in common."""
        if self._overlaps is None:
            names = sorted(self.good_of)
            rows = {
                tuple(self._all_of(node, c) for c in names)
                for node in self._inventory.nodes.values()
            }
            pairs = (pair for row in rows for pair in combinations(zip(names, row, strict=True), 2))
            self._overlaps = {(a, b) for (a, ours), (b, theirs) in pairs if ours & theirs}
        return self._overlaps

    def _question(self, each: Subrequest) -> Question:
        return self.classes.records[each.class_name].selectors, each.selectors

    def _selected(self, node: NodeDevices, each: Subrequest) -> int | None:
        """None if some could not be judged. Until the judge has answered, there are none."""
        devices, is_unsure = self._inventory.of_class(node, (question := self._question(each))[0])
        if is_unsure:
            return None
        return node.judged.get(question, 0) if each.selectors else devices

    def _usable(self, node: NodeDevices, each: Subrequest) -> int:
        return (self._selected(node, each) or 0) & ~node.untolerated(each.tolerations)

    def _all_of(self, node: NodeDevices, name: str) -> int:
        return self._inventory.of_class(node, self.classes.records[name].selectors)[0]

    def _of_class(self, node: NodeDevices, name: str) -> int:
        return self._all_of(node, name) & ~node.untolerated(())

    def _forget_all_but(self, wanted: set[Subrequest]) -> None:
        wanted = {each for each in wanted if each.class_name in self.good_of}
        wanted.update(map(_any_of, self.good_of))
        self._coverage = {each: known for each, known in self._coverage.items() if each in wanted}
        nodes = self._inventory.nodes.values()
        devices = sum(len(node.devices) for node in nodes)
        for question in self.judge.keep(set(map(self._question, wanted)), devices):
            for node in nodes:
                node.judged.pop(question, None)
        self._inventory.keep_classes(
            {each.selectors for each in self.classes.records.values()}, devices
        )

    def _classes_changed(self, *_: object) -> None:
        """Of classes with the same extended resource, the newest has it, or else the first."""
        classes = self.classes.records
        by_age = sorted(sorted(classes, reverse=True), key=lambda name: classes[name].created)
        named = {classes[name].extended_resource: name for name in by_age}
        named.pop("", None)
        self.good_of = {name: CLASS_PREFIX + name for name in classes}
        self.class_of = {good: name for name, good in self.good_of.items()} | named
        self.good_of |= {name: good for good, name in named.items()}
        self._known, self.bundles, self._features, self.terms = {}, {}, {}, {}
        self.devices_changed()
        self._on_change()


def subrequests(wish: Wish) -> Iterator[Subrequest]:
    """All of a wish's."""
    return (each for requests in wish for request in requests for each in request)


@lru_cache(maxsize=2**14)
def _pods_that_fit(
    wish: Wish,
    supply: tuple[tuple[int, int] | None, ...],
    values: tuple[tuple[int, ...], ...],
    partitions: Partitions,
    used: int,
) -> int:
    """Like nodes pose the same problem, which is solved once. A supply of None is a plug-in's."""
    values_of, supplies, problem = (
        dict(zip(_attributes(wish), values, strict=True)),
        iter(supply),
        [],
    )
    for claim, request in ((n, request) for n, requests in enumerate(wish) for request in requests):
        options = []
        for each, its in zip(request, supplies, strict=False):
            links = (
                Link((claim, m.number), m.is_distinct, values_of[m.attribute]) for m in each.matches
            )
            options += [Option(*its, tuple(links))] if its else []
        problem += [tuple(options)] if options else []
    return pods_that_fit(tuple(problem), partitions, used)


@lru_cache(maxsize=2 * MAX_BUNDLES)
def _attributes(wish: Wish) -> tuple[str, ...]:
    return tuple({match.attribute: None for each in subrequests(wish) for match in each.matches})


def _selection(each: Subrequest) -> Subrequest:
    """The part of a subrequest that says which devices will do."""
    return Subrequest(each.class_name, 1, each.selectors, each.tolerations)


def _selections(wish: Wish) -> list[Subrequest]:
    return list(map(_selection, subrequests(wish)))


def _any_of(class_name: str) -> Subrequest:
    return Subrequest(class_name, tolerations=ANY_TAINT)


def _feature(each: Subrequest) -> str:
    which = f" that suits the claim ({_digest(each)})" * bool(each.selectors or each.tolerations)
    return f"a device of the class {each.class_name}{which}"


def _name(wish: Wish) -> str:
    return f"{BUNDLE_PREFIX}{next(subrequests(wish)).class_name}-{_digest(wish)}"


@lru_cache(maxsize=2 * MAX_WISHES)
def _digest(value: Subrequest | Wish) -> str:
    return hashlib.blake2b(msgspec.json.encode(value), digest_size=6).hexdigest()
