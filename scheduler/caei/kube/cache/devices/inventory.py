"""The devices of each node, from the slices of each pool's newest generation."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import islice
from operator import attrgetter

from msgspec.structs import replace

from caei.admission.model.constraints import Toleration
from caei.admission.queue.catalog import Numbering
from caei.kube.cache.devices.allocator import Partitions, positions
from caei.kube.cache.table import Table, discard
from caei.kube.objects.devices.records import Device, PoolId, Slice, slice_record
from caei.kube.objects.devices.schema import TaintRuleSpec
from caei.kube.objects.devices.selectors import Selectors
from caei.kube.objects.sharing import shared

# Commands build this cache too, and structlog would write into their standard output.
log = logging.getLogger(__name__)

MAX_NODE_DEVICES = 2048
SEVERAL_NODES = ""  # stands for the node of devices that belong to none


class NodeDevices:
    """One node's devices, in the order in which kube-scheduler tries them. It never changes."""

    def __init__(
        self,
        devices: Sequence[tuple[PoolId, Device]],
        counters: Mapping[tuple[PoolId, tuple[str, str]], int],
        is_complete: bool,
    ) -> None:
        self.devices, self.is_complete = [device for _, device in devices], is_complete
        self.ids = [(pool, device.name) for pool, device in devices]
        self.inexclusive = self._those(lambda each: not (each.is_exclusive and each.node))
        self.partitioned = self._those(lambda each: bool(each.counters))
        self.partitions = Partitions()
        if self.partitioned:
            names: Numbering[tuple[PoolId, tuple[str, str]]] = Numbering()
            takes = tuple(tuple((names.of((p, c)), n) for c, n in d.counters) for p, d in devices)
            self.partitions = shared(
                Partitions(tuple(counters.get(c, 0) for c in names.values), takes)
            )
        self.of_class: dict[tuple[str, ...], tuple[int, bool]] = {}  # by the class's selectors
        self._tainted = self._those(lambda each: bool(each.taints))
        self._values: dict[str, tuple[int, ...]] = {}

    def untolerated(self, tolerations: tuple[Toleration, ...]) -> int:
        return sum(
            1 << n
            for n in positions(self._tainted)
            if any(
                taint.effect in ("NoSchedule", "NoExecute")
                and not any(each.tolerates(taint) for each in tolerations)
                for taint in self.devices[n].taints
            )
        )

    def values(self, attribute: str) -> tuple[int, ...]:
        """[device]: a number for its value of an attribute; 0 if it has none."""
        if attribute not in self._values:
            numbers: dict[str, int] = {"None": 0}
            found = (repr(dict(d.properties.attributes).get(attribute)) for d in self.devices)
            self._values[attribute] = shared(
                tuple(numbers.setdefault(v, len(numbers)) for v in found)
            )
        return self._values[attribute]

    def _those(self, test: Callable[[Device], bool]) -> int:
        return sum(1 << n for n, device in enumerate(self.devices) if test(device))


class Inventory:
    """The slices and taint rules. `refresh` builds anew the nodes that a change bears on."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self.slices = Table(slice_record, self._slice_changed, on_change)
        self.taint_rules = Table[TaintRuleSpec](attrgetter("spec"), self._rule_changed)
        self.nodes: dict[str, NodeDevices] = {}
        self.nodes_of: dict[PoolId, set[str]] = {}
        self._on_change = on_change
        self._slices_of: dict[PoolId, set[str]] = {}
        self._pools_on: dict[str, set[PoolId]] = {}
        self._changed: set[PoolId] = set()
        self._selectors: dict[tuple[str, ...], Selectors] = {}  # of classes

    def refresh(self) -> set[str]:
        """Returns the nodes that have changed."""
        changed: set[str] = set()
        while self._changed:
            for node in self.nodes_of.pop(pool := self._changed.pop(), ()):
                discard(self._pools_on, node, pool)
                changed.add(node)
            for node in {device.node for each in self._newest(pool) for device in each.devices}:
                self.nodes_of.setdefault(pool, set()).add(node)
                self._pools_on.setdefault(node, set()).add(pool)
                changed.add(node)
        for node in changed:
            self.nodes.pop(node, None)
            if node in self._pools_on:
                self.nodes[node] = self._build(node)
        return changed

    def of_class(self, node: NodeDevices, expressions: tuple[str, ...]) -> tuple[int, bool]:
        """The devices that match a class's selectors, and whether some could not be judged.

        Only admins write those, so they are evaluated here and now.
        """
        if expressions not in node.of_class:
            if expressions not in self._selectors:
                self._selectors[expressions] = Selectors(expressions)
            answers = [self._selectors[expressions].match(each.properties) for each in node.devices]
            matching = sum(1 << n for n, answer in enumerate(answers) if answer)
            node.of_class[expressions] = matching, None in answers
        return node.of_class[expressions]

    def keep_classes(self, in_use: Collection[tuple[str, ...]], devices: int) -> None:
        """Drop the answers for other classes, and those for devices that are long gone."""
        self._selectors = {
            expressions: each
            for expressions, each in self._selectors.items()
            if expressions in in_use and not each.has_outgrown(devices)
        }

    def _newest(self, pool: PoolId) -> list[Slice]:
        slices = [self.slices.records[name] for name in sorted(self._slices_of.get(pool, ()))]
        generation = max((each.generation for each in slices), default=0)
        return [each for each in slices if each.generation == generation]

    def _build(self, node: str) -> NodeDevices:
        counters: dict[tuple[PoolId, tuple[str, str]], int] = {}
        devices, is_complete = list[tuple[PoolId, Device]](), True
        for pool in sorted(self._pools_on[node]):
            if len(slices := self._newest(pool)) != slices[0].slices:
                is_complete = False  # kube-scheduler allocates nothing from it meanwhile
                continue
            counters |= {(pool, name): amount for each in slices for name, amount in each.counters}
            own = (device for each in slices for device in each.devices if device.node == node)
            most = None if node == SEVERAL_NODES else MAX_NODE_DEVICES - len(devices)
            devices += [(pool, self._patched(pool, device)) for device in islice(own, most)]
            if left := sum(1 for _ in own):
                text = "node %r has more than %d devices: %d of the driver %r are not counted"
                log.warning(text, node, MAX_NODE_DEVICES, left, pool[0])
        return NodeDevices(devices, counters, is_complete)

    def _patched(self, pool: PoolId, device: Device) -> Device:
        if device.counters and len(self.nodes_of[pool]) > 1:  # other nodes may draw on them too
            device = replace(device, is_exclusive=False)
        for rule in self.taint_rules.records.values():
            if (it := rule.device_selector) and all(
                wanted in ("", name)
                for wanted, name in zip(
                    (it.driver, it.pool, it.device), (*pool, device.name), strict=True
                )
            ):
                device = replace(device, taints=(*device.taints, rule.taint))
        return device

    def _slice_changed(self, name: str, before: Slice | None, after: Slice | None) -> None:
        if before:
            discard(self._slices_of, before.pool, name)
        if after:
            self._slices_of.setdefault(after.pool, set()).add(name)
        self._changed.update(each.pool for each in (before, after) if each)
        self._on_change()

    def _rule_changed(self, _: str, *rules: TaintRuleSpec | None) -> None:
        for it in filter(None, (rule.device_selector for rule in rules if rule)):
            self._changed.update(pool for pool in self._slices_of if it.pool in ("", pool[1]))
        self._on_change()
