"""Filters rule out nodes because of the pods that are on them, those of this round included.

Rules that read the node alone, such as taints, are `Constraints`, and are judged once for each
set of nodes.
"""

from collections.abc import Callable
from typing import Any

from caei.admission.model.pod_rules import Alike, Attach, Avoid, Bind, Join, Rule, Spread
from caei.admission.placement.counts import Counts
from caei.admission.placement.filters.affinity import apart, together
from caei.admission.placement.filters.devices import alike
from caei.admission.placement.filters.spread import within_skew
from caei.admission.placement.filters.volumes import attachable, bindable
from caei.market.numeric.arrays import Bools

FILTERS: dict[type, Callable[[Any, Counts], Bools]] = {
    Avoid: apart,
    Join: together,
    Spread: within_skew,
    Attach: attachable,
    Bind: bindable,
    Alike: alike,
}
_MAX_ANSWERS = 8192


def allowed_by(rule: Rule, counts: Counts) -> Bools:
    """Mark the nodes, of the whole topology, that one rule allows."""
    pods, known = counts[rule.mark], counts.answers.get(rule)
    if known is None or known[0] is not pods:
        if len(counts.answers) >= _MAX_ANSWERS:
            counts.answers.clear()
        known = counts.answers[rule] = pods, FILTERS[type(rule)](rule, counts)
    return known[1]
