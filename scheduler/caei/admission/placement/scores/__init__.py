"""Scores rank the nodes that the filters leave. They never decide who is admitted."""

from collections.abc import Callable

import numpy as np

from caei.admission.model.constraints import Constraints
from caei.admission.model.pod_rules import PodRules
from caei.admission.placement.counts import Counts
from caei.admission.placement.lifetime import Lifetimes
from caei.admission.placement.scores.affinity import node_affinity, pod_affinity
from caei.admission.placement.scores.age import youth
from caei.admission.placement.scores.spread import evenness
from caei.admission.placement.scores.stranding import stranded_devices
from caei.admission.placement.scores.taints import untainted
from caei.admission.placement.scores.tightest_fit import slack
from caei.admission.placement.sizes import NodeSizes
from caei.market.numeric.arrays import Amounts, Bools, Floats, Indices

# Takes the nodes' sizes and ages, the [good, node] room on some, a pod's demand, and those nodes.
# Lower is better, and a score may not fall as a node fills.
Score = Callable[[NodeSizes, Lifetimes, Amounts, Amounts, Indices], Floats]

# Takes the counts, a pod's constraints and rules, and some nodes. From 0 to 1; higher is better.
Preference = Callable[[Counts, Constraints, PodRules, Indices], Floats | float]

# With kube-scheduler's default weights. They go before the packing scores.
PREFERENCES: tuple[tuple[int, Preference], ...] = (
    (3, untainted),
    (2, node_affinity),
    (2, pod_affinity),
    (2, evenness),
)
SCORES: tuple[Score, ...] = (stranded_devices,)  # the weightiest first
# These are taken once for each node, however many pods it gets.
TIE_BREAKERS: tuple[Score, ...] = (youth, slack)


def most_preferred(
    counts: Counts, constraints: Constraints, pod_rules: PodRules, feasible: Bools
) -> Bools:
    """Mark those of the feasible nodes that a pod's soft rules rank highest."""
    nodes = np.flatnonzero(feasible)
    if len(nodes) < 2 or not (pod_rules.has_preferences or counts.topology.has_soft_taints):
        return feasible
    total = np.zeros(len(nodes))
    for weight, score in PREFERENCES:
        total += weight * score(counts, constraints, pod_rules, nodes)
    chosen = np.zeros_like(feasible)
    chosen[nodes[total >= total.max() - 1e-9]] = True
    return chosen
