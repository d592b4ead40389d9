"""Nodes as the round sees them."""

from sys import intern

from caei.admission.model.nodes import Node
from caei.kube.objects import schema
from caei.kube.objects.requests import allocatable


def node_record(node: schema.Node) -> Node | None:
    """A node's record; None if it takes no pods."""
    meta = node.metadata
    ready = any(each.type == "Ready" and each.status == "True" for each in node.status.conditions)
    if not ready or node.spec.unschedulable or meta.deletion_timestamp:
        return None
    labels = {intern(key): intern(value) for key, value in meta.labels.items()}
    return Node(intern(meta.name), allocatable(node), labels, node.spec.taints)
