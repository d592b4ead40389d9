"""The rights that preemption needs, and their confines."""

from concurrent.futures import ThreadPoolExecutor

from caei.kube.names import PREEMPTIBLE, PREEMPTIONS, SUSPENDED_FOR
from tests.support.cluster import eventually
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
