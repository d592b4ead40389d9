"""The limits on volumes: how many a node can attach, and how many are free to be claimed."""

import numpy as np

from caei.admission.model.pod_rules import Attach, Bind
from caei.admission.placement.counts import Counts
from caei.market.numeric.arrays import Bools


def attachable(rule: Attach, counts: Counts) -> Bools:
    """Mark the nodes that stay within their limit. A volume that is there already adds nothing."""
    limits = counts.topology.attach_limits(rule.driver)
    added = np.full(len(limits), rule.own + len(rule.shared))
    for volume in rule.shared:
        added[counts[volume]] -= 1  # once, however often a node is listed
    attached = np.bincount(counts[rule.mark], minlength=len(limits))
    return np.asarray((added == 0) | (attached + added <= limits))


def bindable(rule: Bind, counts: Counts) -> Bools:
    """Mark the nodes whose domain has volumes left, after the claims of pods already placed."""
    domains = counts.topology.domains(rule.key)
    left = -counts.by_domain(rule.mark, rule.key)
    for domain, volumes in rule.free:
        if domain in domains.numbers:
            left[domains.numbers[domain]] += volumes
    return (left >= rule.claims).take(domains.of)
