"""Topology spread with `DoNotSchedule`."""

from caei.admission.model.pod_rules import Spread
from caei.admission.placement.counts import Counts
from caei.market.numeric.arrays import Bools


def within_skew(rule: Spread, counts: Counts) -> Bools:
    """Mark the nodes whose domain would stay within `maxSkew` of the emptiest."""
    topology = counts.topology
    pods = counts.by_domain(rule.mark, rule.key, topology.suiting(rule.scope))
    present = topology.domains_in(rule.scope, rule.key)
    fewest = pods[present].min() if len(present) >= max(1, rule.min_domains) else 0
    is_allowed: Bools = pods + rule.has_mark - fewest <= rule.max_skew
    is_allowed[0] = False
    return is_allowed.take(topology.domains(rule.key).of)
