"""What an admin is to be told of the settings on namespaces and nodes."""

from collections.abc import Collection, Iterator, Sequence

from caei.admission.decision import Decision
from caei.admission.model.guarantees import Guarantee, in_force
from caei.admission.model.nodes import NodeSet
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.topology import Node
from caei.admission.model.windows import Booked
from caei.controller.config import Config
from caei.files import suggestion
from caei.kube.names import BOOKING, GUARANTEE, LIMIT, WEIGHT
from caei.kube.objects.namespaces import Namespace
from caei.quantity import format_time

Complaint = tuple[str, str]  # an Event's reason and message
Complaints = dict[tuple[str, str, str], Namespace | Node]  # by the object's UID and a complaint


def complaints(
    snapshot: Snapshot, namespaces: Sequence[Namespace], config: Config, decision: Decision
) -> Complaints:
    """Each setting that does nothing, or less than it says."""
    node_set, scaled = snapshot.node_set, dict[str, list[Guarantee]]()
    for each in (each for each in in_force(snapshot) if each.is_scaled):
        scaled.setdefault(each.tenant, []).append(each)
    found: Complaints = {
        (each.uid, *complaint): each
        for each in namespaces
        if each.complaints
        or each.weight
        or each.limited_goods
        or each.bookings
        or each.tenant in scaled
        for complaint in (
            *each.complaints,
            *_without_effect(each, config.incomes, node_set),
            *_not_met(each, decision.memory.bookings),
            *(
                _scaled(its, node_set.total)
                for its in scaled.get(each.tenant, ())
                if each.guarantee
            ),
        )
    }
    for node in node_set.nodes[:1]:  # a setting has no object of its own to be told on
        for label in node_set.topology.unknown_levels:
            message = f"caei's config lists {label} in topologyLevels, and no node has that label"
            found[node.name, "UnknownTopologyLevel", message] = node
    return found | {(n.name, *each): n for n in node_set.with_complaints for each in n.complaints}


def _not_met(namespace: Namespace, bookings: Sequence[Booked]) -> Iterator[Complaint]:
    for each in bookings if namespace.bookings else ():
        if each.complaint and each.booking.namespace == namespace.name:
            which = f"Its {BOOKING} from {format_time(each.booking.window.start)}"
            if each.hold:
                yield "BookingLate", f"{which} is held, but {each.complaint}"
            else:
                yield "BookingRefused", f"{which} holds nothing: {each.complaint}"


def _without_effect(namespace: Namespace, incomes: str, node_set: NodeSet) -> Iterator[Complaint]:
    if namespace.weight and incomes == "job":
        yield "WeightIgnored", f"{WEIGHT} does nothing while caei's config has `incomes: job`"
    # Either may be a slip, or be for nodes that are yet to come. So the cap stands.
    for good in sorted(namespace.limited_goods - node_set.total.keys()):
        if hint := suggestion(good, node_set.total):
            yield "InvalidLimit", f"{LIMIT} caps {good}, which no node has{hint}"
    for scope, _ in namespace.scoped_limits:
        if not node_set.within(scope).any():
            yield "InvalidLimit", f"{LIMIT} selects {scope.name}, which no ready node has"


def _scaled(guarantee: Guarantee, goods: Collection[str]) -> Complaint:
    """It says nothing of what is in force, which moves with every node that comes or goes."""
    hints = (suggestion(good, goods) for good in guarantee.declared if good not in goods)
    message = (
        f"Its {GUARANTEE} of {guarantee.scope.describe(guarantee.declared)} is scaled down: the "
        f"ready nodes have too little for all guarantees{next(filter(None, hints), '.')} "
        "`caei usage` shows what is in force"
    )
    return "GuaranteeScaled", message
