"""Users and admins, with the chart's policies and the controller's own account."""

import json
import re
from contextlib import closing
from types import SimpleNamespace

import pytest

from caei.cli import main
from caei.kube.names import ADMIN_HOLD, GUARANTEE, HOLD, MANAGED, TENANT
from caei.simulator.workload import GPU
from tests.support.cluster import Cluster, eventually
from tests.support.helm import Release
from tests.support.manifests import job, member, node, pod


@pytest.fixture(scope="module")
def installed(tools, control_plane, tmp_path_factory):
    directory = tmp_path_factory.mktemp("controls")
    with (
        closing(Cluster(control_plane.kubeconfig, directory)) as cluster,
        closing(Release(cluster, tools("helm"))) as release,
    ):
        release.install(config={"interval": 0.2, "incomes": "tenant", "usageHalfLife": "1m"})
        release.controller = release.start_controller()
        yield release
        assert '"level": "error"' not in release.controller.output
        assert not [
            each for each in release.controller.logged("cannot watch") if each["level"] != "info"
        ]


@pytest.fixture
def site(installed, cluster, capsys):
    """One node of 8 GPUs, and a namespace with two users. `says` runs a command as somebody."""
    cluster.patch(cluster.namespace, {"metadata": {"labels": {MANAGED: "true"}}}, "Namespace")
    cluster.create(node("a", gpu=8))

    def says(who, *words):
        flags = [] if {"-n", "-A"} & {*words} else [f"--namespace={who.namespace}"]
        code = main([*words, f"--kubeconfig={who.kubeconfig}", *flags])
        out, err = capsys.readouterr()
        return json.loads(out) if "json" in words else f"exit {code}: " * bool(code) + out + err

    people = {name: cluster.person(name, cluster.namespace) for name in ("ann", "bob")}
    return SimpleNamespace(admin=cluster, says=says, controller=installed.controller, **people)


def gpu_job(name, gpu=1):
    return job(name, pod("", 0, gpu=gpu, gates=()))


def running(site):
    return sorted(name.rpartition("-")[0] or name for name in site.admin.bound())


def test_two_users_hold_four_each_and_no_name_is_public(site):
    assert "paused" in site.says(site.admin, "pause")
    site.ann.create(*(gpu_job(f"ann{n}") for n in range(20)))
    site.bob.create(*(gpu_job(f"bob{n}") for n in range(6)))
    eventually(lambda: len(site.admin.gated()) == 26)
    eventually(
        lambda: "paused admissions in its namespace" in site.says(site.bob, "why", "job/bob0")
    )
    line = [each["user"] for each in site.says(site.bob, "queue", "-o", "json")["jobs"]]
    assert line[:4] == ["ann", "bob", "ann", "bob"]
    assert "403" in site.says(site.ann, "resume")
    site.controller.settle()
    site.says(site.admin, "resume")
    eventually(lambda: len(running(site)) == 8)
    assert [name[:3] for name in running(site)] == ["ann"] * 4 + ["bob"] * 4

    # A user has a recent use only once the status of a later round is published.
    tree = r"(?s:RECENT USE.*)\n  user ann +4 nvidia.com/gpu +50% +\d+% +16 .*\n  user bob "
    eventually(lambda: re.search(tree, site.says(site.admin, "usage")))
    status = site.bob.call(
        "GET", site.bob.path("ConfigMap", "caei-status", namespace="kube-public")
    )
    for public in (status["data"]["status.json"], site.controller.get("/metrics")[1]):
        assert not re.search(r"\b(ann|bob)\b", public)
    assert site.admin.namespace not in status["data"]["status.json"]


def test_a_user_sees_their_own_standing_and_why_others_go_first(site):
    admin = site.admin
    other = admin.add_namespace("secret", {MANAGED: "true"})
    admin.patch(
        admin.namespace,
        {"metadata": {"annotations": {GUARANTEE: f"{GPU}=2", TENANT: "lab"}}},
        "Namespace",
    )
    site.ann.create(gpu_job("all", 8))
    eventually(admin.bound)
    site.ann.create(gpu_job("next", 8))
    site.bob.create(gpu_job("his", 8))
    admin.create(pod("theirs", 0, gpu=8), namespace=other)
    text = eventually(lambda: "50%" in (text := site.says(site.ann, "usage")) and text)
    assert re.search(r"8 nvidia.com/gpu +100% +50% .* uses 8 of 2 GPUs", text)
    assert "secret" not in text + str(site.says(site.ann, "usage", "-o", "json"))
    why = site.says(site.ann, "why", "next")
    assert "Its tenant holds 100% of the cluster, and its fair share is 50%." in why
    assert "not within its tenant's guarantee, which has 0 GPUs left" in why
    assert "Its user holds a larger share than other users" in why
    admin.patch(other, {"metadata": {"annotations": {GUARANTEE: f"{GPU}=4"}}}, "Namespace")
    admin.create(pod("owed", 0, gpu=4), namespace=other)
    eventually(lambda: "room that is guaranteed to it" in site.says(site.ann, "why", "next"))


