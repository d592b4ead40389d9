"""A reservation lasts until its job has started."""

import json

import pytest

from caei.kube.names import WAITING
from tests.support.cluster import eventually, name_of
from tests.support.manifests import member, node, pod
from tests.support.proxy import once


def reservation_on(cluster, name):
    annotation = cluster.pod(name)["metadata"].get("annotations", {}).get(WAITING, "{}")
    return json.loads(annotation).get("nodes")


def reserve(cluster, run, *large, **config):
    """Node `a` is kept for the large job, while small ones wait for the room that `filler` has."""
    cluster.create(node("a"), pod("filler", 3, gates=(), nodeName="a"), *large, pod("passer"))
    controller = run(reserveAfter=0, **config)
    eventually(lambda: reservation_on(cluster, name_of(large[0])) and "passer" in cluster.bound())
    cluster.finish("passer")
    cluster.create(*(pod(f"small-{n}") for n in range(4)))
    controller.settle()
    return controller


@pytest.mark.parametrize("incomes", ["job", "tenant"])
@pytest.mark.parametrize("fault", ["changed", 409])
def test_one_failed_write_forfeits_no_reservation(cluster, run, proxy, incomes, fault):
    def conflict():
        cluster.patch("large", {"metadata": {"labels": {"touched": "yes"}}})

    reserve(cluster, run, pod("large", 4), kubeconfig=proxy.kubeconfig, incomes=incomes)
    once(
        proxy,
        lambda request: request.ungates("large"),
        conflict if fault == "changed" else lambda: fault,
    )
    cluster.finish("filler")
    assert eventually(cluster.bound) == {"large"}
    cluster.finish("large")
    assert eventually(lambda: len(cluster.bound()) == 4)


@pytest.mark.parametrize("restart", [False, True])
def test_a_gang_keeps_its_reservation_when_its_first_pod_is_replaced(cluster, run, restart):
    controller = reserve(cluster, run, member("first", cpu=2), member("second", cpu=2))
    cluster.delete("first")
    cluster.told("second", "GangIncomplete")
    cluster.create(member("third", cpu=2))
    assert eventually(lambda: reservation_on(cluster, "second")) == [["a", "a"]]
    if restart:
        controller.kill()
        run()
    cluster.finish("filler")
    assert eventually(lambda: len(names := cluster.bound()) > 1 and names) == {"second", "third"}


def test_a_deleted_jobs_nodes_are_sold_at_once(cluster, run):
    reserve(cluster, run, pod("large", 4))
    cluster.delete("large")
    assert eventually(lambda: "small-0" in cluster.bound(), 10)
