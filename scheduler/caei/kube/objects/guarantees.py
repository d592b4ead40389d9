"""A guarantee as the status and `caei usage` show it."""

from caei.admission.model.guarantees import Guarantee
from caei.admission.model.nodes import NodeSet
from caei.admission.model.scopes import WHOLE
from caei.admission.model.usage import Bundle
from caei.kube.objects.status import Guaranteed


def as_shown(guarantee: Guarantee, held: Bundle, node_set: NodeSet) -> Guaranteed:
    """A guarantee for the status. `held` is how much of it the tenant uses."""
    goods = [good for good in guarantee.amounts if good in (*guarantee.named, "cpu", "memory")]
    return Guaranteed(
        guarantee.named,
        guarantee.declared,
        {good: held.get(good, 0) for good in guarantee.named},
        {good: max(0, guarantee.amounts[good] - held.get(good, 0)) for good in goods},
        None if guarantee.scope == WHOLE else int(node_set.within(guarantee.scope).sum()),
    )
