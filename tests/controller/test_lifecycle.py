import subprocess

from caei.kube.client import api
from caei.kube.client.access import connection
from tests.support.cluster import eventually
from tests.support.controller import CAEI
from tests.support.manifests import node, pod


def test_a_restart_counts_pods_that_are_admitted_but_not_yet_bound(cluster, run):
    slow = {"schedulerName": "slow"}
    cluster.create(node("a", cpu=2), *(pod(f"p{n}", **slow) for n in range(4)))
    first = run()
    eventually(lambda: cluster.gated() == {"p2", "p3"})
    first.kill()
    second = run()
    second.settle()
    assert cluster.gated() == {"p2", "p3"}
    assert not second.logged("admitted")
    cluster.delete("p0")
    assert eventually(lambda: cluster.gated() == {"p3"})


def test_a_nomination_left_by_a_crash_is_withdrawn(cluster, run):
    cluster.create(node("a"), pod("large", cpu=100))
    cluster.patch("large/status", {"status": {"nominatedNodeName": "a"}})
    run()
    assert eventually(lambda: "nominatedNodeName" not in cluster.pod("large")["status"])


def test_sigterm_ends_it_cleanly(run):
    controller = run()
    assert controller.get("/healthz") == (200, "ok\n")
    assert controller.get("/other")[0] == 404
    assert controller.stop() == 0
    assert controller.logged("stopped")


def test_missing_rights_are_listed_in_one_line(cluster):
    rules = [{"apiGroups": [""], "resources": ["pods"], "verbs": ["get", "list", "watch"]}]
    kubeconfig = cluster.kubeconfig_for(cluster.account(rules))
    command = [*CAEI, "run", f"--kubeconfig={kubeconfig}"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1
    assert "list nodes" in line
    assert "patch pods/status" in line


def test_a_pods_service_account_is_used_and_its_token_reread(
    control_plane, cluster, tmp_path, monkeypatch
):
    (tmp_path / "token").write_text("expired")
    (tmp_path / "ca.crt").write_bytes(control_plane.ca.read_bytes())
    (tmp_path / "namespace").write_text("home")
    monkeypatch.setattr(connection, "_SERVICE_ACCOUNT", tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("KUBECONFIG", raising=False)
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", str(control_plane.port))
    client = api.Api()
    rules = [{"apiGroups": [""], "resources": ["nodes"], "verbs": ["list"]}]
    (tmp_path / "token").write_text(cluster.account(rules))
    eventually(lambda: not cluster.refusal(client.request, "GET", "/api/v1/nodes"))
    assert b"NodeList" in client.request("GET", "/api/v1/nodes")
    assert client.namespace == "home"
