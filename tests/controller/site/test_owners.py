"""Guarantees and history, on a real control plane."""

import json
import re
import time

import pytest

from caei.kube.names import GUARANTEE, LIMIT
from caei.simulator.workload import GPU
from tests.support.cluster import eventually
from tests.support.manifests import node, pod
from tests.support.preemption import Contest, gpu_job
from tests.support.times import annotate, asking


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_an_owners_node_is_lent_to_a_job_and_not_to_a_bare_pod_and_comes_back(
    cluster, run, capsys, incomes
):
    contest, ask = Contest(cluster, ""), asking(cluster, capsys)
    cluster.create(node("theirs", gpu=8, labels={"pool": "vision"}))
    annotate(cluster, "Namespace", contest.other, {GUARANTEE: f"{GPU}[pool=vision]=8"})
    cluster.create(pod("bare", 0, gpu=1))
    controller = run(preemption=True, incomes=incomes)
    contest.fill(gpu_job("borrower", 6))
    assert "guaranteed to another tenant" in cluster.told("bare", "Guaranteed")
    eventually(lambda: "guaranteed to another tenant" in ask("why", "bare"))
    assert cluster.gated() == {"bare"}
    assert re.search(
        rf"{contest.other} .*uses 0 of 8 GPUs on pool=vision", ask("usage", "-n", contest.other)
    )

    began = time.monotonic()
    contest.arrive()
    eventually(contest.has_won)
    assert time.monotonic() - began < 20
    assert "had borrowed room" in cluster.told("borrower", "Preempted")
    assert controller.reaches(
        "caei_tenant_guarantee_use", 8, tenant=contest.other, nodes="pool=vision"
    )
    assert contest.failures() == []
    cluster.finish("new", namespace=contest.other)
    assert eventually(cluster.bound).pop().startswith("borrower")
    annotate(cluster, "Namespace", contest.other, {GUARANTEE: None})
    eventually(lambda: "bare" in cluster.bound())


def test_guarantees_are_scaled_while_a_node_is_lost(cluster, run, capsys):
    other, ask = (
        cluster.add_namespace(annotations={GUARANTEE: f"{GPU}=12"}),
        asking(cluster, capsys),
    )
    typo = cluster.add_namespace(annotations={GUARANTEE: "gpus=4", LIMIT: f"{GPU}[pool=none]=1"})
    annotate(cluster, "Namespace", cluster.namespace, {GUARANTEE: f"{GPU}=4"})
    cluster.create(node("a", gpu=8), node("b", gpu=8))
    controller = run()
    assert "It is ignored" in cluster.told(typo, "InvalidGuarantee", typo)
    half = cluster.add_namespace(annotations={GUARANTEE: f"{GPU}=0.5"})
    assert "only in whole units. It counts as 0" in cluster.told(half, "InvalidGuarantee", half)
    assert "no ready node" in cluster.told(typo, "InvalidLimit", typo)
    assert controller.reaches("caei_tenant_guarantee", 12, tenant=other)
    cluster.delete("b", "Node")
    assert "12 GPUs is scaled down" in cluster.told(other, "GuaranteeScaled", other)
    assert controller.reaches("caei_guarantees_scaled", 2)
    assert "uses 0 of 6 GPUs (scaled from 12)" in ask("usage", "-n", other)
    cluster.create(node("b", gpu=8))
    assert controller.reaches("caei_guarantees_scaled", 0)


def saved(cluster):
    found = cluster.call("GET", cluster.path("ConfigMap"), fieldSelector="metadata.name=state")
    return json.loads(found["items"][0]["data"]["history.json"]) if found["items"] else None


@pytest.mark.parametrize("end", ["none", "stop", "kill"])
def test_the_tenant_that_had_the_cluster_last_goes_second(cluster, run, capsys, end):
    other, config = cluster.add_namespace(), {"incomes": "tenant", "usageHalfLife": "7d"}
    cluster.create(node("a", gpu=8), pod("had", 0, gpu=8))
    controller = run(**config)
    assert eventually(lambda: controller.logged("history starts from zero"))
    eventually(lambda: saved(cluster))
    cluster.create(pod("older", 0, gpu=8))
    cluster.create(pod("younger", 0, gpu=8), namespace=other)
    if end == "none":
        eventually(lambda: "has lately used more" in asking(cluster, capsys)("why", "older"))
    else:
        getattr(controller, end)()
    cluster.finish("had")
    if end != "none":
        controller = run(**config)
    assert eventually(lambda: cluster.bound() | cluster.bound(other)) == {"younger"}
    assert end == "none" or not controller.logged("history starts from zero")


def test_a_failover_counts_no_use_twice(cluster, run):
    def used(history):
        return history["tenants"][cluster.namespace][0] * 7 * 86400 / 0.693147

    config = {"usageHalfLife": "7d", "lease": f"{cluster.namespace}/lease", "leaseDuration": 6}
    cluster.create(node("a", gpu=8), pod("all", 0, gpu=8))
    leader = run(**config)
    eventually(lambda: saved(cluster))
    run(**config)
    time.sleep(2)
    leader.stop()
    before = saved(cluster)
    after = eventually(lambda: used(now := saved(cluster)) > used(before) + 0.5 and now)
    assert after["since"] == before["since"]
    assert used(after) - used(before) <= after["time"] - before["time"] + 0.01


def test_a_history_that_cannot_be_read_starts_from_zero_and_says_so(cluster, run):
    state = {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "state"}}
    cluster.create(state | {"data": {"history.json": "[", "own": "kept"}}, node("a"), pod("p"))
    controller = run(usageHalfLife="1h")
    (said,) = eventually(lambda: controller.logged("history starts from zero"))
    assert "cannot be read" in said["cause"]
    path = cluster.path("ConfigMap", "state")
    eventually(lambda: cluster.namespace in cluster.call("GET", path)["data"]["history.json"])
    assert cluster.call("GET", path)["data"]["own"] == "kept"
