"""Memory through a relist, and the cost of doing nothing, with 150,000 pods on a real API server.

Each node has 8 DRA devices. A tenth of the pods have a device claim of their own, and a tenth a
volume. It takes 20 minutes, most of it to create them.
"""

import os
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from benchmarks.common import real_cluster, report
from tests.support import devices, manifests, placement
from tests.support.cluster import eventually
from tests.support.controller import Controller, total

IDLE_SECONDS, DRIVER = 60, devices.Driver("resident")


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


def node_objects(name):
    gpus = [devices.device(f"gpu-{n}", uuid=f"{name}-{n}") for n in range(8)]
    host = placement.host(name, "z", cpu=96, memory="384Gi")
    return host, placement.csi_node(name, 16), *DRIVER.slices(name, gpus)


def pod_objects(number, nodes, namespace):
    """A pod, after what it claims. Ten run on each node."""
    node = f"n{number % nodes}" if number < 10 * nodes else None
    pod, name, turn = realistic_pod(number, node), f"own-{number}", number // nodes % 10
    if turn == 0:
        pod["spec"] |= devices.using(name)
        claim = devices.claim(
            name, devices.asking(DRIVER.gpu, 1, f"{DRIVER.attribute('type')} != ''")
        )
        result = {"request": "r0", "driver": DRIVER.name, "pool": node, "device": "gpu-0"}
        yield claim | (
            {"status": {"allocation": {"devices": {"results": [result]}}}} if node else {}
        )
    elif turn == 1:
        pod["spec"]["volumes"] += placement.mounts(name)["volumes"]
        volume, claim = placement.bound_claim(namespace, name, (placement.ZONE, "z"))
        claim["metadata"]["annotations"] = {"pv.kubernetes.io/bind-completed": "yes"}
        yield from (volume, claim)
    yield pod


def fill(cluster, nodes):
    def create(items):
        for item in items:
            path = cluster.path(item["kind"], "", item["apiVersion"])
            cluster.api.request("POST", path, item, timeout=120)
            if item["kind"] == "ResourceClaim" and "status" in item:
                status = {"status": item["status"]}
                cluster.call("PATCH", f"{path}/{item['metadata']['name']}/status", status)

    create(DRIVER.classes()[:1])
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: create(node_objects(f"n{n}")), range(nodes)))
        pods = (pod_objects(n, nodes, cluster.namespace) for n in range(30 * nodes))
        list(pool.map(create, pods))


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
            eventually(
                lambda: time.sleep(1) or controller.metric("caei_round_duration_seconds_count"), 600
            )
            time.sleep(IDLE_SECONDS / 2)
            assert not controller.logged("admitted"), "the cluster was to be full"
            before, cpu = writes(cluster), controller.metric("process_cpu_seconds_total")
            time.sleep(IDLE_SECONDS)
            busy = (controller.metric("process_cpu_seconds_total") - cpu) / IDLE_SECONDS
            idle_writes = {kind: int(n - before[kind]) for kind, n in writes(cluster).items()}

            lists = len(controller.logged("listed"))
            plane.kill("kube-apiserver")
            plane.start_api_server()
            eventually(
                lambda: [e for e in controller.logged("listed")[lists:] if e["count"] > 9 * nodes],
                900,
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
    for nodes in map(int, sys.argv[1:] or (500, 5000)):
        report("The daemon", headers, [measure(nodes)])
