"""What caei says of a cluster before it is installed, and to its admins afterwards."""

import json
import os
import pty
import subprocess

import pytest

from caei.cli import main
from caei.kube.names import LIMIT, WEIGHT
from tests.support.cluster import eventually
from tests.support.controller import CAEI
from tests.support.manifests import node, pod


def test_a_dry_run_and_a_snapshot_say_what_is_scarce_who_has_it_and_who_is_next(
    cluster, run, tmp_path, capsys
):
    hog, light = cluster.namespace, cluster.add_namespace()
    cluster.create(node("a", 64, gpu=4), *(pod(f"r{n}", gpu=1, gates=()) for n in range(4)))
    eventually(lambda: len(cluster.bound()) == 4)
    cluster.create(pod("more", gpu=1, gates=()))
    cluster.create(pod("first", gpu=1, gates=()), namespace=light)
    dry = run("--dry-run", incomes="tenant")
    eventually(lambda: dry.logged("summary"))
    assert [(e["resource"], e["in_use"]) for e in dry.logged("scarce")] == [
        ("nvidia.com/gpu", "100%")
    ]
    assert [(e["tenant"], e["share"]) for e in dry.logged("over its share")] == [(hog, "100%")]
    assert [e["pod"] for e in dry.logged("next in line")] == [f"{light}/first", f"{hog}/more"]

    items = [
        each | {"kind": kind}
        for kind in ("Node", "Pod")
        for each in cluster.call("GET", f"/api/v1/{kind.lower()}s")["items"]
    ]
    (tmp_path / "dump").write_text(json.dumps({"items": items}))
    (tmp_path / "config").write_text("incomes: tenant")
    capsys.readouterr()
    assert main(["simulate", f"--snapshot={tmp_path}/dump", f"--config={tmp_path}/config"]) == 0
    out = capsys.readouterr().out
    assert "scarce? nvidia.com/gpu has 100%" in out
    assert f"more than a share? {hog}." in out
    assert out.index(f"{light}/first") < out.index(f"{hog}/more")


def test_usage_shows_each_tenant_and_the_counters_follow_it(cluster, run, capsys):
    heavy = cluster.add_namespace(annotations={WEIGHT: "3", LIMIT: "nvidia.com/gpu=2"})
    cluster.create(*(pod(f"p{n}", "500m", gpu=1) for n in range(5)), namespace=heavy)
    cluster.create(node("a", 64, gpu=8), pod("one", gpu=4))
    controller = run()
    eventually(lambda: len(cluster.bound(heavy)) == 2 and cluster.bound())
    command = ["usage", f"--kubeconfig={cluster.kubeconfig}"]
    assert main([*command, "-o", "json"]) == 0
    light, limited = json.loads(capsys.readouterr().out)["tenants"]
    assert (light["share"], light["fairShare"], light["longestWait"]) == (0.5, 0.25, None)
    assert limited["holds"] == {"cpu": 1, "nvidia.com/gpu": 2, "pods": 2}
    assert (limited["waiting"], limited["limits"]) == (3, {heavy: {"nvidia.com/gpu": 2}})
    main([*command, "-n", heavy])
    (_, row) = capsys.readouterr().out.partition("\n\n")[0].splitlines()
    assert all(each in row for each in (heavy, "25%", "75%"))

    def used(tenant):
        labels = {"tenant": tenant, "resource": "nvidia.com/gpu"}
        return controller.metric("caei_tenant_resource_seconds_total", **labels)

    eventually(lambda: used(heavy) > 10)
    assert used(cluster.namespace) == pytest.approx(2 * used(heavy), rel=0.2)
    assert controller.metric("caei_tenant_spending_total", tenant=heavy) > 0.5


@pytest.mark.parametrize(("answer", "code", "gated"), [("n", 1, 2), ("", 1, 2), ("y", 0, 0)])
def test_on_a_terminal_release_asks_first(cluster, answer, code, gated):
    cluster.create(pod("p"), pod("q"))
    ours, theirs = pty.openpty()
    command = [*CAEI, "release", f"--kubeconfig={cluster.kubeconfig}"]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        while b"[y/N]" not in shown:
            shown += os.read(ours, 1000)
        os.write(ours, f"{answer}\n".encode())
        assert process.wait(60) == code
    os.close(ours)
    assert b"2 waiting pods in 1 namespace," in shown
    assert len(cluster.gated()) == gated
