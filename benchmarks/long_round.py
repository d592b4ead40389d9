"""A burst on a real control plane: whether the writers, /metrics and the Lease keep going."""

import time
from contextlib import closing
from datetime import datetime

import numpy as np

from benchmarks.common import real_cluster, report
from tests.support.controller import Controller, fetch, total
from tests.support.manifests import node, pod

NODES, PODS, WATCHED = 2000, 25_000, 5000

if __name__ == "__main__":
    with real_cluster() as (plane, cluster):
        plane.kill("kube-scheduler")
        cluster.create(*(node(f"n{n}", 96, "384Gi", 8) for n in range(NODES)), threads=8)
        # Every pod its own shape: the slowest kind of queue to place.
        cluster.create(
            *(pod(f"p{n}", f"{2000 + n % 9000}m", f"{n + 1}Mi", n % 2) for n in range(PODS)),
            threads=8,
        )
        lease = cluster.path("Lease", "caei", "coordination.k8s.io/v1", "default")
        with closing(
            Controller(cluster.directory, cluster.kubeconfig, lease="default/caei")
        ) as caei:
            url, delays, renewals, admitted = caei.wait_until_ready(120).url, [], set(), 0
            while admitted < WATCHED:
                time.sleep(0.25)
                began = time.perf_counter()
                page = fetch(f"{url}/metrics")[1]
                delays.append(time.perf_counter() - began)
                admitted = total(page, "caei_admissions_total")
                if total(page, "caei_leader"):
                    renewed = cluster.call("GET", lease)["spec"]["renewTime"]
                    renewals.add(datetime.fromisoformat(renewed).timestamp())
        lines = caei.logged("leading")[0], *caei.logged("admitted")
    gaps = np.diff([datetime.fromisoformat(line["timestamp"]).timestamp() for line in lines])
    figures = {
        "From leading to the first pod": gaps[0],
        "Longest gap between two pods": gaps[1:].max(),
        "Slowest /metrics": max(delays),
        "Longest gap between renewals": np.diff(sorted(renewals)).max(),
    }
    report("Seconds", figures, [[f"{each:.2f}" for each in figures.values()]])
