import json
import re
import subprocess
import sys
import time

import pytest
import yaml

from caei.cli import main
from tests.support import operators
from tests.support.cluster import eventually
from tests.support.controller import CAEI
from tests.support.manifests import driver, job, named, node, pod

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
    assert "the cluster is too full" in answer
    answer = eventually(
        lambda: "With 4 GPUs it would start now" in (t := ask("why", "train")) and t
    )
    assert "No job is ahead of it in this namespace" in answer
    assert "incomes" not in answer
    eventually(lambda: "3 of 8 gang pods exist" in ask("why", "job/gang"))
    for name in ("g", "gang", "gang/g", "jobs.batch/gang"):
        assert "3 of 8 gang pods exist" in ask("why", name)
    eventually(lambda: "the largest has 8" in ask("why", "pod", "huge"))
    assert "was admitted to gpu-7" in ask("why", "mine")
    assert "did you mean 'train'" in ask("why", "trian")

    listing = json.loads(ask("queue", "-o", "json"))
    states = {each["name"]: (each["state"], each["reason"]) for each in listing["jobs"]}
    assert states == {
        "train": ("waiting", "no_room"),
        "huge": ("waiting", "too_large"),
        "g": ("waiting", "gang_incomplete"),
        "mine": ("admitted", "admitted"),
    }
    assert not re.search("(?i)price|cost", ask("queue"))
    assert re.search(r"(?s)COST.*train .*No waiting job fits.*gpu", ask("queue", "-o", "wide"))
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


def test_the_kubectl_plugin_loads_nothing_heavy(cluster):
    plugin = f"{sys.prefix}/bin/kubectl-caei"
    command = [sys.executable, "-X", "importtime", plugin, "queue", "-A"]
    result = subprocess.run([*command, f"--kubeconfig={cluster.kubeconfig}"], capture_output=True)
    assert result.returncode == 0
    assert not re.search(rb"\| +(cvxpy|kubernetes|numpy|pydantic|structlog)\b", result.stderr)


def test_a_waiting_driver_does_not_change_why_another_pod_waits(cluster, run, ask):
    cluster.create(*map(node, "abcd"), *(pod(f"on-{n}", 2, gates=(), nodeName=n) for n in "bcd"))
    cluster.create(pod("on-a", 4, gates=(), nodeName="a"), node("e", cpu=2, gpu=1))
    cluster.create(pod("on-e", 1, gates=(), nodeName="e"))
    cluster.create(pod("plain", 2, gpu=1), driver("spark", 3))
    run().settle()
    eventually(lambda: "no node has 3 free cores" in ask("why", "spark"))
    assert "free cores" not in ask("why", "plain")


def test_why_takes_the_name_of_any_owner(cluster, ask):
    operators.install(cluster, operators.pytorch())
    cluster.create(*operators.pytorch_pods("train"), job("nightly-29000000", pod("")))
    eventually(lambda: len(cluster.pods()) == 5)
    for name in ("train", "pytorchjob/train", "nightly", "cronjob/nightly"):
        assert " waits: " in ask("why", name)
    assert "no pod of the job 'train'" in ask("why", "job/train")
    assert "expected NAME or KIND/NAME" in ask("why", "fish/train")


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_jobs_start_in_the_order_that_queue_gave(cluster, run, ask, incomes):
    def listed():
        out = ask("queue", "-A", "-o", "yaml", f"--kubeconfig={cluster.kubeconfig}")
        return [j for j in yaml.safe_load(out)["jobs"] if j["state"] == "waiting"]

    hog, light, urgent = cluster.namespace, cluster.add_namespace(), f"u-{cluster.namespace}"
    cluster.create(named("scheduling.k8s.io/v1", "PriorityClass", urgent, value=9))
    cluster.create(node("a", 64, gpu=1), pod("runs", gpu=1))
    controller = run(incomes=incomes)
    eventually(cluster.bound)
    cluster.create(pod("fat", 8, gpu=1), pod("lean", 1, gpu=1), pod("huge", gpu=9))
    cluster.create(pod("urgent", 8, gpu=1, priorityClassName=urgent))
    cluster.create(pod("theirs", 4, gpu=1), namespace=light)
    expected = {"job": "urgent lean theirs fat", "tenant": "theirs urgent fat lean"}[
        incomes
    ].split()
    line = [*enumerate(expected), (None, "huge")]
    eventually(lambda: [(each["ahead"], each["name"]) for each in listed()] == line)
    own = json.loads(ask("why", "fat", "-o", "json"))["jobs"][0]
    assert (own["ahead"], own["startsIn"]) == ({"job": 2, "tenant": 1}[incomes], None)
    for gpus, name in enumerate(expected, 2):
        room = {"nvidia.com/gpu": str(gpus)}
        cluster.patch("a/status", {"status": {"capacity": room, "allocatable": room}}, "Node")
        eventually(lambda name=name: name in cluster.bound(hog) | cluster.bound(light))
        controller.settle()


