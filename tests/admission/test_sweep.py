"""A small sweep beside DRF. `benchmarks/sweep.py` is the large one."""

import statistics

from tests.support.sweep import POLICIES, Case

CASES = [
    Case(1, 1, "wide", "long", 0.7),
    Case(2, 4, "wide", "heavy-tailed", 0.7),
    Case(3, 12, "mixed", "long", 0.85),
    Case(4, 12, "wide", "short", 0.8),
    Case(5, 100, "mixed", "heavy-tailed", 0.9),
]


def test_wide_jobs_do_not_bring_the_cluster_to_a_halt():
    """With so few jobs one unlucky drain doubles a mean, so single cases get a loose bound."""
    waits = [case.mean_waits(jobs=600) for case in CASES]
    for policy in POLICIES[1:]:
        ratios = [each[policy] / each["drf"] for each in waits]
        assert statistics.median(ratios) <= 1.2, waits
        assert max(ratios) <= 3, waits
