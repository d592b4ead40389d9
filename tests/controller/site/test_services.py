"""Services, under the real Deployment and StatefulSet controllers."""

from contextlib import closing, suppress

import pytest

from caei.kube.client.api import ApiError
from caei.kube.names import HOLD, LIMIT, MANAGED, QUEUE_SERVICES
from caei.simulator.workload import GPU
from tests.support.cluster import Cluster, eventually, is_gated
from tests.support.control_plane import ControlPlane
from tests.support.manifests import job, named, node, pod, service
from tests.support.times import annotate, asking

_READY = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}


@pytest.fixture(scope="module")
def plane(tools, tmp_path_factory):
    tools("etcd")
    with ControlPlane(tmp_path_factory.mktemp("services"), services=True) as plane:
        yield plane


@pytest.fixture
def cluster(plane, tmp_path):
    with closing(Cluster(plane.kubeconfig, tmp_path)) as cluster:
        cluster.patch(cluster.namespace, {"metadata": {"labels": {MANAGED: "true"}}}, "Namespace")
        yield cluster
        for kind in ("Deployment", "StatefulSet", "ReplicaSet"):
            cluster.call("DELETE", cluster.path(kind, "", "apps/v1"))


def play_kubelet(cluster):
    """Make bound pods ready, and remove those that terminate. Returns the others that are bound."""
    live = {}
    for name, each in cluster.pods().items():
        with suppress(ApiError):
            if "deletionTimestamp" in each["metadata"]:
                cluster.delete(name)
            elif "nodeName" in each["spec"]:
                live[name] = each
                if each["status"]["phase"] != "Running":
                    cluster.patch(f"{name}/status", {"status": _READY})
    return live


def test_services_count_towards_the_share_the_limit_and_the_bill(cluster, run, capsys):
    cluster.create(*(node(f"n{n}", gpu=8) for n in range(6)))
    annotate(cluster, "Namespace", cluster.namespace, {LIMIT: f"{GPU}=4"})
    template = pod("", 0, gpu=4, gates=())
    cluster.create(
        service("Deployment", "api", template, 9), service("StatefulSet", "notebook", template)
    )
    eventually(lambda: len(cluster.bound()) == 10)
    controller = run()
    cluster.create(job("train", pod("", 0, gpu=4)))
    (waiting,) = eventually(cluster.gated)
    assert "limit of 4 GPUs" in cluster.told(waiting, "NamespaceLimit")
    (tenant,) = asking(cluster, capsys)("usage", "-o", "json")["tenants"]
    assert (tenant["holds"][GPU], tenant["share"]) == (40, 40 / 48)
    eventually(
        lambda: controller.metric("caei_namespace_resource_seconds_total", resource=GPU) > 40
    )
    cluster.patch(cluster.namespace, {"metadata": {"labels": {MANAGED: None}}}, "Namespace")
    eventually(lambda: waiting in cluster.bound())


def test_a_filler_is_evicted_for_a_job_only_when_there_is_no_other_room(cluster, run):
    low = named("scheduling.k8s.io/v1", "PriorityClass", "filler", value=-5)
    cluster.create(low, node("full", gpu=8))
    filler = pod("", 0, gpu=8, gates=(), priorityClassName="filler")
    cluster.create(service("Deployment", "filler", filler))
    (first,) = eventually(cluster.bound)
    cluster.create(
        node("free", gpu=8), pod("one", 0, gpu=8), pod("meek", 0, gpu=8, priorityClassName="filler")
    )
    run().settle()
    eventually(lambda: cluster.nodes_of() == {first: "full", "one": "free"})
    cluster.create(pod("two", 0, gpu=8))
    eventually(lambda: "two" in play_kubelet(cluster))
    assert (cluster.nodes_of(), cluster.gated()) == ({"one": "free", "two": "full"}, {"meek"})


def test_a_rolling_update_passes_the_limit_and_nothing_else_does(cluster, release):
    cluster.patch(
        cluster.namespace, {"metadata": {"labels": {QUEUE_SERVICES: "true"}}}, "Namespace"
    )
    annotate(cluster, "Namespace", cluster.namespace, {LIMIT: f"{GPU}=2"})
    cluster.create(node("a", gpu=8))
    release.install(config={"interval": 0.2})
    controller, path = release.start_controller(), cluster.path("Deployment", "api", "apps/v1")
    strategy = {"rollingUpdate": {"maxSurge": 1, "maxUnavailable": 0}}
    cluster.create(service("Deployment", "api", pod("", 0, gpu=1, gates=()), 2, strategy=strategy))
    old = eventually(lambda: len(live := play_kubelet(cluster)) == 2 and live)
    cluster.create(pod("batch", 0, gpu=1))
    cluster.told("batch", "NamespaceLimit")
    most = 0

    def is_updated():
        nonlocal most
        most = max(most, len(live := play_kubelet(cluster)))
        return len(live) == 2 and live.keys().isdisjoint(old)

    cluster.call("PATCH", path, {"spec": {"template": {"metadata": {"labels": {"v": "2"}}}}})
    eventually(is_updated, 60)
    assert most == 3
    cluster.call("PATCH", path, {"spec": {"replicas": 3}})
    eventually(lambda: len(play_kubelet(cluster)) == 2 and len(cluster.gated()) == 2)
    controller.settle()
    assert len(cluster.gated()) == 2


def test_an_ended_hold_is_left_nowhere_for_a_rollback_to_find(cluster, capsys):
    cluster.create(service("Deployment", "api", pod("", gates=())))
    ask, path = asking(cluster, capsys), cluster.path("ReplicaSet", "", "apps/v1")

    def copies():
        return [
            each
            for each in cluster.call("GET", path)["items"]
            if "hold" in str(each["metadata"]["annotations"])
        ]

    assert "deployment/api held" in ask("hold", "deploy/api")
    eventually(copies)
    assert "no longer held" in ask("unhold", "api")
    assert copies() == []


def test_a_notebook_queues_gets_a_reservation_and_can_be_held(cluster, release):
    cluster.patch(
        cluster.namespace, {"metadata": {"labels": {QUEUE_SERVICES: "true"}}}, "Namespace"
    )
    cluster.create(node("a", gpu=8))
    release.install(config={"interval": 0.2, "reserveAfter": 0})
    release.start_controller()
    cluster.create(pod("first", 0, gpu=1))
    eventually(cluster.bound)
    cluster.create(service("StatefulSet", "notebook", pod("", 0, gpu=8, gates=())))
    assert is_gated(eventually(lambda: cluster.pods().get("notebook-0")))
    cluster.create(pod("passer", 0, gpu=1))
    assert "a is being kept" in cluster.told("notebook-0", "Reserved")
    path = cluster.path("StatefulSet", "notebook", "apps/v1")
    cluster.call("PATCH", path, {"metadata": {"labels": {HOLD: "true"}}})
    assert "its StatefulSet notebook is on hold" in cluster.told("notebook-0", "Held")
    cluster.create(pod("late", 0, gpu=1))
    eventually(lambda: "late" in cluster.bound())
    cluster.call("PATCH", path, {"metadata": {"labels": {HOLD: None}}})
    cluster.finish(*cluster.bound())
    eventually(lambda: cluster.bound() == {"notebook-0"})