def test_a_held_job_keeps_its_place_and_only_an_admin_undoes_an_admins_hold(site):
    site.ann.create(pod("blocker", 0, gpu=8))
    eventually(site.admin.bound)
    for name in ("first", "second", "third", "fourth"):
        site.ann.create(gpu_job(name, 8))
        eventually(lambda name=name: any(each.startswith(name) for each in site.admin.gated()))
    assert site.says(site.ann, "hold", "first") == "job/first held\n"
    assert site.says(site.admin, "hold", "job", "second") == "job/second held by an admin\n"
    assert "its Job first is on hold." in site.says(site.ann, "why", "first")
    why = site.says(site.ann, "why", "second")
    assert re.search("its Job second is on hold, by an admin.* Ask an admin to run", why)
    assert "exit 1: caei: an admin has held" in site.says(site.ann, "unhold", "second")
    (its_pod,) = (name for name in site.admin.gated() if name.startswith("first"))
    assert "still waits: its Job first is on hold" in site.says(site.ann, "unhold", its_pod)
    assert "did you mean 'third'" in site.says(site.ann, "hold", "fourth", "thirb")
    assert site.controller.reaches("caei_jobs_waiting", 2, reason="held")
    site.admin.finish("blocker")
    assert eventually(lambda: running(site)) == ["third"]
    assert "No pod of third waits now" in site.says(site.ann, "hold", "third")
    assert "no longer held" in site.says(site.admin, "unhold", "first", "second")
    assert site.controller.reaches("caei_jobs_waiting", 0, reason="held")
    site.admin.finish(*site.admin.bound())
    assert eventually(lambda: running(site)) == ["first"]
    metadata = site.ann.call("GET", site.ann.path("Job", "second", "batch/v1"))["metadata"]
    assert {HOLD, ADMIN_HOLD}.isdisjoint(metadata["annotations"])


def test_a_bump_passes_its_users_jobs_and_an_admins_passes_all(site):
    site.admin.create(pod("blocker", 0, gpu=8))
    eventually(site.admin.bound)
    site.ann.create(*(pod(name, 0, gpu=8) for name in ("a1", "a2")))
    site.bob.create(pod("b1", 0, gpu=8), member("m1", cpu=0, gpu=4), member("m2", cpu=0, gpu=4))
    assert site.says(site.ann, "bump", "a2") == "pod/a2 bumped\n"
    assert site.says(site.admin, "bump", "gang/g").count("bumped by an admin") == 2

    def line():
        return [
            j["name"]
            for j in site.says(site.ann, "queue", "-o", "json")["jobs"]
            if j["ahead"] is not None
        ]

    assert line()[0] == "g"
    assert line().index("a2") < line().index("a1")
    assert "An admin has bumped it" in site.says(site.bob, "why", "g")
    site.admin.finish("blocker")
    eventually(lambda: running(site) == ["m1", "m2"])
    site.bob.delete("b1")
    site.admin.finish("m1", "m2")
    assert eventually(lambda: running(site)) == ["a2"]


def test_a_pause_of_the_cluster_lets_a_started_gang_finish(site):
    site.ann.create(member("m1", cpu=0, gpu=1), member("m2", cpu=0, gpu=1))
    eventually(lambda: len(running(site)) == 2)
    assert "exit 1" in site.says(site.ann, "pause", "-A")
    try:
        assert site.says(site.admin, "pause", "-A") == "cluster paused\n"
        assert site.controller.reaches("caei_paused", 1)
        site.admin.finish("m2", phase="Failed")
        site.ann.create(pod("new", 0, gpu=1), member("m3", cpu=0, gpu=1))
        eventually(lambda: running(site) == ["m1", "m3"])
        assert "whole cluster" in site.admin.told("new", "Paused")
        eventually(
            lambda: "paused admissions in the whole cluster" in site.says(site.ann, "why", "new")
        )
        assert "whole cluster is paused too" in site.says(site.admin, "resume")
    finally:
        site.says(site.admin, "resume", "-A")
    eventually(lambda: "new" in running(site))
