"""One table of cases, for the policy on a current cluster and the webhook on an older one."""

import json
from contextlib import ExitStack, closing

import pytest

from caei.controller.servers.webhook import review
from caei.kube.client.api import STRATEGIC_PATCH
from caei.kube.names import (
    ADMIN_BUMP,
    ADMIN_HOLD,
    GANG_REQUESTS,
    GATE,
    HOLD,
    LIMIT,
    MANAGED,
    NODE,
    POD_ANNOTATIONS,
    QUEUE_SERVICES,
    USER,
    WAITING,
)
from tests.support.cluster import Cluster, eventually, is_gated
from tests.support.control_plane import ControlPlane
from tests.support.helm import Release
from tests.support.manifests import job, named, node, pod, service

OTHER = "example.com/data"


def owned(kind):
    made = pod("p", gates=())
    made["metadata"]["ownerReferences"] = [
        {"apiVersion": "v1", "kind": kind, "name": "o", "uid": "1"}
    ]
    return made


CASES = {
    "bare": (pod("p", gates=()), [GATE]),
    "of a Job": (owned("Job"), [GATE]),
    "of an operator": (owned("RayCluster"), [GATE]),
    "gated already": (pod("p"), [GATE]),
    "with another gate": (pod("p", gates=(OTHER,)), [OTHER, GATE]),
    "with nodeName": (pod("p", gates=(), nodeName="a"), []),
    **{kind: (owned(kind), []) for kind in ("ReplicaSet", "StatefulSet", "DaemonSet", "Node")},
}


@pytest.fixture(scope="module", params=["policy", "webhook"])
def installed(request, tools, control_plane, tmp_path_factory):
    directory = tmp_path_factory.mktemp(request.param)
    with ExitStack() as stack:
        if request.param == "webhook":
            control_plane = stack.enter_context(ControlPlane(directory, emulated_version="1.34"))
        cluster = stack.enter_context(closing(Cluster(control_plane.kubeconfig, directory)))
        release = stack.enter_context(closing(Release(cluster, tools("helm"))))
        assert f"by a {request.param}" in release.install()
        yield release


@pytest.mark.parametrize(("manifest", "gates"), CASES.values(), ids=CASES)
def test_which_pods_are_gated(installed, manifest, gates):
    created = installed.cluster.try_pod(manifest, installed.managed)
    assert sorted(g["name"] for g in created["spec"].get("schedulingGates", [])) == sorted(gates)
    # The webhook is asked only where the chart's conditions hold, but must agree on its own.
    request = {"request": {"uid": "1", "operation": "CREATE", "object": manifest}}
    answer = review(json.dumps(request).encode())["response"]
    assert ("patch" in answer) == (bool(gates) and not is_gated(manifest))


@pytest.mark.parametrize("gates", [(), (GATE,)], ids=["of a running pod", "of a waiting pod"])
def test_a_copy_loses_our_annotations_and_queues(installed, gates):
    copy = pod("copy", gates=gates, annotations=dict.fromkeys(POD_ANNOTATIONS, "1") | {"own": "1"})
    created = installed.cluster.try_pod(copy, installed.managed)
    assert created["spec"]["schedulingGates"] == [{"name": GATE}]
    assert created["metadata"]["annotations"] == {"own": "1", USER: "admin"}


@pytest.mark.parametrize("place", ["labels", "annotations"])
def test_services_are_gated_where_they_queue(installed, place):
    keys = {"labels": {MANAGED: "true"}, "annotations": {}}
    keys[place][QUEUE_SERVICES] = "true"
    here, kinds = (
        installed.cluster.add_namespace(**keys),
        ("ReplicaSet", "StatefulSet", "DaemonSet", "Job"),
    )
    gated = [kind for kind in kinds if is_gated(installed.cluster.try_pod(owned(kind), here))]
    is_seen = place == "labels" or not installed.webhook  # a webhook is chosen by labels alone
    assert gated == ["ReplicaSet", "StatefulSet"] * is_seen + ["Job"]


def test_the_creator_is_recorded_and_cannot_be_forged(installed):
    admin = installed.cluster
    here = admin.add_namespace(labels={MANAGED: "true"})
    ann, bob = admin.person("ann", here), admin.person("bob", here)
    template, forged = pod("", gates=()), {"metadata": {"annotations": {USER: "bob"}}}
    cron = {"schedule": "0 0 1 1 *", "jobTemplate": {"spec": job("", template)["spec"]}}
    items = [pod("p", gates=(), annotations={USER: "bob"}), job("j", template, suspend=True)]
    items += [named("batch/v1", "CronJob", "c", spec=cron), service("Deployment", "d", template)]
    for item in ann.create(*items, service("StatefulSet", "s", template)):
        assert item["metadata"]["annotations"][USER] == "ann"
        path = ann.path(item["kind"], item["metadata"]["name"], item["apiVersion"])
        eventually(
            lambda path=path: ann.refusal(lambda: ann.call("PATCH", path, forged, dryRun="All"))
        )
        assert "may not be changed" in bob.refusal(bob.call, "PATCH", path, forged)
        # As `kubectl replace` does, with a manifest that never had it.
        replaced = bob.call("PATCH", path, {"metadata": {"annotations": None}})
        assert replaced["metadata"]["annotations"] == {USER: "ann"}


