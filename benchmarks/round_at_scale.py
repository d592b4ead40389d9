"""A round at 5,000 nodes and 150,000 pods, beside the last release."""

import gc
import statistics
import sys
import time

from benchmarks.big_cluster import BigCluster
from benchmarks.common import report
from benchmarks.release import ROOT, checked_out, evaluate
from benchmarks.rich_cluster import WithEverything
from caei.admission.model.snapshot import Policy

CASES = {
    "1,000 shapes": {},
    "every pod its own shape": {"shapes": 0},
    "and 1,000 tenants, 200 selectors": {"shapes": 0, "tenants": 1000, "selectors": 200},
    "a tenth of the first": {"scale": 0.1},
}
# The release has none of these features, so they stand beside its first case.
NEW_CASES = {
    "each job selects its own pods": ({"rules": "job"}, BigCluster),
    "the same, in gangs of 4": ({"rules": "gang"}, BigCluster),
    "every feature": ({}, WithEverything),
    "a tenth of that": ({"scale": 0.1}, WithEverything),
}


def timed_round(cluster):
    began = time.perf_counter()
    decision = cluster.round()
    seconds = time.perf_counter() - began
    return cluster.bind(decision), seconds


def measure(incomes, case, kind=BigCluster):
    cluster = kind(Policy(incomes), **case)
    cluster.submit(cluster.waiting)
    gc.freeze()  # as the daemon does after its first list
    admitted, filling = timed_round(cluster)
    rounds = []
    for _ in range(9):
        cluster.submit(admitted)
        cluster.finish(100)
        admitted, seconds = timed_round(cluster)
        assert admitted, "nothing started, so this measures no round"
        rounds.append(seconds)
    gc.unfreeze()
    assert getattr(cluster, "stopped", True), "no job was preempted"
    return len(cluster.running), f"{filling:.2f}", f"{statistics.median(rounds) * 1e3:.0f}"


def apart(root, arguments):
    """In a new process, once a tiny cluster has warmed the solvers."""
    calls = f"[measure('job', dict(scale=0.01)), measure({arguments})][1]"
    print(root, arguments, figures := evaluate(root, "round_at_scale", calls), file=sys.stderr)
    return figures


def row(name, incomes, ours, theirs):
    ratios = [f"{float(a) / float(b):.2f}" for a, b in zip(ours, theirs, strict=True)]
    return name, incomes, *(" / ".join(map(str, x)) for x in zip(ours, theirs, ratios, strict=True))


if __name__ == "__main__":
    rows = []
    with checked_out() as release:
        for incomes in ("job", "tenant"):
            plain = None
            for name, case in CASES.items():
                theirs, ours = (apart(root, f"{incomes!r}, {case}") for root in (release, ROOT))
                rows.append(row(name, incomes, ours, theirs))
                plain = plain or theirs
            for name, (case, kind) in NEW_CASES.items():
                ours = apart(ROOT, f"{incomes!r}, {case}, {kind.__name__}")
                rows.append(row(name, incomes, ours, plain))
    headers = ["Case", "Incomes", "Running", "Filling (s)", "After 100 end (ms)"]
    report("One round: now / the release / the ratio", headers, rows)
