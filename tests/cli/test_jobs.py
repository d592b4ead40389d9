import json
import re
import subprocess
import sys

import pytest

from caei.cli import main
from tests.support.cluster import eventually
from tests.support.manifests import driver, job, node, pod

GANG = {"labels": {"caei.dev/gang": "g"}, "annotations": {"caei.dev/gang-size": "8"}}
LIST_PODS = [{"apiGroups": [""], "resources": ["pods"], "verbs": ["list"]}]


@pytest.fixture
def ask(cluster, capsys):
    """As a user who may list the pods of one namespace, and read the status map of this test."""
    status = {"apiGroups": [""], "resources": ["configmaps"], "verbs": ["get"]}
    user = cluster.kubeconfig_for(cluster.account([*LIST_PODS, status], cluster.namespace))

    def command(*words):
        flags = [f"--kubeconfig={user}", f"--status-config-map={cluster.namespace}/status"]
        main([words[0], *flags, *words[1:]])
        return "".join(capsys.readouterr())

    eventually(lambda: "403" not in command("queue"))
    return command


def test_why_and_queue_explain_each_kind_of_wait(cluster, run, ask):
    other = cluster.add_namespace()
    cluster.create(node("gpu-7", 64, gpu=8), pod("train", gpu=8), pod("huge", gpu=16))
    cluster.create(pod("mine", gpu=1), job("gang", pod("", **GANG), parallelism=3, completions=3))
    cluster.create(*(pod(f"secret-{n}", gpu=1) for n in range(3)), namespace=other)
    controller = run()
    answer = eventually(lambda: "8 free GPUs" in (text := ask("why", "train")) and text)
    assert re.search(r"costs [\d.]+ incomes at current prices, (99|100)% of it for GPUs", answer)
    eventually(lambda: "3 of 8 gang pods exist" in ask("why", "job/gang"))
    eventually(lambda: "the largest has 8" in ask("why", "pod", "huge"))
    assert "was admitted to gpu-7" in ask("why", "mine")
    assert "did you mean 'train'" in ask("why", "trian")

    listing = json.loads(ask("queue", "-o", "json"))
    states = {each["name"]: (each["state"], each["reason"]) for each in listing["jobs"]}
    assert states == {
        "train": ("waiting", "priced_out"),
        "huge": ("waiting", "too_large"),
        "g": ("waiting", "gang_incomplete"),
        "mine": ("admitted", "admitted"),
    }
    assert re.search(r"(?s)train .*Prices.*nvidia.com/gpu", ask("queue"))
    assert "403" in ask("queue", "-A")
    status = json.dumps(cluster.call("GET", cluster.path("ConfigMap", "status"))["data"])
    assert other not in status
    assert "secret" not in status

    controller.stop()
    assert "The controller is not running" in ask("why", "train")
    run(reserveAfter=0)
    cluster.create(pod("passer", gpu=1))
    assert eventually(
        lambda: "no node has 8 free GPUs; gpu-7 is being kept for it" in ask("why", "train")
    )


def test_without_a_status_they_say_what_they_can(cluster, ask):
    cluster.create(pod("one", **GANG), pod("free", gates=()))
    assert "not running" in ask("queue")
    assert "1 of 8 gang pods exist" in ask("queue")
    assert "does not have the scheduling gate" in ask("why", "free")
    assert "may not read" in ask("queue", "--status-config-map=kube-public/other")


def test_the_kubectl_plugin_loads_no_solver(cluster):
    plugin = f"{sys.prefix}/bin/kubectl-caei"
    command = [sys.executable, "-X", "importtime", plugin, "queue", "-A"]
    result = subprocess.run([*command, f"--kubeconfig={cluster.kubeconfig}"], capture_output=True)
    assert result.returncode == 0
    assert b"cvxpy" not in result.stderr


def test_a_waiting_driver_does_not_change_why_another_pod_waits(cluster, run, ask):
    cluster.create(*map(node, "abcd"), *(pod(f"on-{n}", 2, gates=(), nodeName=n) for n in "bcd"))
    cluster.create(pod("on-a", 4, gates=(), nodeName="a"), node("e", cpu=2, gpu=1))
    cluster.create(pod("on-e", 1, gates=(), nodeName="e"))
    cluster.create(pod("plain", 2, gpu=1), driver("spark", 3))
    run().settle()
    eventually(lambda: "no node has 3 free cores" in ask("why", "spark"))
    assert "free cores" not in ask("why", "plain")
