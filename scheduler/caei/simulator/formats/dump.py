"""A dump of a real cluster, from `kubectl get`."""

import math
import pickle
import re
import reprlib
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import msgspec
from msgspec.structs import replace

from caei.admission.model.jobs import Shape
from caei.admission.model.levels import USUAL_LEVELS, Levels
from caei.admission.model.windows import Window
from caei.errors import InputError
from caei.files import Limit, TextFile, open_text, scratch_file
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.pending import BlockedJob
from caei.kube.client.resources import Object
from caei.kube.objects import schema
from caei.kube.objects.devices.schema import DEVICE_KINDS
from caei.kube.objects.operators import OWNER_KINDS
from caei.kube.objects.placement.storage_schema import STORAGE_KINDS
from caei.kube.objects.pods import Drivers
from caei.simulator.formats.items import read_items
from caei.simulator.workload import MAX_NODES, Submission, Workload

_MAX_DUMP_BYTES = 2**31
_COUNTS = {"Node": Limit(MAX_NODES, "nodes"), "Pod": Limit(250_000, "pods")}
_READ_BYTES = Limit(500_000_000, "bytes in the fields that caei reads")
_KEPT_VALUES = Limit(10_000_000, "values that caei has to keep")
_SCHEMAS: dict[str, Any] = {
    "Node": schema.Node,
    "Namespace": Object,
    "Pod": schema.Pod,
    "Job": schema.Job,
    **{kind: each[1] for kind, each in (STORAGE_KINDS | DEVICE_KINDS).items()},
}
_NAMESPACED = ("Pod", "Job", "PersistentVolumeClaim", "ResourceClaim")


def read_dump(
    path: Path, drivers: Drivers, levels: Levels = USUAL_LEVELS
) -> tuple[Workload, Counter[Shape]]:
    """A workload in which running pods stay for ever, and every pod without a node is a job.

    With it come the shapes of the batch pods that run.
    """
    cache = ClusterCache(drivers=drivers, levels=levels)
    cache.is_preview = True
    with open_text(path, _MAX_DUMP_BYTES) as file, scratch_file() as scratch:
        _check_and_save(file, scratch)
        _load(_saved(scratch, path), cache)
    cache.set_time(math.inf)  # an owner that the dump lacks will not come
    view = cache.view()
    snapshot, left_out = view.snapshot, _left_out(view.blocked)
    named = [replace(job, key=cache.pods_of(job.key)[0].uid) for job in snapshot.jobs]
    ordered = sorted(named, key=lambda job: (job.created, job.arrival, job.key))
    jobs = [replace(job, created=0, arrival=n, ends_by=math.inf) for n, job in enumerate(ordered)]
    submissions = [Submission(job, math.inf) for job in jobs]
    usage, now = snapshot.usage, time.time()
    usage = replace(usage, permanent=usage.used, permanent_marks=usage.marks, ending={})

    def from_now(window: Window) -> Window:  # a replay begins at 0
        return Window(window.start - now, window.end - now)

    nodes = [
        replace(node, maintenance=tuple(map(from_now, node.maintenance)))
        for node in snapshot.node_set.topology.nodes
    ]
    bookings = [replace(each, window=from_now(each.window)) for each in snapshot.bookings]
    terms = snapshot.weights, snapshot.limits, view.has_tenants, [left_out] * bool(left_out)
    rules = bookings, snapshot.scoped_limits, snapshot.guarantees, list(snapshot.paused)
    return Workload(nodes, submissions, usage, *terms, *rules), view.running


def _left_out(blocked: Sequence[BlockedJob]) -> str:
    reasons = Counter(each.wait.reason for each in blocked)
    counts = ", ".join(f"{count} {reason}" for reason, count in reasons.most_common())
    return counts and f"Jobs left out, since no round could admit them yet: {counts}."


def _check_and_save(file: TextFile, scratch: IO[bytes]) -> None:
    """Set the objects aside, so that a dump is refused before the slow work on it begins."""
    kinds, annotation_bytes = Counter[str](), 0
    for number, item in enumerate(read_items(file)):
        place, kind = f"{file.path}: items[{number}]", item.get("kind")
        if not isinstance(kind, str) or not re.fullmatch("[A-Z][A-Za-z0-9]{0,252}", kind):
            raise InputError(f"{place}: {reprlib.repr(kind)} is not a kind such as Pod or Node")
        if kind in _COUNTS:
            kinds[kind] += 1
            _COUNTS[kind].check(kinds[kind], file.path)
        version = item.get("apiVersion")
        owner = OWNER_KINDS.get((version, kind)) if isinstance(version, str) else None
        if (owner or kind in _NAMESPACED) and isinstance(meta := item.get("metadata"), dict):
            meta["namespace"] = meta.get("namespace") or "default"
        if not (fields := _SCHEMAS.get(kind) or (owner and owner.fields)):
            continue
        try:
            decoded = msgspec.convert(item, fields)
        except (msgspec.ValidationError, UnicodeError) as error:
            raise InputError(f"{place}: {error}") from error
        pickle.dump((kind, owner and owner.resource, decoded), scratch)
        annotation_bytes += sum(map(len, set(decoded.metadata.annotations.values())))
        _READ_BYTES.check(scratch.tell() - annotation_bytes, file.path)  # the cache drops those
    if not kinds["Node"]:
        raise InputError(f"{file.path}: no nodes; make it with `kubectl get nodes,pods -A -o json`")


def _saved(scratch: IO[bytes], path: Path) -> Iterator[tuple[str, Any, Any]]:
    """The objects again. The cache shares what is equal, so its size is measured, not foreseen."""
    end, measured_at, before = scratch.tell(), 0, sys.getallocatedblocks()
    scratch.seek(0)
    while (position := scratch.tell()) < end:
        if position > measured_at + 2**20:
            _KEPT_VALUES.check(sys.getallocatedblocks() - before, path)
            measured_at = position
        yield pickle.load(scratch)


def _load(objects: Iterator[tuple[str, Any, Any]], cache: ClusterCache) -> None:
    keys = defaultdict[str, set[str]](set)
    for kind, resource, item in objects:
        if kind == "Node":
            cache.nodes.put(item)
        elif kind == "Namespace":
            cache.namespaces.put(item)
        elif kind == "Pod":
            cache.load_pods([_by_name(item)])
        elif kind == "Job":
            cache.jobs.put(item)
        elif kind in STORAGE_KINDS:
            cache.storage[kind].put(_owned_by_name(item))
            keys[kind].add(item.metadata.key)
        elif kind in DEVICE_KINDS:
            cache.devices[kind].put(item)
            keys[kind].add(item.metadata.key)
        else:
            cache.gang_owners[resource].put(item)
    for kind, store in cache.storage.items() if keys["PersistentVolumeClaim"] else ():
        store.keep(keys[kind])  # from here on, a claim that the dump lacks is missing
    for kind, store in cache.devices.items() if keys["ResourceSlice"] else ():
        store.keep(keys[kind])


def _owned_by_name(item: Object) -> Object:
    """Pods go by name here, so an ephemeral volume's claim has to name its pod that way too."""
    meta = item.metadata
    owners = tuple(replace(o, uid=f"{meta.namespace}/{o.name}") for o in meta.owner_references)
    return replace(item, metadata=replace(meta, owner_references=owners))


def _by_name(pod: schema.Pod) -> schema.Pod:
    return replace(pod, metadata=replace(pod.metadata, uid=pod.metadata.key))
