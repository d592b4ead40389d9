"""Keeping unlike device claims from being allocated on one node at the same time."""

import numpy as np

from caei.admission.model.pod_rules import Alike
from caei.admission.placement.counts import Counts
from caei.market.numeric.arrays import Bools


def alike(rule: Alike, counts: Counts) -> Bools:
    """Mark the nodes on which every pod with the mark is of this pod's sort."""
    size = len(counts.topology.nodes)
    everyone, own = (np.bincount(counts[mark], minlength=size) for mark in (rule.mark, rule.own))
    return np.asarray(everyone == own)