def test_only_an_admin_writes_an_admins_keys(installed):
    admin = installed.cluster
    here = admin.add_namespace(labels={MANAGED: "true"})
    ann = admin.person("ann", here)
    ann.create(job("j", pod("", gates=(), annotations={ADMIN_BUMP: "true"})))
    (made,) = eventually(ann.pods).values()
    assert ADMIN_BUMP not in made["metadata"]["annotations"]
    orphan = {"metadata": {"ownerReferences": None}}
    assert "may not change its owner" in ann.refusal(ann.patch, made["metadata"]["name"], orphan)
    path = ann.path("Job", "j", "batch/v1")
    admin.call("PATCH", path, {"metadata": {"annotations": {ADMIN_HOLD: "true"}}})
    for keys in ({ADMIN_HOLD: None}, {ADMIN_HOLD: "false"}, {ADMIN_BUMP: "true"}):
        change = {"metadata": {"annotations": keys}}
        assert "only an admin" in ann.refusal(ann.call, "PATCH", path, change)
    assert "only an admin" in ann.refusal(ann.create, pod("p", annotations={ADMIN_BUMP: "true"}))
    assert not ann.refusal(ann.call, "PATCH", path, {"metadata": {"annotations": {HOLD: "true"}}})


def test_other_namespaces_are_left_alone_even_if_labelled(installed):
    cluster = installed.cluster
    for namespace in ("kube-system", installed.namespace):
        cluster.patch(namespace, {"metadata": {"labels": {MANAGED: "true"}}}, "Namespace")
    spec = installed.pod_template()["spec"]
    for namespace in ("kube-system", installed.namespace, cluster.namespace):
        assert not is_gated(cluster.try_pod(pod("p") | {"spec": spec}, namespace))
    cluster.patch("kube-system", {"metadata": {"labels": {MANAGED: None}}}, "Namespace")


def test_a_user_cannot_jump_the_queue_and_an_admin_can(installed):
    admin, here = installed.cluster, installed.managed
    token = admin.account([{"apiGroups": [""], "resources": ["pods"], "verbs": ["*"]}], here)
    user = admin.seen_by(token, here)
    eventually(lambda: not user.refusal(user.create, pod("mine", gates=())))
    # A new policy takes a moment to come into force.
    eventually(lambda: user.refusal(user.try_pod, pod("probe", gates=(), nodeName="a")))
    forged = owned("ReplicaSet")
    forged["metadata"]["annotations"][NODE] = "a"
    tricks = {
        "may remove the scheduling gate": (user.patch, "mine", {"spec": {"schedulingGates": []}}),
        "may not set nodeName": (user.create, pod("direct", gates=(), nodeName="a")),
        "may write the annotations": (user.create, forged),
        "only caei may write": (user.patch, "mine", {"metadata": {"annotations": {WAITING: "{}"}}}),
        "gang-requests": (user.patch, "mine", {"metadata": {"annotations": {GANG_REQUESTS: "[]"}}}),
    }
    for message, trick in tricks.items():
        assert message in user.refusal(*trick)
    user.patch("mine", {"metadata": {"labels": {"mine": "yes"}, "annotations": {"note": "x"}}})
    admin.patch("mine", {"spec": {"schedulingGates": []}}, namespace=here)
    admin.create(pod("direct", gates=(), nodeName="a"), namespace=here)
    assert "its gang" in user.refusal(
        user.patch, "mine", {"metadata": {"labels": {"caei.dev/gang": "g"}}}
    )
    user.delete("mine")
    user.delete("direct")


def test_under_a_limit_an_admitted_pod_may_shrink_and_not_grow(installed):
    admin, here = installed.cluster, installed.managed
    rule = {"apiGroups": [""], "resources": ["pods/resize"], "verbs": ["patch"]}
    user = admin.seen_by(admin.account([rule], here), here)
    admin.create(node("roomy"), pod("sized", 2, gates=(), nodeName="roomy"), namespace=here)

    def refusal(cpu):
        patch = {"spec": {"containers": pod("", cpu)["spec"]["containers"]}}
        path = user.path("Pod", "sized/resize")
        return user.refusal(
            lambda: user.api.request(
                "PATCH", path, patch, query={"dryRun": "All"}, content_type=STRATEGIC_PATCH
            )
        )

    eventually(lambda: refusal(3) == "")
    admin.patch(here, {"metadata": {"annotations": {LIMIT: "cpu=2"}}}, "Namespace")
    eventually(lambda: "may not grow" in refusal(3))
    assert refusal(1) == ""
    admin.patch(here, {"metadata": {"annotations": {LIMIT: None}}}, "Namespace")
    admin.delete("sized", namespace=here)
    admin.delete("roomy", "Node")


def test_pods_that_are_never_gated_still_take_room(installed):
    cluster, here = installed.cluster, installed.managed
    cluster.create(node("a", cpu=2))
    cluster.create(pod("pinned", gates=(), nodeName="a"), pod("batch", 2, gates=()), namespace=here)
    controller = installed.start_controller()
    assert cluster.told("batch", "WaitingForRoom", here)
    controller.stop()


def test_an_upgrade_keeps_gating_and_an_outage_stays_in_managed_namespaces(installed):
    installed.install(replicas=3)
    if installed.webhook:
        installed.webhook.kill()
        eventually(lambda: installed.is_gating() is None)
    assert not is_gated(installed.cluster.try_pod(pod("p", gates=())))
    assert not is_gated(installed.cluster.try_pod(owned("ReplicaSet"), installed.managed))
