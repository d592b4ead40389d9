"""kube-scheduler evicts for an admitted pod of high priority whose planned node is lost."""

import threading

import pytest

from caei.simulator.workload import GPU
from tests.support.cluster import eventually
from tests.support.manifests import named, node, pod
from tests.support.preemption import OUTLIVES_EVICTION, Contest, gpu_job
from tests.support.proxy import once


def beside_a_running_job(cluster, policy="PreemptLowerPriority", **spec):
    """A Job with no retries fills the node `a`, and `b` is free. Returns an urgent pod's fields."""
    contest, name = Contest(cluster, "a"), f"urgent-{cluster.namespace}"
    contest.fill(gpu_job("low", 8, **spec))
    urgent = named("scheduling.k8s.io/v1", "PriorityClass", name, value=9, preemptionPolicy=policy)
    cluster.create(urgent, node("b", gpu=8))
    return contest, {"priorityClassName": name}


def cordon(cluster):
    cluster.patch("b", {"spec": {"unschedulable": True}}, "Node")


@pytest.mark.parametrize(
    ("remedy", "outcome"),
    [({}, "failed"), (OUTLIVES_EVICTION, "queued again"), ({"policy": "Never"}, "running")],
    ids=["none", "podFailurePolicy", "preemptionPolicy"],
)
def test_a_cordon_between_the_ungating_and_the_binding(cluster, run, proxy, remedy, outcome):
    run(kubeconfig=proxy.kubeconfig)
    contest, urgent = beside_a_running_job(cluster, **remedy)
    once(proxy, lambda request: request.ungates("new"), lambda: cordon(cluster))
    contest.arrive(**urgent)
    if outcome == "running":
        eventually(lambda: "nodes are available" in str(cluster.pod("new", contest.other)))
        assert (contest.terminating(), contest.failures()) == ([], [])
    else:
        eventually(lambda: contest.has_won() and contest.evictions() == 1)
        eventually(contest.failures if outcome == "failed" else cluster.gated)
        assert bool(contest.failures()) == (outcome == "failed")


def test_a_pod_whose_node_closes_while_its_write_is_queued_stays_gated(cluster, run, proxy):
    controller = run(kubeconfig=proxy.kubeconfig, writers=1)
    contest, urgent = beside_a_running_job(cluster)
    is_writing, may_write = threading.Event(), threading.Event()

    def hold_up_the_writer():
        is_writing.set()
        may_write.wait(30)

    once(proxy, lambda request: request.ungates("first"), hold_up_the_writer)
    cluster.create(pod("first", 0), namespace=contest.other)
    assert is_writing.wait(30)
    contest.arrive(**urgent)
    eventually(lambda: controller.metric("caei_tenant_share", tenant=contest.other, resource=GPU))
    cordon(cluster)
    eventually(lambda: controller.metric("caei_tenant_share", tenant=contest.other) >= 1)
    may_write.set()
    cluster.told("new", "WaitingForRoom", contest.other)
    assert (cluster.gated(contest.other), contest.terminating()) == ({"new"}, [])
