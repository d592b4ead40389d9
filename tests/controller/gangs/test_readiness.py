"""A gang that never becomes ready."""

import json

from caei.cli import main
from caei.kube import names
from tests.support.cluster import eventually
from tests.support.kubelet import kubelet
from tests.support.manifests import job, member, node, pod

# The test cannot wait out the real one.
SHORT_BACK_OFF = "import caei.kube.objects.stops as s; s._LEAST_BACK_OFF_SECONDS = 4.0"


def gang(name="train"):
    return job(name, member("", name, gpu=1), parallelism=2, completions=2, backoffLimit=0)


def read(cluster):
    return cluster.call("GET", cluster.path("Job", "train", "batch/v1"))


def is_on(name):
    return lambda pod: pod["spec"]["nodeName"] == name


def running(cluster):
    pods = cluster.pods().values()
    return sorted(p["spec"]["nodeName"] for p in pods if p["status"]["phase"] == "Running")


def test_it_is_told_of_and_keeps_its_room_without_preemption(cluster, run):
    cluster.create(*(node(name, gpu=1) for name in "abcd"))
    controller, is_mended = run(readyTimeout="2s"), []

    def is_broken(pod):
        return pod["metadata"]["name"].startswith("train") and not is_mended

    with kubelet(cluster, is_broken):
        cluster.create(gang(), gang("healthy"), pod("train-alone"))
        message = cluster.told("train", "GangNotReady")
        assert "2 of its gang's 2 pods are not ready" in message
        assert "It keeps its room, since preemption is off" in message
        assert controller.reaches("caei_gangs_not_ready", 1)
        assert len(cluster.bound()) == 5
        is_mended.append(True)
        assert controller.reaches("caei_gangs_not_ready", 0)


def test_with_preemption_it_backs_off_and_then_avoids_the_broken_node(cluster, run, capsys):
    cluster.create(node("bad", gpu=1), node("good", gpu=1))
    controller = run(readyTimeout="2s", preemption=True, sabotage=SHORT_BACK_OFF)
    with kubelet(cluster, is_on("bad")):
        cluster.create(gang())
        assert "queues again after a back-off" in cluster.told("train", "GangNotReady")
        eventually(lambda: controller.metric("caei_jobs_waiting", reason="not_ready") == 1)
        assert not cluster.bound()

        eventually(lambda: controller.metric("caei_jobs_waiting", reason="not_ready") == 0)
        controller.settle()
        assert len(cluster.gated()) == 2
        main(["why", "train", "-n", cluster.namespace, f"--kubeconfig={cluster.kubeconfig}"])
        assert "It avoids bad until" in capsys.readouterr().out

        cluster.create(node("new", gpu=1))
        eventually(lambda: running(cluster) == ["good", "new"])
    assert not read(cluster)["status"].get("failed")
    assert json.loads(read(cluster)["metadata"]["annotations"][names.PREEMPTIONS])["count"] == 0
    assert "Traceback" not in controller.output


def test_a_bad_image_frees_its_room_and_blames_no_node(cluster, run):
    cluster.create(node("a", gpu=1), node("b", gpu=1))
    run(readyTimeout="2s", preemption=True)
    with kubelet(cluster, lambda pod: pod["metadata"]["name"].startswith("train")):
        cluster.create(gang())
        eventually(lambda: len(cluster.bound()) == 2)
        cluster.create(gang("next"))
        eventually(lambda: running(cluster) == ["a", "b"])
    history = json.loads(read(cluster)["metadata"]["annotations"][names.PREEMPTIONS])
    assert history["notReady"]["nodes"] == []
