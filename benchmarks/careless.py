"""A careless tenant on a real control plane: how long a bystander waits, and what caei spends."""

import copy
import itertools
import sys
import threading
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

import numpy as np

from benchmarks.common import real_cluster, report
from tests.support import careless
from tests.support.cluster import eventually
from tests.support.controller import Controller
from tests.support.manifests import pod
from tests.support.preemption import ON

NODES, GAP_SECONDS, AFTERWARDS_SECONDS = 100, 0.1, 5


def cpu_seconds(pid):
    """Those of a process and of its children, in which selectors are evaluated. Linux only."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    lists = (each.read_text() for each in Path(f"/proc/{pid}/task").glob("*/children"))
    children = (child for text in lists for child in text.split())
    return sum(map(int, fields[11:15])) / 100 + sum(map(cpu_seconds, children))


def stand_by(cluster, stop, created):
    for n in itertools.count():
        cluster.create(pod(f"b{n}", "1m"))
        created[f"{cluster.namespace}/b{n}"] = time.time()
        if stop.wait(GAP_SECONDS):
            return


def flood(cluster, caei, namespace, items):
    """The bystander's waits while the objects are created and soon after, and caei's CPU time."""
    stop, created, before = threading.Event(), {}, cpu_seconds(caei.process.pid)
    bystander = copy.copy(cluster)
    bystander.namespace = cluster.add_namespace()
    thread = threading.Thread(target=stand_by, args=[bystander, stop, created])
    thread.start()
    try:
        for each in items:
            cluster.create(each, namespace=namespace)
        time.sleep(AFTERWARDS_SECONDS)
    finally:
        stop.set()
        thread.join()
    seconds = cpu_seconds(caei.process.pid) - before
    eventually(lambda: not bystander.gated(), 120)
    ungated = {line["pod"]: line["timestamp"] for line in caei.logged("admitted")}
    return [
        datetime.fromisoformat(ungated[k]).timestamp() - at for k, at in created.items()
    ], seconds


def measure(make, count):
    """First so many, and then nine times as many more. kube-scheduler would choke on some."""
    with real_cluster() as (plane, cluster):
        plane.kill("kube-scheduler")
        cluster.create(*careless.setting(NODES), threads=4)
        with closing(Controller(cluster.directory, cluster.kubeconfig, **ON)) as caei:
            caei.wait_until_ready()
            (few, first), (many, rest) = (
                flood(cluster, caei, cluster.namespace, (e for n in numbers for e in make(n)))
                for numbers in (range(count), range(count, 10 * count))
            )
            assert '"level": "error"' not in caei.output, caei.output[-3000:]
            memory = caei.metric("process_resident_memory_bytes") / 2**20
    waits = (f"{np.percentile(each, 99):.2f}" for each in (few, many))
    cpu = f"{first:.1f}", f"{first + rest:.1f}", f"{(first + rest) / first:.1f}"
    return make.__name__, count, *waits, len(many), f"{max(few + many):.2f}", *cpu, round(memory)


if __name__ == "__main__":
    rows = []
    for make, count in careless.KINDS.items():
        if make.__name__ in sys.argv[1:] or not sys.argv[1:]:
            rows.append(measure(make, count))
            print(*rows[-1], sep=" | ", file=sys.stderr)
    headers = ["Careless with", "N", "p99 at N", "at 10 N", "Pods timed", "Longest"]
    report("Seconds", [*headers, "CPU to N", "to 10 N", "Ratio", "MiB"], rows)
