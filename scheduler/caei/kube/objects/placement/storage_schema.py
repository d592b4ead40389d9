"""The fields of storage objects that caei reads, under the API's own names."""

from caei.kube.client.resources import Fields, Metadata, Object, Resource
from caei.kube.objects.schema import (
    Int32,
    InTreeSources,
    LabelSelector,
    NodeSelector,
    Quantities,
    Resources,
    Source,
)


class Phase(Fields, frozen=True):
    phase: str = ""


class ClaimSpec(Fields, frozen=True):
    access_modes: tuple[str, ...] = ()
    resources: Resources = Resources()
    selector: LabelSelector = LabelSelector()
    storage_class_name: str = ""
    volume_attributes_class_name: str = ""
    volume_mode: str = "Filesystem"
    volume_name: str = ""


class PersistentVolumeClaim(Object, frozen=True):
    spec: ClaimSpec = ClaimSpec()
    status: Phase = Phase()


class VolumeAffinity(Fields, frozen=True):
    required: NodeSelector | None = None


class VolumeSpec(InTreeSources, frozen=True):
    access_modes: tuple[str, ...] = ()
    capacity: Quantities | None = None
    claim_ref: Metadata | None = None
    csi: Source | None = None
    node_affinity: VolumeAffinity = VolumeAffinity()
    storage_class_name: str = ""
    volume_attributes_class_name: str = ""
    volume_mode: str = "Filesystem"


class PersistentVolume(Object, frozen=True):
    spec: VolumeSpec = VolumeSpec()
    status: Phase = Phase()


class TopologyLabel(Fields, frozen=True):
    key: str = ""
    values: tuple[str, ...] = ()


class TopologyTerm(Fields, frozen=True):
    match_label_expressions: tuple[TopologyLabel, ...] = ()


class StorageClass(Object, frozen=True):
    provisioner: str = ""
    volume_binding_mode: str = "Immediate"
    allowed_topologies: tuple[TopologyTerm, ...] = ()


class Allocatable(Fields, frozen=True):
    count: Int32 | None = None


class NodeDriver(Fields, frozen=True):
    name: str = ""
    allocatable: Allocatable = Allocatable()
    topology_keys: tuple[str, ...] | None = None


class CsiNodeSpec(Fields, frozen=True):
    drivers: tuple[NodeDriver, ...] | None = None


class CsiNode(Object, frozen=True):
    spec: CsiNodeSpec = CsiNodeSpec()


class CsiDriverSpec(Fields, frozen=True):
    storage_capacity: bool = False
    prevent_pod_scheduling_if_missing: bool = False


class CsiDriver(Object, frozen=True):
    spec: CsiDriverSpec = CsiDriverSpec()


class StorageCapacity(Object, frozen=True):
    storage_class_name: str = ""
    node_topology: LabelSelector | None = None
    capacity: str | int | None = None
    maximum_volume_size: str | int | None = None


class AttachmentSource(Fields, frozen=True):
    persistent_volume_name: str = ""


class AttachmentSpec(Fields, frozen=True):
    attacher: str = ""
    node_name: str = ""
    source: AttachmentSource = AttachmentSource()


class VolumeAttachment(Object, frozen=True):
    spec: AttachmentSpec = AttachmentSpec()


_GROUP = "storage.k8s.io"
# By kind: the resource, its fields, and what cannot be judged without it.
STORAGE_KINDS: dict[str, tuple[Resource, type[Object], str]] = {
    "PersistentVolumeClaim": (Resource("persistentvolumeclaims"), PersistentVolumeClaim, "volumes"),
    "PersistentVolume": (Resource("persistentvolumes"), PersistentVolume, "volumes"),
    "StorageClass": (Resource("storageclasses", _GROUP), StorageClass, "volumes"),
    "CSINode": (Resource("csinodes", _GROUP), CsiNode, "attach limits"),
    "CSIDriver": (
        Resource("csidrivers", _GROUP),
        CsiDriver,
        "storage capacity and missing drivers",
    ),
    "CSIStorageCapacity": (
        Resource("csistoragecapacities", _GROUP),
        StorageCapacity,
        "storage capacity",
    ),
    "VolumeAttachment": (
        Resource("volumeattachments", _GROUP),
        VolumeAttachment,
        "volumes that are still detaching",
    ),
}
