"""Whether /metrics and the Lease stay on time during a long round."""

import time
from contextlib import closing
from datetime import datetime

import numpy as np

from benchmarks.common import real_cluster, report
from tests.support.controller import Controller, fetch, total
from tests.support.manifests import node, pod

NODES, PODS = 2000, 25_000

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
            url, delays, renewals, seconds = caei.wait_until_ready(120).url, [], set(), 0
            while not seconds or len(renewals) < 3:
                time.sleep(0.1)
                began = time.perf_counter()
                page = fetch(f"{url}/metrics")[1]
                delays.append(time.perf_counter() - began)
                seconds = seconds or total(page, "caei_round_duration_seconds_sum")
                if total(page, "caei_leader"):
                    renewed = cluster.call("GET", lease)["spec"]["renewTime"]
                    renewals.add(datetime.fromisoformat(renewed).timestamp())
    figures = seconds, max(delays), np.diff(sorted(renewals)).max()
    headers = ["Round (s)", "Slowest /metrics (s)", "Longest gap between renewals (s)"]
    report("During one long round", headers, [[f"{each:.2f}" for each in figures]])
