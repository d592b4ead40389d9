"""What each node has of the goods, bundles and features that are on offer."""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import NamedTuple

from msgspec.structs import replace

from caei.admission.model.topology import Node
from caei.kube.cache.devices.allocator import Link, Option, Partitions, pods_that_fit
from caei.kube.cache.devices.inventory import Inventory, NodeDevices
from caei.kube.cache.devices.matching import Matcher
from caei.kube.cache.devices.wishes import MAX_BUNDLES, MAX_WISHES, Wish, subrequests
from caei.kube.objects.devices.records import ALL, Subrequest
from caei.kube.objects.sharing import shared

_NO_DEVICES = NodeDevices([], {}, True)


class _Known(NamedTuple):
    """What has been worked out for one node, so that a new wish costs only its own answers."""

    inputs: tuple[NodeDevices, Node | None]
    has: dict[str, bool]  # by feature
    slots: dict[tuple[str, int], int]  # by bundle, and the devices in use


class Offers:
    """Counts each node's supply. `DeviceGoods` sets `good_of`, `bundles` and `features`."""

    def __init__(self, inventory: Inventory, matcher: Matcher, nodes: Mapping[str, Node]) -> None:
        self.good_of: dict[str, str] = {}  # by class
        self.bundles: dict[str, Wish] = {}
        self.features: dict[str, Subrequest] = {}
        self._inventory, self._matcher, self._nodes = inventory, matcher, nodes
        self._known: dict[str, _Known] = {}

    def forget(self, changed: Collection[NodeDevices] | None = None) -> None:
        """Work some nodes out anew, or all."""
        self._known = {
            name: known
            for name, known in self._known.items()
            if changed is not None and name in self._nodes and known.inputs[0] not in changed
        }

    def added_to(self, node: Node) -> Node:
        """A node with its devices. A device plug-in's count of an extended resource stands."""
        if node.name not in self._inventory.nodes and not self.bundles:
            return node
        (devices, _), has, _ = self._known_of(node.name)
        for feature in self.features.keys() - has.keys():
            has[feature] = bool(self._matcher.usable(devices, self.features[feature]))
        features = shared(node.features.union(filter(has.__getitem__, self.features)))
        goods = self._by_class(devices, ~0) | self._bundles_left(node.name, 0)
        own = {good: amount for good, amount in node.allocatable.items() if amount}
        return replace(node, allocatable=goods | own, features=features)

    def taken(self, name: str, used: int) -> dict[str, int]:
        """How much of each good a node loses when these of its devices are in use."""
        whole, left = self._bundles_left(name, 0), self._bundles_left(name, used)
        lost = {bundle: max(0, whole[bundle] - left[bundle]) for bundle in self.bundles}
        return self._by_class(self._inventory.nodes[name], used) | lost

    def _by_class(self, node: NodeDevices, devices: int) -> dict[str, int]:
        untainted = self._matcher.untainted
        return {
            good: (devices & untainted(node, c)).bit_count() for c, good in self.good_of.items()
        }

    def _bundles_left(self, name: str, used: int) -> dict[str, int]:
        inputs, _, slots = self._known_of(name)
        for bundle in (each for each in self.bundles if (each, used) not in slots):
            slots[bundle, used] = self._slots(*inputs, self.bundles[bundle], used)
        return {bundle: slots[bundle, used] for bundle in self.bundles}

    def _known_of(self, name: str) -> _Known:
        inputs = self._inventory.nodes.get(name, _NO_DEVICES), self._nodes.get(name)
        known = self._known.get(name)
        if (
            not known
            or known.inputs != inputs
            or len(known.has) + len(known.slots) > 4 * MAX_WISHES
        ):
            known = self._known[name] = _Known(inputs, {}, {})
        return known

    def _slots(self, devices: NodeDevices, node: Node | None, wish: Wish, used: int) -> int:
        plugins = node.allocatable if node else {}
        supply = tuple(
            None if plugins.get(each.extended_resource) else self._supply(devices, each)
            for each in subrequests(wish)
        )
        values = tuple(map(devices.values, _attributes(wish)))
        return _pods_that_fit(wish, supply, values, devices.partitions, used)

    def _supply(self, node: NodeDevices, each: Subrequest) -> tuple[int, int]:
        """The devices that a subrequest may have on a node, and how many it takes."""
        count = each.count
        if count == ALL:  # a tainted one among them spoils it
            count = (self._matcher.selected(node, each) or 0).bit_count() * node.is_complete
        return self._matcher.usable(node, each), count


@lru_cache(maxsize=2**14)
def _pods_that_fit(
    wish: Wish,
    supply: tuple[tuple[int, int] | None, ...],
    values: tuple[tuple[int, ...], ...],
    partitions: Partitions,
    used: int,
) -> int:
    """Like nodes pose the same problem, which is solved once. A supply of None is a plug-in's."""
    values_of = dict(zip(_attributes(wish), values, strict=True))
    supply_of = dict(zip(subrequests(wish), supply, strict=True))

    def option(claim: int, each: Subrequest) -> Option:
        links = (
            Link((claim, m.number), m.is_distinct, values_of[m.attribute]) for m in each.matches
        )
        return Option(*supply_of[each] or (0, 0), tuple(links))

    problem = tuple(
        tuple(option(claim, each) for each in request)
        for claim, requests in enumerate(wish)
        for request in requests
        if supply_of[request[0]]
    )
    return pods_that_fit(problem, partitions, used)


@lru_cache(maxsize=2 * MAX_BUNDLES)
def _attributes(wish: Wish) -> tuple[str, ...]:
    return tuple({match.attribute: None for each in subrequests(wish) for match in each.matches})
