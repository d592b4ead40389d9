"""A round at 5,000 nodes and 150,000 pods."""

import gc
import statistics
import time

from benchmarks.big_cluster import BigCluster
from benchmarks.common import report
from caei.admission.model.snapshot import Policy

CASES = {
    "1,000 shapes": {},
    "every pod its own shape": {"shapes": 0},
    "1,000 tenants": {"tenants": 1000},
    "200 selectors": {"selectors": 200},
    "all three": {"shapes": 0, "tenants": 1000, "selectors": 200},
    "a tenth of the first": {"scale": 0.1},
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
    return len(cluster.running), f"{filling:.2f}", f"{statistics.median(rounds) * 1e3:.0f}"


if __name__ == "__main__":
    measure("job", {"scale": 0.01})  # warms the solvers
    rows = [(name, k, *measure(k, case)) for name, case in CASES.items() for k in ("job", "tenant")]
    report("One round", ["Case", "Incomes", "Running", "Filling (s)", "After 100 end (ms)"], rows)
