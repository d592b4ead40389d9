"""The controller's round at 5,000 nodes and 100,000 waiting pods, beside the last release's."""

import gc
import statistics
import sys
import time

from benchmarks.big_cluster import BigCluster
from benchmarks.common import report
from benchmarks.release import ROOT, checked_out, evaluate
from benchmarks.rich_cluster import WithEverything, WithUsers

CASES = {
    "1,000 shapes": (BigCluster, {}),
    "a tenth of that": (BigCluster, {"scale": 0.1}),
    "own shapes, 1,000 tenants": (BigCluster, {"shapes": 0, "tenants": 1000}),
    "and 200 selectors": (BigCluster, {"shapes": 0, "tenants": 1000, "selectors": 200}),
    "each job selects its own pods": (BigCluster, {"rules": "job"}),
    "the same, in gangs of 4": (BigCluster, {"rules": "gang"}),
    "every feature": (WithEverything, {}),
    "10,000 users": (WithUsers, {}),
    "and guarantees": (WithUsers, {"owned": True}),
    "run times": (BigCluster, {"timed": True}),
    "run times, own shapes": (BigCluster, {"shapes": 0, "tenants": 1000, "timed": True}),
    "run times, every feature": (WithEverything, {"timed": True}),
}
HEADERS = ["Pods running", "Reading the list", "First write", "Slowest next", "After 100 end"]


def after_some_end(cluster):
    cluster.submit(cluster.started)
    cluster.finish(100)
    return cluster.round()


def measure(incomes, name):
    """The figures of `HEADERS`."""
    warm = BigCluster({"incomes": "job"}, scale=0.01)  # the solvers compile once
    warm.submit(warm.waiting)
    warm.round()
    kind, case = CASES[name]
    cluster = kind({"incomes": incomes}, **case)
    cluster.submit(cluster.waiting)
    began = time.perf_counter()
    cluster.cache.view()  # as the daemon does before it stands for election
    reading = time.perf_counter() - began
    gc.freeze()
    filling, first_write = [cluster.round()], cluster.first_write
    while cluster.started > cluster.waiting // 1000:
        filling.append(cluster.round())
    cluster.started = running = len(cluster.running)
    after_some_end(cluster)  # the queue is full again, and thousands of the new pods fit in gaps
    while cluster.started > cluster.waiting // 100:
        after_some_end(cluster)
    rounds = [after_some_end(cluster) for _ in range(21)]
    assert cluster.started, "nothing started, so this measures no round"
    assert getattr(cluster, "stopped", True), "no job was preempted"
    seconds = reading, first_write, max(filling[1:]), statistics.median(rounds)
    return running, *(round(1e3 * each) for each in seconds)


if __name__ == "__main__":
    rows = []
    with checked_out() as release:
        for name in sys.argv[1:] or CASES:
            for incomes in ("job", "tenant"):
                call = f"measure({incomes!r}, {name!r})"
                ours, theirs = (evaluate(root, "round_at_scale", call) for root in (ROOT, release))
                cells = (f"{a} / {b} / {a / b:.2f}" for a, b in zip(ours, theirs, strict=True))
                rows.append([name, incomes, *cells])
                print(*rows[-1], sep=" | ", file=sys.stderr)
    report("Now / the release / the ratio; times in ms", ["Case", "Incomes", *HEADERS], rows)
