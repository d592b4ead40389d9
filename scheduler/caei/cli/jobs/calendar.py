"""List the coming maintenance and bookings, and the waiting jobs that have a start time."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from caei.cli.jobs.common import add_flags, connect, controller_state
from caei.cli.output import document, table
from caei.quantity import format_amount, format_time, in_wholes
from caei.text import counted

if TYPE_CHECKING:
    from caei.cli.jobs.reader import JobReader

_MAX_NAMED = 3


class _Entry(NamedTuple):
    start: float
    end: float | None
    kind: str
    namespace: str | None = None  # None for maintenance, or if the caller may not know it
    name: str | None = None  # of a job
    node_count: int = 0
    nodes: Sequence[str] = ()  # as far as the caller may know them
    amounts: Mapping[str, int] = {}
    state: str = ""
    message: str = ""


def configure(parser: argparse.ArgumentParser) -> None:
    add_flags(parser)


def execute(options: argparse.Namespace) -> int:
    from caei.cli.jobs.reader import JobReader

    api, namespace = connect(options)
    reader = JobReader(api, namespace, options.status_config_map)
    entries = [*_maintenance(reader), *_bookings(reader), *_jobs(reader, namespace)]
    entries.sort(key=lambda each: (each.start, each.kind, each.namespace or "", each.name or ""))
    controller = controller_state(reader)
    if options.output:
        found = {"controller": controller, "entries": list(map(_as_json, entries))}
        print(document(found, options.output))
        return 0
    if controller["warning"]:
        print(controller["warning"], file=sys.stderr)
    headers = ("START", "END", "KIND", "FOR", "ROOM", "STATE")
    empty = "No maintenance, no bookings, and no waiting job with a start time."
    print(table(headers, map(_as_row, entries)) if entries else empty)
    return 0


def _maintenance(reader: "JobReader") -> Iterator[_Entry]:
    """From the nodes. Users who may not list those see how many there are, from the status."""
    from caei.kube.client.resources import NODES
    from caei.kube.objects.times import maintenance_of

    nodes, names = reader.of_cluster(NODES), defaultdict[tuple[float, float], list[str]](list)
    for meta in (node.metadata for node in nodes):
        for window in maintenance_of(meta)[0]:
            names[window.start, window.end].append(meta.name)
    counts = {window: len(its) for window, its in names.items()}
    if not nodes and reader.status:
        counts = {(s.start, s.end): s.nodes for s in reader.status.calendar if not s.booker}
    for (start, end), count in counts.items():
        if end > reader.now:
            state, its = "planned" if start > reader.now else "begun", sorted(names[start, end])
            yield _Entry(start, end, "maintenance", node_count=count, nodes=its, state=state)


def _bookings(reader: "JobReader") -> Iterator[_Entry]:
    """The status says what became of each, and the namespaces that can be read say whose it is."""
    from caei.kube.client.resources import NAMESPACES
    from caei.kube.objects.namespaces import namespace_record
    from caei.kube.objects.status import digest_of

    listed = [namespace_record(each.metadata) for each in reader.of_cluster(NAMESPACES)]
    namespaces = {digest_of(each.uid): each for each in listed or reader.namespaces.values()}
    is_alive = reader.status and reader.status.is_alive(reader.now)
    slots = [each for each in reader.status.calendar if each.booker] if reader.status else []
    known = set()
    for slot in (each for each in slots if is_alive and each.end > reader.now):
        name = namespaces[slot.booker].name if slot.booker in namespaces else None
        state = "refused" if not slot.nodes else "late" if slot.complaint else "held"
        known.add((name, slot.start, slot.end))
        room = slot.nodes, (), slot.amounts
        yield _Entry(slot.start, slot.end, "booking", name, None, *room, state, slot.complaint)
    for booking in (each for namespace in namespaces.values() for each in namespace.bookings):
        start, end, name = booking.window.start, booking.window.end, booking.namespace
        if end > reader.now and (name, start, end) not in known:
            yield _Entry(
                start, end, "booking", name, amounts=dict(booking.amounts), state="unknown"
            )


def _jobs(reader: "JobReader", namespace: str | None) -> Iterator[_Entry]:
    from caei.cli.jobs.line import statuses

    for each in statuses(reader):
        if (start := each.starts_by) and namespace in (None, each.job.namespace):
            note, end = each.pods[0].waiting, each.job.end(start)
            nodes = sorted(set(note.nodes[0])) if note and each.is_promised else []
            yield _Entry(
                *(start, end if end < float("inf") else None, "job", each.job.namespace, each.name),
                *(len(nodes), nodes, {g: n for g, n in each.job.demand.items() if g != "pods"}),
                "reserved" if each.is_promised else "forecast",
            )


def _as_row(entry: _Entry) -> list[str]:
    room = [", ".join(format_amount(good, n) for good, n in entry.amounts.items())]
    if entry.nodes:
        more = entry.node_count - _MAX_NAMED
        room.append(", ".join(entry.nodes[:_MAX_NAMED]) + f" and {more} more" * (more > 0))
    elif entry.node_count:
        room.append(counted(entry.node_count, "node"))
    return [
        format_time(entry.start),
        format_time(entry.end) if entry.end else "-",
        entry.kind,
        "/".join(filter(None, (entry.namespace, entry.name))) or "-",
        " on ".join(filter(None, room)),
        ": ".join(filter(None, (entry.state, entry.message))),
    ]


def _as_json(entry: _Entry) -> dict[str, object]:
    return {
        "kind": entry.kind,
        "start": entry.start,
        "end": entry.end,
        "namespace": entry.namespace,
        "name": entry.name,
        "amounts": in_wholes(entry.amounts),
        "nodeCount": entry.node_count,
        "nodes": list(entry.nodes),
        "state": entry.state,
        "message": entry.message,
    }
