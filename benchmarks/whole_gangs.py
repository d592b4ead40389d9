"""How long a gang with a hard spread takes to start, where kube-scheduler binds it whole."""

import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

from benchmarks.common import report
from tests.support import placement
from tests.support.cluster import Cluster, eventually
from tests.support.controller import Controller
from tests.support.gang_scheduling import GangSchedulingPlane, pod_group, spread_pods
from tests.support.operators import submit

PODS, RUNS, MOST_SECONDS = 64, 5, 5.0


def seconds_to_start(cluster, name, is_gated):
    """From the creation of the last pod: until none is gated, and until all are bound."""
    *others, last = spread_pods(name, PODS, **{} if is_gated else {"gates": ()})
    submit(cluster, pod_group(name, PODS))
    cluster.create(*others, threads=4)
    began = time.perf_counter()
    cluster.create(last)
    eventually(lambda: time.sleep(0.05) or not cluster.gated(), 600)
    ungated = time.perf_counter() - began
    eventually(lambda: len(cluster.bound()) == PODS, 600)
    bound = time.perf_counter() - began
    for each in cluster.pods():
        cluster.delete(each)
    return ungated, bound


def summary(seconds):
    return f"{statistics.median(seconds):.1f} ({min(seconds):.1f} to {max(seconds):.1f})"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as path, GangSchedulingPlane(Path(path)) as plane:
        cluster = Cluster(plane.kubeconfig, Path(path))
        cluster.create(*(placement.host(f"n{n}", f"z{n % 4}", cpu=8) for n in range(16)))
        bare = [seconds_to_start(cluster, f"bare{n}", False)[1] for n in range(RUNS)]
        with closing(Controller(Path(path), plane.kubeconfig)) as controller:
            controller.wait_until_ready()
            runs = [seconds_to_start(cluster, f"gang{n}", True) for n in range(RUNS)]
    ungated, bound = zip(*runs, strict=True)
    report(
        f"A native PodGroup of {PODS} with a hard spread: seconds, the median of {RUNS}",
        ["Ungated", "Bound", "Bound without caei"],
        [[summary(ungated), summary(bound), summary(bare)]],
    )
    assert max(ungated) <= MOST_SECONDS
