"""`PreferNoSchedule` taints."""

import numpy as np

from caei.admission.model.constraints import Constraints
from caei.admission.model.pod_rules import PodRules
from caei.admission.placement.counts import Counts
from caei.market.numeric.arrays import Floats, Indices


def untainted(
    counts: Counts, constraints: Constraints, pod_rules: PodRules, nodes: Indices
) -> Floats | float:
    """Higher with fewer such taints that the pod does not tolerate."""
    taints = counts.topology.soft_taints(constraints.tolerations)[nodes]
    return np.asarray(1 - taints / max(1, taints.max()))
