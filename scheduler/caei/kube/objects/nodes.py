"""Nodes as the round sees them."""

from sys import intern

from caei.admission.model.topology import Node
from caei.kube.names import MAINTENANCE
from caei.kube.objects import schema
from caei.kube.objects.keys import mistaken_key
from caei.kube.objects.requests import allocatable
from caei.kube.objects.times import maintenance_of


def node_record(node: schema.Node) -> Node:
    """A node's record, without what its CSINode adds."""
    meta = node.metadata
    ready = any(each.type == "Ready" and each.status == "True" for each in node.status.conditions)
    is_open = ready and not node.spec.unschedulable and not meta.deletion_timestamp
    closure = "cordoned" if node.spec.unschedulable else "" if ready else "not ready"
    features = frozenset(map(intern, node.status.declared_features))
    labels = {intern(key): intern(value) for key, value in meta.labels.items()}
    windows, faults = maintenance_of(meta)
    complaints = [("InvalidMaintenance", fault) for fault in faults]
    complaints += (
        [("KeyIgnored", fault)] if (fault := mistaken_key(meta, "node", MAINTENANCE)) else []
    )
    return Node(
        *(intern(meta.name), allocatable(node), labels, node.spec.taints, features),
        is_open=is_open,
        maintenance=windows,
        complaints=tuple(complaints),
        closure="" if meta.deletion_timestamp else closure,
    )
