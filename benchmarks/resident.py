"""Memory through a relist, and the cost of doing nothing, with 150,000 pods on a real API server.

It takes a quarter of an hour, most of it to create the pods and to tell each why it waits.
"""

import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from benchmarks.common import real_cluster, report
from tests.support import manifests
from tests.support.cluster import eventually
from tests.support.controller import Controller, total

IDLE_SECONDS = 60


def realistic_pod(number, node):
    """About 3 KB as the API server returns it, in one of 1,000 shapes."""
    run = f"experiment-{number // 50}"
    labels = {"app": "trainer", "job-name": run, "batch.kubernetes.io/job-name": run}
    placed = {"gates": (), "nodeName": node} if node else {}
    pod = manifests.pod(
        f"{run}-{number:x}", 9, f"{4096 + number % 1000}Mi", labels=labels, **placed
    )
    pod["metadata"]["annotations"] = {"example.com/commit": f"{number // 50:040x}"}
    pod["spec"]["volumes"] = [{"name": "scratch", "emptyDir": {}}]
    pod["spec"]["containers"][0] |= {
        "command": ["python", "train.py", f"--shard={number}", "--epochs=90"],
        "env": [{"name": f"SETTING_{n}", "value": f"value-{n}-of-{run}"} for n in range(10)],
        "volumeMounts": [{"name": "scratch", "mountPath": "/scratch"}],
    }
    return pod


def fill(cluster, nodes):
    cluster.create(*(manifests.node(f"n{n}", 96, "384Gi") for n in range(nodes)), threads=8)

    def create(number):
        node = f"n{number % nodes}" if number < 10 * nodes else None
        cluster.api.request("POST", cluster.path("Pod"), realistic_pod(number, node), timeout=120)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(create, range(30 * nodes)))


def peak_mebibytes(controller):
    status = Path(f"/proc/{controller.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) // 1024


def writes(cluster):
    page = cluster.api.request("GET", "/metrics", timeout=60).decode()
    page = "\n".join(
        line for line in page.splitlines() if line.startswith("apiserver_request_total")
    )
    return {
        kind: sum(
            total(page, "apiserver_request_total", resource=kind, verb=v) for v in ("POST", "PATCH")
        )
        for kind in ("pods", "events", "configmaps")
    }


def measure(nodes):
    with real_cluster() as (plane, cluster):
        plane.kill("kube-scheduler")  # they would only take memory
        plane.kill("kube-controller-manager")
        fill(cluster, nodes)
        began = time.monotonic()
        controller = Controller(cluster.directory, cluster.kubeconfig, lease="default/caei")
        with closing(controller):
            controller.wait_until_ready(600)
            start_up = time.monotonic() - began
            while writes(cluster)["events"] < 20 * nodes:
                time.sleep(10)
            before, cpu = writes(cluster), controller.metric("process_cpu_seconds_total")
            time.sleep(IDLE_SECONDS)
            busy = (controller.metric("process_cpu_seconds_total") - cpu) / IDLE_SECONDS
            idle_writes = {kind: int(n - before[kind]) for kind, n in writes(cluster).items()}

            lists = len(controller.logged("listed"))
            plane.kill("kube-apiserver")
            plane.start_api_server()
            eventually(
                lambda: [e for e in controller.logged("listed")[lists:] if e["count"] > nodes], 900
            )
            controller.wait_until_ready(600).settle()
            return (
                30 * nodes,
                f"{start_up:.0f}",
                peak_mebibytes(controller),
                f"{busy:.2%}",
                idle_writes,
            )


if __name__ == "__main__":
    os.environ["MALLOC_ARENA_MAX"] = "2"  # as in the image
    headers = ["Pods", "Ready after (s)", "Peak (MiB)", "Idle CPU", "Writes in an idle minute"]
    for nodes in (500, 5000):
        report("The daemon", headers, [measure(nodes)])
