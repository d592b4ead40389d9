"""The rights that preemption needs, and their confines."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

from caei.kube.names import PREEMPTIBLE, PREEMPTIONS, SUSPENDED_FOR
from tests.support import operators as op
from tests.support.cluster import eventually
from tests.support.manifests import named, pod
from tests.support.preemption import ON, Contest, gpu_job

SUSPEND = {"metadata": {"annotations": {SUSPENDED_FOR: "{}"}}, "spec": {"suspend": True}}


def test_the_rights_come_with_the_setting_and_a_policy_confines_them(cluster, release):
    release.install()
    contest = Contest(cluster, namespace=release.managed)
    cluster.create(gpu_job("j"), gpu_job("users", suspend=True), namespace=contest.hog)
    caei = cluster.seen_by(cluster.token("caei", release.namespace), contest.hog)
    rule = {"apiGroups": ["batch"], "resources": ["jobs"], "verbs": ["patch"]}
    user = cluster.seen_by(cluster.account([rule], contest.hog), contest.hog)

    def refusal(who, patch, name="j"):
        return cluster.refusal(lambda: who.call("PATCH", contest.path(name), patch, dryRun="All"))

    assert "cannot patch" in refusal(caei, SUSPEND)
    release.install(config=ON)
    eventually(lambda: "may only suspend" in refusal(caei, {"spec": {"suspend": True}}))
    assert refusal(caei, SUSPEND) == ""
    for more in ({"parallelism": 9}, {"ttlSecondsAfterFinished": 0}):
        assert "may change only" in refusal(caei, SUSPEND | {"spec": {"suspend": True, **more}})
    for more in ({"labels": {"job-name": None}}, {"annotations": {SUSPENDED_FOR: "{}", "a": "b"}}):
        assert "may change only" in refusal(
            caei, SUSPEND | {"metadata": SUSPEND["metadata"] | more}
        )
    assert "may only suspend" in refusal(caei, {"spec": {"suspend": False}}, "users")
    assert "may only suspend" in refusal(caei, SUSPEND, "users")
    assert "only caei may write" in refusal(
        user, {"metadata": {"annotations": {PREEMPTIONS: "{}"}}}
    )
    assert refusal(user, {"spec": {"suspend": True, "parallelism": 2}}) == ""

    opt_out = {"metadata": {"annotations": {PREEMPTIBLE: "false"}}}
    cluster.patch(contest.hog, opt_out, "Namespace")
    eventually(lambda: "no Job in this namespace" in refusal(caei, SUSPEND))
    contest.patch("j", SUSPEND)
    eventually(lambda: "To keep it suspended" in refusal(user, {"spec": {"suspend": True}}))
    undo = {"metadata": {"annotations": {SUSPENDED_FOR: None}}}
    eventually(lambda: refusal(user, undo) == "")


def test_uninstalling_in_the_middle_of_a_preemption(cluster, release):
    release.install(config=ON)
    contest, controller = Contest(cluster, "a", release.managed), release.start_controller()
    contest.fill(*(gpu_job(f"j{n}", 2, template={"gates": ()}) for n in range(4)))
    contest.arrive(4)
    eventually(lambda: len(contest.terminating()) == 2)
    first, second = contest.terminating()
    contest.kill([first])
    eventually(lambda: len(cluster.gated(contest.hog)) == 1)
    controller.kill()
    with ThreadPoolExecutor(1) as pool:
        output = pool.submit(release.uninstall)
        eventually(lambda: not cluster.gated(contest.hog), 60)
        assert len(contest.suspended()) == 1
        contest.kill([second])
        assert "Resumed 1 Job." in output.result()
    assert contest.suspended() == contest.held() == cluster.gated(contest.hog) == set()
    assert contest.failures() == []


def test_a_wider_scope_brings_rights_that_the_policy_confines_too(cluster, release):
    contest, owners = Contest(cluster, namespace=release.managed), [op.jobset(), op.pytorch()]
    for owner in owners:
        op.install(cluster, owner)
    release.install(config=ON)
    cluster.create(gpu_job("j", parallelism=4, completions=4), namespace=contest.hog)
    caei = cluster.seen_by(cluster.token("caei", release.namespace), contest.hog)
    paths = [op.path_of(caei, owner) for owner in owners]
    for owner in owners:
        op.submit(cluster, owner, contest.hog)

    def refusal(path, note="{}", **spec):
        patch = {"metadata": {"annotations": {SUSPENDED_FOR: note}}, "spec": spec}
        return cluster.refusal(lambda: caei.call("PATCH", path, patch, dryRun="All"))

    job, note = contest.path("j"), '{"keeps":3,"parallelism":4}'
    assert "cannot patch" in refusal(paths[0], suspend=True)
    eventually(lambda: "may change only" in refusal(job, note, parallelism=3))

    release.install(config=ON | {"preemptionScope": "all"})
    eventually(lambda: refusal(job, note, parallelism=3) == "")
    eventually(lambda: "may change only" in refusal(paths[0], suspend=True, managedBy="me"))
    assert refusal(paths[0], suspend=True) == refusal(paths[1], runPolicy={"suspend": True}) == ""
    assert "may change only" in refusal(paths[1], runPolicy={"suspend": True, "backoffLimit": 0})
    assert "may only suspend" in refusal(paths[0], None, suspend=True)

    assert "may only lower" in refusal(job, note.replace("4", "9"), parallelism=3)
    assert "may only" in refusal(job, note, parallelism=5)
    contest.patch(
        "j", {"metadata": {"annotations": {SUSPENDED_FOR: note}}, "spec": {"parallelism": 3}}
    )
    assert "restore what it noted" in refusal(job, None, parallelism=5)
    assert refusal(job, None, parallelism=4) == ""


def test_a_users_helm_upgrade_passes_while_its_job_is_suspended(cluster, release, tools, tmp_path):
    release.install(config=ON)
    contest, controller = Contest(cluster, "a", release.managed), release.start_controller()
    (tmp_path / "templates").mkdir()
    (tmp_path / "Chart.yaml").write_text("{apiVersion: v2, name: theirs, version: 1.0.0}")
    (tmp_path / "templates/job.yaml").write_text(json.dumps(gpu_job("j", 8)))
    rule = {"apiGroups": ["", "batch"], "resources": ["jobs", "secrets"], "verbs": ["*"]}
    user = cluster.kubeconfig_for(cluster.account([rule], contest.hog))
    upgrade = [tools("helm"), "upgrade", "--install", "theirs", tmp_path, f"--kubeconfig={user}"]
    subprocess.run([*upgrade, f"--namespace={contest.hog}"], check=True)
    eventually(lambda: cluster.bound(contest.hog))
    urgent = named("scheduling.k8s.io/v1", "PriorityClass", contest.hog, value=9)
    cluster.create(urgent, pod("new", gpu=8, priorityClassName=contest.hog), namespace=contest.hog)
    eventually(contest.terminating)

    subprocess.run([*upgrade, f"--namespace={contest.hog}"], check=True)
    assert contest.suspended() == {"j"}
    contest.kill(contest.terminating())
    eventually(lambda: cluster.bound(contest.hog) == {"new"} and not contest.suspended())
    assert (contest.failures(), "Traceback" in controller.output) == ([], False)
