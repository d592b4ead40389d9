"""Preferred node affinity, and preferred pod affinity and anti-affinity."""

import numpy as np

from caei.admission.model.constraints import Constraints
from caei.admission.model.pod_rules import PodRules
from caei.admission.placement.counts import Counts
from caei.market.numeric.arrays import Floats, Indices


def node_affinity(
    counts: Counts, constraints: Constraints, pod_rules: PodRules, nodes: Indices
) -> Floats | float:
    """Higher with the weight of the terms that a node matches."""
    if not pod_rules.preferred_nodes:
        return 0.0
    terms = pod_rules.preferred_nodes
    total = np.sum([weight * counts.topology.matching(t)[nodes] for weight, t in terms], axis=0)
    return np.asarray(total / max(1, total.max()))


def pod_affinity(
    counts: Counts, constraints: Constraints, pod_rules: PodRules, nodes: Indices
) -> Floats | float:
    """Higher with the weight of the matching pods in a node's domains."""
    if not pod_rules.preferred_pods:
        return 0.0
    total = np.zeros(len(nodes))
    for near in pod_rules.preferred_pods:
        domain_of = counts.topology.domains(near.key).of[nodes]
        total += near.weight * counts.by_domain(near.mark, near.key)[domain_of]
    return np.asarray((total - total.min()) / max(1, np.ptp(total)))
