import itertools
import json
import time

import pytest

from tests.support.cluster import eventually
from tests.support.manifests import node, pod
from tests.support.proxy import once


def test_the_api_server_is_killed_and_comes_back(control_plane, cluster, run):
    cluster.create(node("a", cpu=1), pod("before"), pod("after"))
    controller = run(lease=f"{cluster.namespace}/caei", leaseDuration=3)
    eventually(lambda: cluster.bound() == {"before"})
    control_plane.kill("kube-apiserver")
    try:
        eventually(lambda: controller.get("/readyz")[0] == 503)
        eventually(lambda: not controller.metric("caei_leader"))
        assert controller.get("/healthz")[0] == 200
    finally:
        control_plane.start_api_server()
    controller.wait_until_ready().settle()
    assert cluster.gated() == {"after"}
    cluster.finish("before")
    assert eventually(lambda: cluster.bound() == {"after"}, 90)


@pytest.mark.parametrize("fault", ["cut", "gone", "mute"])
def test_a_broken_watch_loses_no_event(cluster, run, proxy, fault):
    cluster.create(node("a", cpu=1), pod("first"), pod("second"))
    controller = run(kubeconfig=proxy.kubeconfig)
    eventually(lambda: cluster.bound() == {"first"})
    count = itertools.count()

    def lose_its_end(request, line):
        is_its_end = request.path.endswith("/pods") and b'"DELETED"' in line and b'"first"' in line
        return fault if is_its_end and not next(count) else None

    proxy.stream_rule = lose_its_end
    cluster.finish("first")
    eventually(lambda: cluster.bound() == {"second"})
    assert controller.reaches("caei_watch_failures_total", 1, kind="pods")


@pytest.mark.parametrize("status", [429, 500])
def test_it_is_unready_during_a_burst_of_refusals_and_admits_after(cluster, run, proxy, status):
    cluster.create(node("a"))
    controller = run(kubeconfig=proxy.kubeconfig)
    proxy.rule, proxy.stream_rule = lambda _: status, lambda *_: "cut"
    cluster.create(pod("patient"))
    eventually(lambda: "pods" in controller.get("/readyz")[1])
    code, reason = controller.get("/readyz")
    assert code == 503
    assert reason.startswith("no current view of ")  # other kinds too, if they had an event
    proxy.rule, proxy.stream_rule = lambda _: None, lambda *_: None
    assert eventually(cluster.bound)


def test_room_stays_held_while_nobody_knows_whether_an_ungate_was_applied(cluster, run, proxy):
    cluster.create(node("a", cpu=1))
    controller = run(kubeconfig=proxy.kubeconfig)
    reads = []

    def blind(request):
        if request.method == "GET" and request.path.endswith("/first"):
            reads.append(request)
            return 500
        return "lose" if request.ungates("first") else None

    proxy.rule = blind
    proxy.stream_rule = lambda _, line: "mute" if b"nominatedNodeName" in line else None
    cluster.create(pod("first"), pod("second"))
    eventually(lambda: len(reads) > 8)
    assert cluster.gated() == {"second"}
    proxy.rule = lambda _: None
    assert eventually(lambda: controller.logged("admitted"))


def test_a_rotated_token_is_picked_up(cluster, run, tmp_path):
    everything = [{"apiGroups": [""], "resources": ["*"], "verbs": ["*"]}]
    token = tmp_path / "token"
    token.write_text(cluster.account(everything))
    kubeconfig = cluster.kubeconfig_for("")
    document = json.loads(kubeconfig.read_text())
    document["users"][0]["user"] = {"tokenFile": str(token)}
    kubeconfig.write_text(json.dumps(document))
    run(kubeconfig=kubeconfig)
    old = cluster.seen_by(token.read_text(), cluster.namespace)
    accounts = cluster.call("GET", cluster.path("ServiceAccount"))["items"]
    token.write_text(cluster.account(everything) + "\n")
    for each in accounts:
        cluster.delete(each["metadata"]["name"], "ServiceAccount")
    eventually(lambda: "401" in old.refusal(old.pods))
    cluster.create(node("a"), pod("later"))
    assert eventually(cluster.bound)


@pytest.mark.parametrize("mishap", ["deleted", "cordoned", "taken"])
def test_the_planned_node_is_lost_with_the_pod_in_flight(cluster, run, proxy, mishap):
    strike = {
        "deleted": lambda: cluster.delete("a", "Node"),
        "cordoned": lambda: cluster.patch("a", {"spec": {"unschedulable": True}}, "Node"),
        "taken": lambda: cluster.create(pod("intruder", gates=(), nodeName="a")),
    }[mishap]
    cluster.create(node("a", cpu=1), pod("flying"), pod("next"))
    once(proxy, lambda request: request.ungates(), lambda: strike() and time.sleep(0.5))
    controller = run(kubeconfig=proxy.kubeconfig)
    eventually(lambda: controller.metric("caei_pods_unschedulable") == 1)
    cluster.create(node("b", cpu=1))
    eventually(lambda: "flying" in cluster.bound())
    controller.settle()
    assert cluster.gated() == {"next"}


def test_a_pod_that_lost_its_node_gets_the_next_room_before_newcomers(cluster, run):
    cluster.create(node("a", cpu=1), pod("flying", schedulerName="slow"))
    controller = run()
    cluster.told("flying", "Admitted")
    cluster.create(pod("next"))
    cluster.delete("a", "Node")
    cluster.create(node("b", cpu=1))
    eventually(lambda: cluster.pod("flying")["metadata"]["annotations"]["caei.dev/node"] == "b")
    controller.settle()
    assert cluster.pod("flying")["status"]["nominatedNodeName"] == "b"
    assert cluster.gated() == {"next"}
