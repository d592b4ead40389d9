"""A gang that never becomes ready."""

import itertools
import json
import time
from datetime import UTC, datetime

import pytest

from caei.cli import main
from caei.kube import names
from caei.kube.client.resources import Metadata
from caei.kube.objects.stops import History, read_note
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
        eventually(lambda: len(cluster.bound()) == 5)
        message = cluster.told(max(cluster.bound() - {"train-alone"}), "GangNotReady")
        assert "of its gang's 2 pods are not ready" in message  # one may have been bound later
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


def test_a_crash_loop_counts_though_the_pod_is_ready_between_crashes(cluster, run):
    cluster.create(node("a", gpu=2), gang())
    run(readyTimeout="4s")
    with kubelet(cluster):
        eventually(lambda: running(cluster) == ["a", "a"])
    name, restarts = min(cluster.bound()), itertools.count(1)

    def crashes_until_told():
        count = next(restarts)
        for is_ready, seconds in ((False, 0.5), (True, 0.1)):
            now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
            status = cluster.pods()[name]["status"]
            status["conditions"] = [
                {"type": "Ready", "status": str(is_ready), "lastTransitionTime": now}
            ]
            status["containerStatuses"][0]["restartCount"] = count
            cluster.patch(f"{name}/status", {"status": status})
            time.sleep(seconds)
        return "GangNotReady" in dict(cluster.events(name))

    eventually(crashes_until_told)


def test_nothing_is_stopped_while_the_cluster_is_paused(cluster, run):
    cluster.create(node("a", gpu=2), gang())
    controller = run(readyTimeout="5s", preemption=True)
    eventually(lambda: len(cluster.bound()) == 2)
    flags = f"--status-config-map={cluster.namespace}/status", f"--kubeconfig={cluster.kubeconfig}"
    eventually(lambda: main(["pause", "-A", *flags]) == 0)
    assert "since the cluster is paused" in cluster.told("train", "GangNotReady")
    controller.settle()
    assert names.PREEMPTIONS not in read(cluster)["metadata"].get("annotations", {})
    assert main(["resume", "-A", *flags]) == 0
    eventually(lambda: not cluster.bound() or read(cluster)["spec"]["suspend"])


@pytest.mark.parametrize("field", ["count", "queued", "spared"])
def test_a_forged_history_with_a_huge_number_is_not_read(field):
    note = json.dumps({"uid": "u", "count": 1, "queued": 0})
    meta = Metadata("job", uid="u", annotations={names.PREEMPTIONS: note})
    assert read_note(meta, names.PREEMPTIONS, History)
    meta.annotations[names.PREEMPTIONS] = json.dumps(json.loads(note) | {field: 10**300})
    assert read_note(meta, names.PREEMPTIONS, History) is None
