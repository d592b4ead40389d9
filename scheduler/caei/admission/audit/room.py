"""Checking that admitted pods may run on their nodes, have room there, and keep to limits."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import lru_cache

from caei.admission.decision import Decision
from caei.admission.model.jobs import Shape
from caei.admission.model.nodes import NodeSet
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.topology import Node


@lru_cache(maxsize=1)
def _open_nodes(node_set: NodeSet) -> dict[str, Node]:
    return {node.name: node for node in node_set.nodes}


def unsafe(snapshot: Snapshot, decision: Decision) -> Iterator[str]:
    """The ways in which the admissions are unsafe, in words."""
    placed: defaultdict[str, list[Shape]] = defaultdict(list)
    for admission in decision.admissions:
        if len(admission.nodes) != len(admission.job.pods):
            yield f"{admission.job.key} starts in part"
        for name, shape in zip(admission.nodes, admission.job.pods, strict=False):
            placed[name].append(shape)
    yield from _over_limits(snapshot, decision) if snapshot.limits else ()
    nodes = {name: node for name in placed if (node := _open_nodes(snapshot.node_set).get(name))}
    for name, shapes in placed.items():
        if name not in nodes or not all(map(nodes[name].suits, {s.constraints for s in shapes})):
            yield f"{name} is given a pod that may not run there"
            continue
        added: defaultdict[str, int] = defaultdict(int)
        for shape in shapes:
            for good, amount in shape.demand.items():
                added[good] += amount
        used = snapshot.usage.used.get(name, {})
        for good, amount in added.items():
            if used.get(good, 0) + amount > nodes[name].allocatable.get(good, 0):
                yield f"{name} is overcommitted in {good}"


def _over_limits(snapshot: Snapshot, decision: Decision) -> Iterator[str]:
    added: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for job in (each.job for each in decision.admissions if each.job.namespace in snapshot.limits):
        added[job.namespace].update(job.demand)
    for namespace, amounts in added.items():
        held = snapshot.usage.by_namespace.get(namespace, {})
        for good, most in snapshot.limits[namespace].items():
            if amounts[good] and held.get(good, 0) + amounts[good] > most:
                yield f"{namespace} is over its limit of {good}"
