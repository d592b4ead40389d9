"""The nodes, each with what its CSINode and its devices add."""

from collections.abc import Callable, Mapping

from msgspec.structs import replace

from caei.admission.model.levels import USUAL_LEVELS, Levels, Place
from caei.admission.model.nodes import NodeSet
from caei.admission.model.topology import Node
from caei.kube.cache.placement.volumes import driver_feature
from caei.kube.cache.table import Table
from caei.kube.objects.nodes import node_record
from caei.kube.objects.placement.storage_schema import CsiNodeSpec


class Nodes:
    """Makes a new `NodeSet` only when one is asked for after a change."""

    def __init__(self, on_change: Callable[[], None], levels: Levels = USUAL_LEVELS) -> None:
        self.table = Table(node_record, self._node_changed)
        self._on_change, self._levels = on_change, levels
        self._node_set: NodeSet | None = None
        self._has_news = False

    def take_news(self) -> bool:
        """Whether a node has been added or changed since the last call."""
        has_news, self._has_news = self._has_news, False
        return has_news

    def changed(self, *_: object) -> None:
        self._node_set = None
        self._on_change()

    def place_of(self, name: str, label: str, selector: Place = ()) -> Place | None:
        """A node's domain at some level. The selector of a pod on it overrules its labels."""
        node = self.table.records.get(name)
        return self._levels.place({**(node.labels if node else {}), **dict(selector)}, label)

    def has(self, place: Place) -> bool:
        """Whether any node is in a domain."""
        wanted = dict(place).items()
        return any(wanted <= node.labels.items() for node in self.table.records.values())

    def node_set(
        self, csi_nodes: Mapping[str, CsiNodeSpec], with_devices: Callable[[Node], Node]
    ) -> NodeSet:
        if self._node_set is None:
            nodes = map(with_devices, self.table.records.values())
            complete = (_with_drivers(node, csi_nodes.get(node.name)) for node in nodes)
            self._node_set = NodeSet(complete, self._levels)
        return self._node_set

    def _node_changed(self, _name: str, _before: Node | None, after: Node | None) -> None:
        self._has_news |= after is not None
        self.changed()


def _with_drivers(node: Node, spec: CsiNodeSpec | None) -> Node:
    if not (spec and spec.drivers):
        return node
    limits = {d.name: d.allocatable.count for d in spec.drivers if d.allocatable.count is not None}
    features = node.features.union(driver_feature(each.name) for each in spec.drivers)
    return replace(node, features=features, attach_limits=limits)
