"""The storage objects, and which pods a change to one of them bears on."""

from collections import Counter
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any

from caei.admission.model.pod_rules import Mark, Role
from caei.kube.cache.table import Table, discard
from caei.kube.objects.placement.storage import (
    Volume,
    capacity_record,
    claim_record,
    class_record,
    volume_record,
)
from caei.kube.objects.placement.storage_schema import AttachmentSpec, CsiDriverSpec, CsiNodeSpec
from caei.kube.objects.pods import Pod

_SPEC = attrgetter("spec")


class StorageIndex:
    """Claims, volumes, classes and CSI objects, and the pods that use each claim."""

    def __init__(
        self,
        mark_stale: Callable[[Iterable[str]], None],
        on_node_change: Callable[[], None],
        count_mark: Callable[[Mark, str, int], None],
    ) -> None:
        self._mark_stale, self._count_mark = mark_stale, count_mark
        self._on_node_change = on_node_change
        self.claims = Table(claim_record, self._claim_changed, self._all_changed)
        self.volumes = Table(volume_record, self._volume_changed, self._all_changed)
        self.classes = Table(class_record, self._all_changed, self._all_changed)
        self.capacities = Table(capacity_record, self._supply_changed, self._supply_changed)
        self.drivers = Table[CsiDriverSpec](_SPEC, self._all_changed)
        self.nodes = Table[CsiNodeSpec](_SPEC, self._node_changed, self._all_changed)
        self.attachments = Table[AttachmentSpec](_SPEC, self._attachment_changed)
        self.tables: dict[str, Table[Any]] = {  # by kind
            "PersistentVolumeClaim": self.claims,
            "PersistentVolume": self.volumes,
            "StorageClass": self.classes,
            "CSINode": self.nodes,
            "CSIDriver": self.drivers,
            "CSIStorageCapacity": self.capacities,
            "VolumeAttachment": self.attachments,
        }

        self.users: dict[str, set[str]] = {}  # by claim; those of disks in pods' specs are under ""
        self.waiting_for_supply: set[str] = set()  # the pods with claims that have no volume yet
        self.supply_memo: dict[object, Any] = {}  # for what follows from the free volumes
        self.free_volumes: dict[str, set[str]] = {}  # by class
        self.promised: dict[str, set[str]] = {}  # by claim: the volumes that name it
        self.limited_drivers: Counter[str] = Counter()  # those with a limit on some node
        self.topology_keys: dict[str, tuple[str, ...]] = {}  # by driver
        self._mounts: Counter[tuple[str, str]] = Counter()  # of bound pods, by claim and node
        self._attached: dict[str, set[tuple[str, str]]] = {}  # by volume: node and driver
        self._lingering: set[tuple[str, str, str]] = set()

    @property
    def is_known(self) -> bool:
        """Whether claims can be judged at all."""
        return self.claims.is_known and self.volumes.is_known and self.classes.is_known

    def index(self, pod: Pod, sign: int) -> None:
        """Count a pod as a user of its claims, or with a sign of -1 undo that."""
        for claim in {*claims_of(pod), *[""] * bool(pod.declared.disks)}:
            if sign > 0:
                self.users.setdefault(claim, set()).add(pod.uid)
            else:
                discard(self.users, claim, pod.uid)
                self.waiting_for_supply.discard(pod.uid)
            if len(others := self.users.get(claim, ())) == 1 + (sign > 0):  # shared, or no longer
                self._mark_stale(others)
            if pod.bound_to:
                self._mounts[claim, pod.bound_to] += sign
                if not self._mounts[claim, pod.bound_to]:
                    del self._mounts[claim, pod.bound_to]
                for volume in self.promised.get(claim, ()):
                    self._recount(volume, pod.bound_to)

    def _claim_changed(self, key: str, *_: object) -> None:
        self._mark_stale(self.users.get(key, ()))

    def _volume_changed(self, name: str, before: Volume | None, after: Volume | None) -> None:
        for volume, is_new in ((before, False), (after, True)):
            if volume and (volume.claim or volume.labels is not None):
                index, key = (
                    (self.promised, volume.claim)
                    if volume.claim
                    else (self.free_volumes, volume.offers.class_name)
                )
                index.setdefault(key, set()).add(name) if is_new else discard(index, key, name)
                self._claim_changed(key) if volume.claim else self._supply_changed()
        self._recount(name)

    def _supply_changed(self, *_: object) -> None:
        self.supply_memo.clear()
        self._mark_stale(self.waiting_for_supply)

    def _all_changed(self, *_: object) -> None:
        self.supply_memo.clear()
        for users in self.users.values():
            self._mark_stale(users)

    def _node_changed(self, _: str, before: CsiNodeSpec | None, after: CsiNodeSpec | None) -> None:
        known = set(self.limited_drivers), dict(self.topology_keys)
        for spec, sign in ((before, -1), (after, +1)):
            for driver in (spec.drivers or ()) if spec else ():
                self.limited_drivers[driver.name] += sign * (driver.allocatable.count is not None)
                if sign > 0 and driver.topology_keys:
                    self.topology_keys[driver.name] = tuple(sorted(driver.topology_keys))
        self.limited_drivers = +self.limited_drivers
        if known != (set(self.limited_drivers), self.topology_keys):
            self._all_changed()
        self._on_node_change()

    def _attachment_changed(
        self, _: str, before: AttachmentSpec | None, after: AttachmentSpec | None
    ) -> None:
        if before and (volume := before.source.persistent_volume_name) in self._attached:
            discard(self._attached, volume, (before.node_name, before.attacher))
            self._set_lingering((volume, before.node_name, before.attacher), False)
        if after and (volume := after.source.persistent_volume_name):
            self._attached.setdefault(volume, set()).add((after.node_name, after.attacher))
            self._recount(volume, after.node_name)

    def _recount(self, name: str, only: str = "") -> None:
        """A volume that is still attached after its pods have gone counts against the limit."""
        volume = self.volumes.records.get(name)
        for node, driver in self._attached.get(name, ()):
            if only in ("", node):
                lingers = volume is not None and (volume.claim, node) not in self._mounts
                self._set_lingering((name, node, driver), lingers)

    def _set_lingering(self, attachment: tuple[str, str, str], lingers: bool) -> None:
        if lingers != (attachment in self._lingering):
            self._lingering ^= {attachment}
            self._count_mark(
                Mark(Role.ATTACHED, attachment[2]), attachment[1], 1 if lingers else -1
            )


def claims_of(pod: Pod) -> dict[str, bool]:
    """A pod's claims as NAMESPACE/NAME, and whether each is ephemeral."""
    named = {f"{pod.namespace}/{name}": False for name in pod.declared.claims}
    return named | {f"{pod}-{volume}": True for volume in pod.declared.ephemeral}
