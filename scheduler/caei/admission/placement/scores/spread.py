"""Topology spread with `ScheduleAnyway`."""

import numpy as np

from caei.admission.model.constraints import Constraints
from caei.admission.model.pod_rules import PodRules
from caei.admission.placement.counts import Counts
from caei.market.numeric.arrays import Floats, Indices


def evenness(
    counts: Counts, constraints: Constraints, pod_rules: PodRules, nodes: Indices
) -> Floats | float:
    """Higher with fewer matching pods in a node's domains, and 0 for a node that lacks a key."""
    if not pod_rules.preferred_spread:
        return 0.0
    topology = counts.topology
    crowding, has_keys = np.zeros(len(nodes)), np.ones(len(nodes), dtype=bool)
    for rule in pod_rules.preferred_spread:
        domain_of = topology.domains(rule.key).of[nodes]
        pods = counts.by_domain(rule.mark, rule.key, topology.suiting(rule.scope))
        # As in kube-scheduler, a pod weighs more where there are more domains to choose from.
        weight = np.log(np.count_nonzero(np.bincount(domain_of)[1:]) + 2)
        crowding += pods[domain_of] * weight + rule.max_skew - 1
        has_keys &= domain_of > 0
    if not has_keys.any():
        return 0.0
    least, most = crowding[has_keys].min(), crowding[has_keys].max()
    return np.asarray(has_keys * (1 - (crowding - least) / max(1, most)))
