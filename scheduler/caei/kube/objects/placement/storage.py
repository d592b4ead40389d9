"""Claims, volumes and storage classes as small records."""

from collections.abc import Iterator, Mapping
from sys import intern

from msgspec import Struct

from caei.admission.model.constraints import Requirement, Term
from caei.kube.objects.placement import storage_schema as schema
from caei.kube.objects.requests import thousandths
from caei.kube.objects.schema import InTreeSources, Quantities
from caei.kube.objects.selectors import Selector
from caei.kube.objects.sharing import shared

Terms = tuple[Term, ...]  # one must match

# The in-tree plug-ins whose volumes count against a CSI driver: field, provisioner and driver.
_MIGRATED = (
    ("aws_elastic_block_store", "kubernetes.io/aws-ebs", "ebs.csi.aws.com"),
    ("azure_disk", "kubernetes.io/azure-disk", "disk.csi.azure.com"),
    ("cinder", "kubernetes.io/cinder", "cinder.csi.openstack.org"),
    ("gce_persistent_disk", "kubernetes.io/gce-pd", "pd.csi.storage.gke.io"),
    ("portworx_volume", "kubernetes.io/portworx-volume", "pxd.portworx.com"),
)
_ZONE_LABELS = {  # each, and the one that stands in for it on a node that lacks it
    f"{prefix}/{level}": f"topology.kubernetes.io/{level}"
    for prefix in ("topology.kubernetes.io", "failure-domain.beta.kubernetes.io")
    for level in ("zone", "region")
}
_OLD_CLASS_KEY = "volume.beta.kubernetes.io/storage-class"


class Storage(Struct, frozen=True):
    """What a claim asks of a volume, or what a volume offers."""

    class_name: str
    size: int
    access_modes: frozenset[str]
    kind: tuple[str, str]  # its volume mode and attributes class

    def covers(self, wanted: "Storage") -> bool:
        return (
            (self.class_name, self.kind) == (wanted.class_name, wanted.kind)
            and self.size >= wanted.size
            and self.access_modes >= wanted.access_modes
        )


class Claim(Struct, frozen=True, gc=False):
    """A PersistentVolumeClaim."""

    wants: Storage
    selector: Selector
    volume: str
    is_bound: bool
    selected_node: str
    owner: str  # a UID
    fault: str  # why no pod can use it


class Volume(Struct, frozen=True, gc=False):
    """A PersistentVolume."""

    offers: Storage
    affinity: Terms | None
    zones: tuple[Terms, ...]  # from its labels
    driver: str
    claim: str  # as NAMESPACE/NAME
    labels: Mapping[str, str] | None  # only while any claim may take it


class StorageClass(Struct, frozen=True):
    """A StorageClass."""

    driver: str  # empty if it provisions nothing
    waits_for_pod: bool
    topologies: Terms | None


class Capacity(Struct, frozen=True):
    """A CSIStorageCapacity."""

    class_name: str
    nodes: Selector | None  # None for no node
    largest: int


def claim_record(claim: schema.PersistentVolumeClaim) -> Claim:
    meta, spec = claim.metadata, claim.spec
    fault = "has lost its volume" if claim.status.phase == "Lost" else ""
    return Claim(
        _storage(spec, meta.annotations, spec.resources.requests),
        spec.selector.requirements,
        spec.volume_name,
        bool(spec.volume_name) and "pv.kubernetes.io/bind-completed" in meta.annotations,
        intern(meta.annotations.get("volume.kubernetes.io/selected-node", "")),
        meta.owner.uid if meta.owner.controller else "",
        "is being deleted" if meta.deletion_timestamp else fault,
    )


def volume_record(volume: schema.PersistentVolume) -> Volume:
    meta, spec, affinity = volume.metadata, volume.spec, None
    terms = spec.node_affinity.required.node_selector_terms if spec.node_affinity.required else None
    # kube-scheduler reads no fields for a volume, so a term with nothing else matches any node.
    if terms is not None and all(term.match_expressions or not term.match_fields for term in terms):
        affinity = shared(tuple(Term(term.match_expressions) for term in terms))
    is_free = volume.status.phase == "Available" and not (spec.claim_ref or meta.deletion_timestamp)
    return Volume(
        _storage(spec, meta.annotations, spec.capacity),
        affinity,
        tuple(_zones(meta.labels)),
        intern(spec.csi.driver) if spec.csi else driver_of(spec),
        spec.claim_ref.key if spec.claim_ref else "",
        meta.labels if is_free else None,
    )


def class_record(kind: schema.StorageClass) -> StorageClass:
    drivers = {"kubernetes.io/no-provisioner": "", **{old: new for _, old, new in _MIGRATED}}
    topologies = tuple(
        Term(
            tuple(Requirement(each.key, "In", each.values) for each in term.match_label_expressions)
        )
        for term in kind.allowed_topologies
    )
    return StorageClass(
        drivers.get(kind.provisioner, kind.provisioner),
        kind.volume_binding_mode == "WaitForFirstConsumer",
        topologies or None,
    )


def capacity_record(capacity: schema.StorageCapacity) -> Capacity:
    size = (
        capacity.capacity if capacity.maximum_volume_size is None else capacity.maximum_volume_size
    )
    nodes = capacity.node_topology.requirements if capacity.node_topology else None
    return Capacity(capacity.storage_class_name, nodes, thousandths(size or 0))


def driver_of(sources: InTreeSources) -> str:
    """The CSI driver that serves an in-tree volume; empty if none does."""
    for source, _, driver in _MIGRATED:
        if getattr(sources, source):
            return driver
    return ""


def _storage(
    spec: schema.ClaimSpec | schema.VolumeSpec,
    annotations: Mapping[str, str],
    size: Quantities | None,
) -> Storage:
    class_name = annotations.get(_OLD_CLASS_KEY, spec.storage_class_name)
    kind = spec.volume_mode, spec.volume_attributes_class_name
    amount = thousandths((size or {}).get("storage", 0))
    return shared(Storage(class_name, amount, frozenset(spec.access_modes), kind))


def _zones(labels: Mapping[str, str]) -> Iterator[Terms]:
    """A volume's zone label rules out the nodes that have any such label and not its value."""
    unlabelled = Term(tuple(Requirement(key, "DoesNotExist") for key in _ZONE_LABELS))
    for key in sorted(labels.keys() & _ZONE_LABELS):
        if all(values := tuple(labels[key].split("__"))):
            stand_in = (
                Requirement(key, "DoesNotExist"),
                Requirement(_ZONE_LABELS[key], "In", values),
            )
            yield shared((Term((Requirement(key, "In", values),)), Term(stand_in), unlabelled))
