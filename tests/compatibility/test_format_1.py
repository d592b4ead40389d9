"""What release 0.1.0 stored opens whole. `cluster.json` is what its controller left behind."""

import json
from pathlib import Path

import msgspec
import pytest

from caei.kube import names
from caei.kube.client.lease import Lease
from caei.kube.client.writes import FIELD_MANAGER
from caei.kube.objects import schema
from caei.kube.objects.pods import pod_record
from caei.kube.objects.status import digest, read_status
from tests.support.cluster import eventually, name_of
from tests.support.manifests import job, node, pod
from tests.support.surface import json_facts, run_cli

RECORD = Path(__file__).parent / "release-0.1.0"
OBJECTS = json.loads((RECORD / "cluster.json").read_text())
STORED = {name_of(each): each for each in OBJECTS}


@pytest.fixture
def left_behind(cluster):
    """`large` has node a reserved. Of the gang on node b, only `launcher` was released."""
    cluster.create(*OBJECTS)
    cluster.patch("worker/status", {"status": STORED["worker"]["status"]})
    flags = [
        f"--kubeconfig={cluster.kubeconfig}",
        f"--status-config-map={cluster.namespace}/status",
    ]
    return lambda *words: json.loads(
        run_cli(*words, "-n", cluster.namespace, "-o", "json", *flags)[1]
    )


def test_the_controller_carries_on_with_a_reservation_and_a_half_released_gang(
    cluster, run, left_behind
):
    cluster.create(*(pod(f"cheap-{n}") for n in range(4)))
    controller = run(lease=f"{cluster.namespace}/caei")
    eventually(lambda: "worker" in cluster.bound())
    controller.settle()
    assert cluster.gated() == {"large", "loser", *(f"cheap-{n}" for n in range(4))}
    assert cluster.pod("worker")["metadata"]["annotations"][names.GANG_OWNERS] == "owner-1,owner-2"
    assert (
        cluster.pod("large")["metadata"]["annotations"]
        == STORED["large"]["metadata"]["annotations"]
    )
    cluster.finish("filler")
    assert eventually(lambda: "large" in cluster.bound())


def test_every_stored_value_is_read_whole(cluster, left_behind):
    status = read_status(cluster.api, f"{cluster.namespace}/status")
    stored = json.loads(STORED["status"]["data"]["status.json"])
    assert json.loads(status.data["status.json"]).items() >= stored.items()
    assert status.most_free[
        digest(pod_record(msgspec.convert(cluster.pod("large"), schema.Pod)).shape.constraints)
    ]

    handover = STORED["caei"]["metadata"]["annotations"]["caei.dev/handover-version"]
    assert Lease(cluster.api, f"{cluster.namespace}/caei").read().handover == int(handover) > 0

    jobs = {each["name"]: each for each in left_behind("queue")["jobs"]}
    assert jobs["large"]["message"] == "no node has 4 free cores; a is being kept for it"
    assert jobs["launcher"]["message"] == "admitted to b"
    assert (
        jobs["passer"]["cost"] == float(STORED["passer"]["metadata"]["annotations"][names.COST]) > 0
    )


def test_queue_and_why_keep_their_json(left_behind):
    found = {
        *json_facts("queue ", left_behind("queue")),
        *json_facts("why ", left_behind("why", "large")),
    }
    assert sorted(set((RECORD / "answers.txt").read_text().splitlines()) - found) == []


def test_a_job_that_an_earlier_controller_suspended_is_resumed_and_keeps_its_record(cluster, run):
    cluster.create(node("a", cpu=1), pod("filler"))
    (stopped,) = cluster.create(job("stopped", pod(""), suspend=False, parallelism=0))
    uid, path = stopped["metadata"]["uid"], cluster.path("Job", "stopped", "batch/v1")
    notes = {
        "caei.dev/suspended-for": f'{{"uid":"{uid}","winner":"w","victim":"v","goneBy":1.5}}',
        "caei.dev/preemptions": f'{{"uid":"{uid}","count":2,"queued":1.5,"resumed":null}}',
    }
    patch = {"metadata": {"annotations": notes}, "spec": {"suspend": True, "parallelism": 1}}
    cluster.call("PATCH", path, patch, fieldManager=FIELD_MANAGER)
    run()
    eventually(lambda: cluster.bound() == {"filler"} and len(cluster.gated()) == 1)
    (kept,) = cluster.call("GET", path)["metadata"]["annotations"].values()
    assert json.loads(kept).items() >= {"uid": uid, "count": 2, "queued": 1.5}.items()
