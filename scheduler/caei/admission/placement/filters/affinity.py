"""Pod affinity, and conflicts: anti-affinity, host ports, and volumes that one pod may use."""

import numpy as np

from caei.admission.model.pod_rules import Avoid, Join
from caei.admission.placement.counts import Counts
from caei.market.numeric.arrays import Bools


def apart(rule: Avoid, counts: Counts) -> Bools:
    """Mark the nodes whose domain has no conflicting pod. One without the key has no domain."""
    is_clear: Bools = counts.by_domain(rule.mark, rule.key) == 0
    return is_clear.take(counts.topology.domains(rule.key).of)


def together(rule: Join, counts: Counts) -> Bools:
    """Mark the nodes that have a matching pod in the domain of every key."""
    pods = {key: counts.by_domain(rule.mark, key) for key in rule.keys}
    is_first = rule.has_mark and not any(each.any() for each in pods.values())
    nodes = np.ones(len(counts.topology.nodes), dtype=bool)
    for key, matching in pods.items():
        domain_of = counts.topology.domains(key).of
        nodes &= domain_of > 0 if is_first else (matching > 0).take(domain_of)
    return nodes
