"""Teams that own nodes, on the Venus trace: guarantees beside fixed quotas. Takes node counts."""

import dataclasses
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from benchmarks.common import report
from caei.admission.model.snapshot import Policy
from caei.simulator.formats.detect import read_workload, with_tenants_of
from caei.simulator.replay import policies, replay
from caei.simulator.workload import GPU

ROWS = {  # the policy, and whether with guarantees and preemption
    "quota": ("quota", True),
    "guarantees": ("caei-tenant", True),
    "weights alone": ("caei-tenant", False),
    "drf": ("drf", False),
}


def venus(nodes):
    directory = Path(os.environ["VENUS"])
    workload = with_tenants_of(directory / "teams.csv", read_workload(None, directory / "jobs.csv"))
    return dataclasses.replace(workload, nodes=workload.nodes[:nodes])


def measure(nodes, row):
    """The cells of its row, and each team's mean wait."""
    (policy, has_guarantees), workload = ROWS[row], venus(nodes)
    decide = policies(Policy(preemption=has_guarantees))[policy]
    terms = {} if has_guarantees else {"guarantees": {}}
    result = replay(workload, lambda s: decide(replace(s, **terms)), 30)
    figures, owed = result.summary(), result.waits(lambda job: job.key in result.within_guarantee)
    assert figures["fallbacks"] == 0
    cells = [f"{figures[key] / 60:,.1f}" for key in ("mean_wait", "p99_wait")]
    cells += [
        f"{np.mean(np.array(owed) <= 60):.2%} of {len(owed):,}",
        f"{figures['work_lost']:.2%}",
    ]
    return [row, *cells, figures["jobs"] - figures["started"]], result.tenant_mean_waits


if __name__ == "__main__":
    if not os.environ.get("VENUS"):
        print(
            "Not run: set VENUS to a directory with jobs.csv and teams.csv; see docs/benchmarks.md"
        )
        sys.exit(0)
    headers = ["", "Mean", "p99", "Within a guarantee: start in a minute", "Work lost", "Never fit"]
    with ProcessPoolExecutor() as pool:
        for nodes in map(int, sys.argv[1:] or (135, 122)):
            rows, waits = zip(*pool.map(measure, [nodes] * len(ROWS), ROWS), strict=True)
            report(f"Venus on {nodes} nodes, in minutes", headers, rows)
            owned = Counter(
                {t: sum(a[GPU] for a in its.values()) for t, its in venus(nodes).guarantees.items()}
            )
            teams = [
                [t, n // 8, *(f"{its.get(t, 0) / 60:,.1f}" for its in waits)]
                for t, n in owned.most_common()
            ]
            report("Each team's mean wait", ["Team", "Nodes owned", *ROWS], teams)
