"""What release 0.2.0 stored in the middle of a preemption opens whole.

In `cluster.json`, `new` waits on node a for the Job `j1`, whose pod is terminating. The Job `j0`
has been stopped and resumed. Node b is reserved for `large`, and a PyTorchJob runs on node c.
"""

import copy
import json
import re
import time
from pathlib import Path

import msgspec
import pytest

from caei.kube import names
from caei.kube.client.lease import Lease
from caei.kube.client.writes import FIELD_MANAGER
from caei.kube.objects import schema
from caei.kube.objects.pods import pod_record
from caei.kube.objects.status import digest_of, read_status
from tests.support import operators
from tests.support.cluster import eventually, name_of
from tests.support.manifests import pod
from tests.support.preemption import ON, Contest
from tests.support.surface import json_facts, run_cli

RECORD = Path(__file__).parent / "release-0.2.0"
OBJECTS = json.loads((RECORD / "cluster.json").read_text())
STORED = {name_of(each): each for each in OBJECTS}
STATUS = json.loads(STORED["status"]["data"]["status.json"])
_BY_THE_SERVER = ("uid", "creationTimestamp", "deletionTimestamp", "deletionGracePeriodSeconds")


@pytest.fixture
def contest(control_plane, cluster):
    """The objects again, with the UIDs and namespaces of this cluster, as if stored just now."""
    contest, delay = Contest(cluster, ()), time.time() - STATUS["time"]
    renamed = {"hog": contest.hog, "newcomer": contest.other}

    def anew(value):
        text = re.sub(r"1\d{9}\.\d+", lambda found: str(float(found[0]) + delay), json.dumps(value))
        return json.loads(re.sub("|".join(renamed), lambda found: renamed[found[0]], text))

    operators.install(cluster, STORED["train"])
    with control_plane.paused("kube-controller-manager"):
        for item in OBJECTS:
            meta = {k: v for k, v in item["metadata"].items() if k not in _BY_THE_SERVER}
            if item["kind"] == "Job":
                meta, item = {"name": meta["name"]}, item | {"spec": _unlabelled(item["spec"])}
            (created,) = cluster.create(anew(item | {"metadata": meta}))
            renamed[item["metadata"]["uid"]] = created["metadata"]["uid"]
        for name in ("j0", "j1"):
            notes, spec = STORED[name]["metadata"]["annotations"], STORED[name]["spec"]
            patch = {"metadata": {"annotations": notes}, "spec": {"suspend": spec["suspend"]}}
            cluster.call("PATCH", contest.path(name), anew(patch), fieldManager=FIELD_MANAGER)
        cluster.patch("new/status", {"status": {"nominatedNodeName": "a"}}, "Pod", contest.other)
    eventually(lambda: any(name.startswith("j1") for name in contest.terminating()))
    # The Job controller may see `j0` before its pod. It then makes a second, and deletes that.
    eventually(lambda: contest.jobs()["j0"]["status"].get("active") == 1)
    eventually(lambda: sum(name.startswith("j0") for name in cluster.pods()) == 1)
    return contest


def _unlabelled(spec):
    """The API server makes a Job's selector and labels from its UID."""
    kept = {key: value for key, value in spec.items() if key not in ("selector", "suspend")}
    return kept | {"template": {"spec": spec["template"]["spec"]}}


def test_the_controller_finishes_the_preemption_and_keeps_the_reservation(cluster, run, contest):
    cluster.finish("passer")
    cluster.create(pod("small", nodeSelector={"zone": "b"}))
    (returned,) = (name for name in cluster.gated() if name.startswith("j0"))
    controller = run(lease=f"{cluster.namespace}/caei", **ON)
    cluster.told("small", "WaitingForRoom")
    assert cluster.gated() == {returned, "large", "small"}
    assert contest.suspended() == {"j1"}

    eventually(lambda: contest.has_won() and not contest.suspended())
    cluster.finish("filler")
    eventually(lambda: "large" in cluster.bound())
    assert controller.logged("preempted") == contest.failures() == []
    for name in ("j0", "j1"):
        notes = contest.jobs()[name]["metadata"]["annotations"]
        assert json.loads(notes[names.PREEMPTIONS])["count"] == 1


def test_every_stored_value_is_read_whole(cluster):
    cluster.create(*(_in(cluster, STORED[name]) for name in ("status", "caei")))
    status = read_status(cluster.api, f"{cluster.namespace}/status")
    assert json.loads(status.data["status.json"]).items() >= STATUS.items()
    handover = STORED["caei"]["metadata"]["annotations"]["caei.dev/handover-version"]
    assert Lease(cluster.api, f"{cluster.namespace}/caei").read().handover == int(handover) > 0

    def read(name):
        return pod_record(msgspec.convert(STORED[name], schema.Pod))

    for name in ("new", "large"):
        assert str(read(name).waiting) == STORED[name]["metadata"]["annotations"][names.WAITING]
    gang = read("train-worker-0").gang
    assert (gang.membership.name, gang.membership.role) == ("train", "worker")
    assert gang.requests == (((("cpu", 1000), ("pods", 1)), 2),)


def _in(cluster, item):
    meta = {"name": name_of(item), "annotations": item["metadata"].get("annotations", {})}
    return item | {"metadata": meta | {"namespace": cluster.namespace}}


def test_the_commands_keep_their_json(cluster, contest):
    def answer(command, *words):
        flags = ["-o", "json", f"--kubeconfig={cluster.kubeconfig}"]
        return json_facts(f"{command} ", json.loads(run_cli(command, *words, *flags)[1]))

    # The status is of a running controller, and knows its line by a pod's UID.
    status = copy.deepcopy(STATUS) | {"running": True, "time": time.time()}
    status["lines"][0]["members"] = [
        digest_of(cluster.pod("fourth", contest.other)["metadata"]["uid"])
    ]
    cluster.patch("status", {"data": {"status.json": json.dumps(status)}}, "ConfigMap")
    place = f"--status-config-map={cluster.namespace}/status"
    found = {*answer("queue", "-A", place), *answer("why", "new", "-n", contest.other, place)}
    found.update(answer("usage"))
    assert sorted(set((RECORD / "answers.txt").read_text().splitlines()) - found) == []
