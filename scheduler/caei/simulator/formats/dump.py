"""A dump of a real cluster, from `kubectl get`."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from caei.admission.model.jobs import Shape
from caei.documents import parse_documents
from caei.errors import InputError
from caei.files import read_text
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.pending import BlockedJob
from caei.kube.client.resources import Object
from caei.kube.objects import schema
from caei.kube.objects.devices.schema import DEVICE_KINDS
from caei.kube.objects.operators import OWNER_KINDS
from caei.kube.objects.placement.storage_schema import STORAGE_KINDS
from caei.kube.objects.pods import Drivers
from caei.simulator.workload import Submission, Workload

_MAX_DUMP_BYTES = 2**31
_NAMESPACED = ("Pod", "Job", "PersistentVolumeClaim", "ResourceClaim")


def read_dump(path: Path, drivers: Drivers) -> tuple[Workload, Counter[Shape]]:
    """A workload in which running pods stay for ever, and every pod without a node is a job.

    With it come the shapes of the batch pods that run.
    """
    cache = ClusterCache(drivers=drivers)
    cache.is_preview = True
    kinds, keys = set(), defaultdict[str, set[str]](set)
    for number, item in enumerate(_items(path)):
        kinds.add(str(kind := item.get("kind")))
        if not re.fullmatch("[A-Z][A-Za-z0-9]*", str(kind)) or kind is None:
            raise InputError(f"{path}: items[{number}]: {kind!r} is not a kind such as Pod or Node")
        owner = OWNER_KINDS.get((str(item.get("apiVersion")), str(kind)))
        if (owner or kind in _NAMESPACED) and isinstance(meta := item.get("metadata"), dict):
            meta["namespace"] = meta.get("namespace") or "default"
        try:
            if kind == "Node":
                cache.nodes.put(msgspec.convert(item, schema.Node))
            elif kind == "Namespace":
                cache.namespaces.put(msgspec.convert(item, Object))
            elif kind == "Pod":
                cache.load_pods([_by_name(msgspec.convert(item, schema.Pod))])
            elif kind == "Job":
                cache.jobs.put(msgspec.convert(item, schema.Job))
            elif kind in STORAGE_KINDS:
                stored = _owned_by_name(msgspec.convert(item, STORAGE_KINDS[kind][1]))
                cache.storage[kind].put(stored)
                keys[kind].add(stored.metadata.key)
            elif kind in DEVICE_KINDS:
                cache.devices[kind].put(stored := msgspec.convert(item, DEVICE_KINDS[kind][1]))
                keys[kind].add(stored.metadata.key)
            elif owner:
                cache.gang_owners[owner.resource].put(msgspec.convert(item, owner.fields))
        except msgspec.ValidationError as error:
            raise InputError(f"{path}: items[{number}]: {error}") from error
    if "Node" not in kinds:
        raise InputError(f"{path}: no nodes; make it with `kubectl get nodes,pods -A -o json`")
    for kind, store in cache.storage.items() if keys["PersistentVolumeClaim"] else ():
        store.keep(keys[kind])  # from here on, a claim that the dump lacks is missing
    for kind, store in cache.devices.items() if keys["ResourceSlice"] else ():
        store.keep(keys[kind])
    cache.set_time(math.inf)  # an owner that the dump lacks will not come
    view = cache.view()
    snapshot, left_out = view.snapshot, _left_out(view.blocked)
    named = [replace(job, key=cache.pods_of(job.key)[0].uid) for job in snapshot.jobs]
    ordered = sorted(named, key=lambda job: (job.created, job.arrival, job.key))
    jobs = [replace(job, created=0, arrival=n) for n, job in enumerate(ordered)]
    submissions = [Submission(job, math.inf) for job in jobs]
    usage = replace(
        snapshot.usage, permanent=snapshot.usage.used, permanent_marks=snapshot.usage.marks
    )
    nodes, notes = list(snapshot.node_set.topology.nodes), [left_out] * bool(left_out)
    return Workload(
        nodes, submissions, usage, snapshot.weights, snapshot.limits, view.has_tenants, notes
    ), view.running


def _left_out(blocked: Sequence[BlockedJob]) -> str:
    reasons = Counter(each.wait.reason for each in blocked)
    counts = ", ".join(f"{count} {reason}" for reason, count in reasons.most_common())
    return counts and f"Jobs left out, since no round could admit them yet: {counts}."


def _items(path: Path) -> list[dict[str, Any]]:
    items = []
    for document in parse_documents(read_text(path, _MAX_DUMP_BYTES), path):
        found = document.get("items", [document]) if isinstance(document, dict) else None
        if not isinstance(found, list) or not all(isinstance(each, dict) for each in found):
            raise InputError(f"{path}: expected the output of `kubectl get nodes,pods -A -o json`")
        items += found
    return items


def _owned_by_name(item: Object) -> Object:
    """Pods go by name here, so an ephemeral volume's claim has to name its pod that way too."""
    meta = item.metadata
    owners = tuple(replace(o, uid=f"{meta.namespace}/{o.name}") for o in meta.owner_references)
    return replace(item, metadata=replace(meta, owner_references=owners))


def _by_name(pod: schema.Pod) -> schema.Pod:
    return replace(pod, metadata=replace(pod.metadata, uid=pod.metadata.key))
