"""On a real control plane, beside the last release: a burst, and the delay when idle."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import datetime

import numpy as np
from msgspec.structs import replace

from benchmarks.common import real_cluster, report
from benchmarks.release import ROOT, checked_out, running_from
from caei.cli.release.ungate import gated_pods
from caei.kube import names
from caei.kube.client.writes import Writer
from tests.support.cluster import eventually, is_gated
from tests.support.controller import Controller
from tests.support.manifests import node, pod

PODS, NODES, RUNS = 2000, 50, 9


def bare_loop(cluster):
    """The same two patches from as many threads, with no watch and no decision."""
    writer = Writer(cluster.api, writes_per_second=1e9)
    pods = list(enumerate(gated_pods(cluster.api, None)))

    def admit(each):
        target = f"n{each[0] % NODES}"
        nominated = replace(each[1], version=writer.nominate(each[1], target))
        writer.ungate(nominated, {names.NODE: target, names.COST: "0"})

    began = time.time()
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(admit, pods))
    return time.time() - began


def controller_loop(cluster):
    """From the moment that it leads, with its cache warm, to the last admission."""
    with closing(
        Controller(cluster.directory, cluster.kubeconfig, lease="default/caei")
    ) as running:
        while running.output.count('"admitted"') < PODS:
            time.sleep(2)
        lines = running.logged("leading")[0], running.logged("admitted")[-1]
    began, ended = (datetime.fromisoformat(line["timestamp"]) for line in lines)
    return (ended - began).total_seconds()


def burst(release):
    with real_cluster() as (_, cluster):
        cluster.create(*(node(f"n{n}", cpu=PODS // NODES) for n in range(NODES)))
        cluster.create(*(pod(f"p{n}") for n in range(PODS)), threads=8)
        return PODS / release(cluster)


def idle_delays():
    """From sending the pod until a watch shows it ungated."""
    with real_cluster() as (_, cluster):
        cluster.create(*(node(f"n{n}", cpu=100) for n in range(NODES)))
        with closing(Controller(cluster.directory, cluster.kubeconfig)) as controller:
            eventually(lambda: controller.metric("caei_last_round_timestamp_seconds"), 60)
            lines = filter(None, cluster.api.lines(cluster.path("Pod"), {"watch": "true"}, 60))
            for n in range(200):
                time.sleep(0.1)
                began = time.perf_counter()
                cluster.call("POST", cluster.path("Pod"), pod(f"p{n}"))
                seen = (json.loads(line)["object"] for line in lines)
                next(p for p in seen if p["metadata"]["name"] == f"p{n}" and not is_gated(p))
                yield time.perf_counter() - began


if __name__ == "__main__":
    with checked_out() as release:
        trees, delays, bursts = {"now": ROOT, "the release": release}, [], []
        for name, root in trees.items():
            with running_from(root):
                delays.append([name, *(np.percentile([*idle_delays()], [50, 99]) * 1e3).round(1)])
        report("Idle, created to ungated", ["", "Median (ms)", "p99 (ms)"], delays)
        for _ in range(RUNS):
            bursts.append([f"{(bare := burst(bare_loop)):.0f}"])
            for root in trees.values():
                with running_from(root):
                    bursts[-1].append(f"{(rate := burst(controller_loop)):.0f} ({rate / bare:.2f})")
        report("Pods a second", ["Bare loop", *trees], bursts)