def test_once_jobs_have_taken_turns_why_says_when(cluster, run, ask):
    cluster.create(node("a", 1), *(pod(f"p{n:02}") for n in range(16)))
    run()
    for n in range(6):
        eventually(lambda n=n: f"p{n:02}" in cluster.bound())
        time.sleep(1)
        cluster.finish(f"p{n:02}")
    eventually(lambda: "8 jobs are ahead" in ask("why", "p15"))
    assert "likely to start in about" in ask("why", "p15")
    times = [job["startsIn"] for job in json.loads(ask("queue", "-o", "json"))["jobs"][:9]]
    assert all(each["low"] < each["likely"] < each["high"] for each in times)
    assert times[-1]["likely"] > 3 * times[0]["likely"]
    assert re.search(r"(?s)REQUESTS.*p15 .* 8 .*~\d.* 1 core", ask("queue", "-o", "wide"))


def test_watching_lists_again_after_a_change(cluster):
    cluster.create(pod("one"))
    flags = [f"--kubeconfig={cluster.kubeconfig}", "-n", cluster.namespace]
    with subprocess.Popen([*CAEI, "queue", "-w", *flags], stdout=subprocess.PIPE, text=True) as it:
        try:
            assert any(line.startswith("one") for line in it.stdout)
            cluster.create(pod("two"))
            assert any(line.startswith("two") for line in it.stdout)
        finally:
            it.kill()


def test_there_is_no_estimate_for_a_job_that_the_pace_of_others_says_nothing_about(
    cluster, run, ask
):
    service = pod("service", 4, gates=(), nodeName="held")
    owner = {"apiVersion": "example.com/v1", "kind": "StatefulSet", "name": "s", "uid": "s"}
    service["metadata"]["ownerReferences"] = [owner]
    cluster.create(node("a", 1), *(node(name, labels={"name": name}) for name in ("held", "busy")))
    cluster.create(service, pod("endless", 4, gates=(), nodeName="busy"))
    capped = cluster.add_namespace(annotations={"caei.dev/limit": "cpu=0"})
    cluster.create(pod("capped"), namespace=capped)
    cluster.create(*(pod(name, nodeSelector={"name": name}) for name in ("held", "busy")))
    cluster.create(*(pod(f"p{n}") for n in range(6)))
    run()
    for n in range(3):
        eventually(lambda n=n: f"p{n}" in cluster.bound())
        time.sleep(0.5)
        cluster.finish(f"p{n}")
    eventually(lambda: "p3" in cluster.bound())
    eventually(lambda: "likely to start" in ask("why", "p5"))
    eventually(lambda: "services or drivers hold room" in ask("why", "held"))
    everywhere = ["-A", f"--kubeconfig={cluster.kubeconfig}"]
    eventually(lambda: "it alone needs more" in ask("why", "capped", *everywhere))
    jobs = json.loads(ask("queue", "-o", "json", *everywhere))["jobs"]
    assert {job["name"] for job in jobs if job["startsIn"]} == {"p4", "p5"}
