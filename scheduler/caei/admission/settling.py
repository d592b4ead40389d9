"""Giving the admitted jobs their final nodes, and gangs the order in which to bind."""

from msgspec.structs import replace

from caei.admission.ledger import Ledger
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.placement.preferences import has_preferences, preferred


def settle(ledger: Ledger) -> None:
    """Move the admitted jobs to the nodes that they prefer, on room that is not held."""
    queue, placed = ledger.queue, ledger.assignments
    if not placed or not (has_preferences(queue) or queue.is_ordered.any()):
        return
    room, moved = ledger.room, placed
    if has_preferences(queue):
        moved = preferred(room.open_to(), placed, room.booked_nodes())
    so_far, admissions = FreeCapacity(queue, ledger.snapshot.usage, ledger.now, "used"), []
    for admission, (job, nodes) in zip(ledger.admissions, moved.items(), strict=True):
        pods = queue.pods(queue.kind_of[job])
        needs_order = len(pods) > 1 and queue.is_ordered[pods].any()
        order = tuple(so_far.binding_order(pods, nodes) or ()) if needs_order else ()
        admissions.append(replace(admission, nodes=queue.node_set.names(nodes), order=order))
        so_far.take(pods, nodes)
    ledger.assignments, ledger.admissions = moved, admissions
    room.move(so_far, moved)
