"""Guarantees as they are in force on the nodes that exist."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable

from msgspec import Struct

from caei.admission.model.jobs import Shape
from caei.admission.model.nodes import NodeSet
from caei.admission.model.scopes import Scope
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.usage import Bundle
from caei.quantity import is_device


class Guarantee(Struct, frozen=True, eq=False):
    """What a tenant can always have on some nodes."""

    tenant: str
    scope: Scope
    declared: Bundle
    named: Bundle  # the same, scaled down if the nodes cannot meet all their guarantees
    amounts: Bundle  # those, and the same part of the other goods of the nodes that have them

    @property
    def is_scaled(self) -> bool:
        return self.named != self.declared

    def applies_to(self, pods: Iterable[Shape]) -> bool:
        """Whether a job wants a named good. A guarantee of no device is not for device jobs."""
        goods = {good for pod in set(pods) for good in pod.demand}
        is_of_its_kind = has_device(self.named) or not has_device(goods)
        return is_of_its_kind and not goods.isdisjoint(self.named)

    def gives_way_to(self, other: "Guarantee", node_set: NodeSet) -> bool:
        """Whether the other guarantee may take this one's room, since this can be met elsewhere.

        It can if it covers more nodes, or if only the other needs devices.
        """
        has_more_nodes = not node_set.contains(other.scope, self.scope)
        needs_no_device = has_device(other.named) and not has_device(self.named)
        return node_set.contains(self.scope, other.scope) and (has_more_nodes or needs_no_device)

    def has_room_for(self, held: Bundle) -> bool:
        return all(held.get(good, 0) <= amount for good, amount in self.amounts.items())


def has_device(goods: Iterable[str]) -> bool:
    return any(map(is_device, goods))


def in_force(snapshot: Snapshot) -> list[Guarantee]:
    """All guarantees, those on the fewest nodes first."""
    basis = snapshot.node_set, snapshot.guarantees
    return snapshot.memory.cache.get(Guarantee, basis, lambda: _scaled(snapshot))


def _scaled(snapshot: Snapshot) -> list[Guarantee]:
    """Guarantees on the same nodes share a shortage. Those on a part of the nodes come first."""
    node_set, found = snapshot.node_set, list[Guarantee]()
    granted = list[tuple[Scope, str, Counter[str]]]()  # beyond the tenant's on a part of the nodes
    by_nodes = defaultdict[bytes, list[tuple[Scope, str]]](list)
    for scope, tenant in sorted((s, t) for t, its in snapshot.guarantees.items() for s in its):
        by_nodes[node_set.within(scope).tobytes()].append((scope, tenant))
    for claims in sorted(by_nodes.values(), key=lambda its: node_set.within(its[0][0]).sum()):
        outer, inner = claims[0][0], defaultdict[str, Counter[str]](Counter)
        for scope, tenant, more in granted:
            inner[tenant].update(more if node_set.contains(outer, scope) else {})
        # A tenant's guarantees on a part of these nodes count towards the one on all of them.
        extra = defaultdict[str, Counter[str]](Counter)
        for scope, tenant in claims:
            extra[tenant] |= Counter(snapshot.guarantees[tenant][scope]) - inner[tenant]
        wanted = sum(extra.values(), Counter[str]())
        left = Counter(node_set.total_within(outer)) - sum(inner.values(), Counter[str]())
        for tenant, its in extra.items():
            more = Counter({g: min(n, n * left[g] // wanted[g]) for g, n in its.items()})
            granted.append((outer, tenant, more))
            inner[tenant].update(more)
        for scope, tenant in claims:
            declared, given = snapshot.guarantees[tenant][scope], inner[tenant]
            named = {good: min(amount, given[good]) for good, amount in declared.items()}
            amounts = _implied(named, scope, node_set) | named
            found.append(Guarantee(tenant, scope, declared, named, amounts))
    return found


def _implied(named: Bundle, scope: Scope, node_set: NodeSet) -> dict[str, int]:
    """A quarter of the GPUs comes with a quarter of the cores and memory of the GPU nodes."""
    implied = Counter[str]()
    for good, amount in named.items():
        beside = node_set.total_within(scope, good)
        part = amount / beside.get(good, math.inf)
        implied |= Counter({other: math.ceil(part * n) for other, n in beside.items()})
    return dict(implied)
