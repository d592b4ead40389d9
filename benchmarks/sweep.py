"""The mean wait beside DRF's on seeded workloads. Takes the first seed, and how many."""

import sys

import numpy as np

from benchmarks.common import report
from tests.support.sweep import POLICIES, Case

JOBS = 2000

if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (1000, 60))
    waits = {case: case.mean_waits(JOBS) for case in map(Case.drawn, range(first, first + count))}
    for name in POLICIES[1:]:
        ratios = {case: its[name] / its["drf"] for case, its in waits.items()}
        figures = np.percentile([*ratios.values()], [0, 50, 90, 100]).round(2).tolist()
        within = sum(ratio <= 1.2 for ratio in ratios.values())
        headers = ["Best", "Median", "p90", "Worst", "Within 1.2"]
        report(f"{name} over DRF", headers, [[*figures, f"{within} of {count}"]])
        rows = [
            [*case, *(f"{waits[case][each]:.1f}" for each in ("drf", name)), f"{ratios[case]:.2f}"]
            for case in sorted(ratios, key=ratios.get)[:-6:-1]
        ]
        report("Its worst cases", [*Case._fields, "drf (min)", f"{name} (min)", "Ratio"], rows)
