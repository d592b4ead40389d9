import signal

import pytest

from tests.support.cluster import eventually
from tests.support.manifests import job, member, named, node, pod

pytestmark = pytest.mark.slow


def bound(cluster, count):
    return eventually(lambda: len(names := cluster.bound()) == count and sorted(names))


def test_of_two_gangs_that_each_fit_alone_one_starts_whole(cluster, run):
    kueue = {
        "labels": {"kueue.x-k8s.io/pod-group-name": "y"},
        "annotations": {"kueue.x-k8s.io/pod-group-total-count": "2"},
    }
    cluster.create(node("a", cpu=6), member("x1", cpu=1), pod("y1", 2, **kueue))
    cluster.create(member("x2", cpu=3), pod("y2", 2, **kueue))
    run()
    assert bound(cluster, 2) == ["x1", "x2"]
    cluster.finish("x1", "x2")
    assert bound(cluster, 2) == ["y1", "y2"]


def test_a_gang_half_released_by_a_crash_is_finished_first(cluster, run, proxy):
    cluster.create(node("a"), member("one", cpu=2), member("two", cpu=2))
    proxy.rule = lambda request: 500 if request.ungates("two") else None
    first = run(kubeconfig=proxy.kubeconfig)
    bound(cluster, 1)
    first.kill()
    cluster.create(pod("cheap-1"), pod("cheap-2"))
    run()
    assert bound(cluster, 2) == ["one", "two"]


def test_no_member_starts_if_one_would_be_refused(cluster, run, proxy):
    cluster.create(node("a"), member("one"), member("two"))
    proxy.rule = lambda r: 403 if r.method == "PATCH" and "/two" in r.path else None
    run(kubeconfig=proxy.kubeconfig)
    assert "two" in cluster.told("one", "WriteFailed")
    assert cluster.gated() == {"one", "two"}


def test_no_gang_is_inferred_from_parallelism(cluster, run):
    cluster.create(node("a", cpu=3), job("plain", pod(""), parallelism=4, completions=5))
    run()
    cluster.finish(*bound(cluster, 3))
    assert bound(cluster, 2)


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("last", ["Succeeded", "Failed"])
def test_a_fifth_pod_or_a_replacement_starts_after_the_rest_have_finished(
    cluster, run, restart, last
):
    completions = 5 if last == "Succeeded" else 4
    cluster.create(node("a"), job("j", member("", size=4), parallelism=4, completions=completions))
    controller = run()
    names = bound(cluster, 4)
    if restart:
        controller.kill()
    cluster.finish(*names[1:])
    cluster.finish(names[0], phase=last)
    if restart:
        eventually(cluster.gated, 60)
        run()
    assert eventually(cluster.bound, 60).isdisjoint(names)


def test_a_cron_jobs_next_gang_starts_whole(cluster, run):
    """Each run is a Job of its own from one template, as a CronJob makes them."""
    cluster.create(node("a", cpu=2), job("run-1", member(""), parallelism=2, completions=2))
    controller = run()
    cluster.finish(*bound(cluster, 2))
    cluster.create(pod("other"))
    bound(cluster, 1)
    cluster.create(job("run-2", member(""), parallelism=2, completions=2))
    eventually(lambda: len(cluster.gated()) == 2)
    controller.settle()
    assert cluster.bound() == {"other"}
    cluster.finish("other")
    assert bound(cluster, 2)


def test_a_gang_cut_short_by_a_quota_holds_nothing_and_says_so(cluster, run):
    cluster.create(node("a", 8), named("v1", "ResourceQuota", "q", spec={"hard": {"pods": "3"}}))
    eventually(lambda: cluster.call("GET", cluster.path("ResourceQuota", "q"))["status"])
    cluster.create(job("j", member("", size=8), parallelism=8, completions=8))
    names = eventually(lambda: len(found := cluster.gated()) == 3 and found)
    run()
    assert "3 of 8 gang pods exist" in cluster.told(min(names), "GangIncomplete")
    other = cluster.add_namespace()
    cluster.create(pod("whole-node", 8), namespace=other)
    assert eventually(lambda: cluster.bound(other))


@pytest.mark.parametrize("size", ["0", "many", "5001"])
def test_a_gang_of_impossible_size_waits_and_the_rest_go_on(cluster, run, size):
    cluster.create(node("a"), member("odd", size=size), pod("fine"))
    run()
    assert "from 1 to 5000" in cluster.told("odd", "GangInvalid")
    assert bound(cluster, 1) == ["fine"]


def gang_job(size=4, **spec):
    return job("j", member("", size=size), **{"parallelism": size, "completions": size} | spec)


def gated(cluster, count):
    return eventually(lambda: len(names := cluster.gated()) == count and sorted(names), 60)


def test_a_gang_whose_pods_all_fail_starts_whole_again(cluster, run):
    cluster.create(node("a", cpu=3), *(member(f"old-{n}", size=3) for n in range(3)))
    controller = run()
    cluster.finish(*bound(cluster, 3), phase="Failed")
    cluster.create(pod("other"))
    bound(cluster, 1)
    cluster.create(member("new-0", size=3))
    assert "1 of 3" in cluster.told("new-0", "GangIncomplete")
    cluster.create(member("new-1", size=3), member("new-2", size=3))
    controller.settle()
    assert cluster.bound() == {"other"}
    cluster.finish("other")
    assert bound(cluster, 3) == ["new-0", "new-1", "new-2"]


def test_a_resumed_gang_starts_whole_though_an_old_pod_is_slow_to_terminate(cluster, run):
    def suspend(value):
        cluster.call("PATCH", cluster.path("Job", "j", "batch/v1"), {"spec": {"suspend": value}})

    cluster.create(*(node(f"n{n}", cpu=1) for n in range(4)), gang_job())
    controller = run()
    slow, *quick = bound(cluster, 4)
    suspend(True)
    eventually(lambda: all("deletionTimestamp" in p["metadata"] for p in cluster.pods().values()))
    for name in quick:
        cluster.delete(name)
    cluster.create(pod("other"))
    eventually(lambda: cluster.bound() == {slow, "other"})
    suspend(False)
    new = gated(cluster, 4)
    controller.settle()
    assert sorted(cluster.gated()) == new
    cluster.delete(slow)
    cluster.finish("other")
    assert bound(cluster, 4) == new


@pytest.mark.parametrize("restart", [False, True])
def test_a_gang_never_waits_for_pods_that_its_owner_will_not_create(cluster, run, restart):
    cluster.create(node("a"), gang_job(3, completionMode="Indexed"))
    controller = run()
    *done, last = bound(cluster, 3)
    if restart:
        controller.kill()
    cluster.finish(*done)
    path = cluster.path("Job", "j", "batch/v1")
    eventually(lambda: cluster.call("GET", path)["status"].get("succeeded") == 2)
    for name in done:
        cluster.delete(name)
    cluster.finish(last, phase="Failed")
    if restart:
        gated(cluster, 1)
        run()
    assert eventually(cluster.bound, 60) != {last}


def test_a_failed_gang_that_was_scaled_down_starts_with_what_comes_back(cluster, run):
    cluster.create(node("a"), gang_job(2))
    controller = run()
    old = bound(cluster, 2)
    controller.kill()
    cluster.finish(*old, phase="Failed")
    cluster.call("PATCH", cluster.path("Job", "j", "batch/v1"), {"spec": {"parallelism": 1}})
    new = gated(cluster, 1)
    run()
    assert bound(cluster, 1) == new


@pytest.mark.parametrize(("cpu", "winners"), [(1, {"new"}), (2, {"cheap-1", "cheap-2"})])
def test_a_replacement_goes_first_only_if_it_is_no_larger(cluster, run, cpu, winners):
    cluster.create(node("a", cpu=1 + cpu), member("one"), member("two"))
    controller = run()
    bound(cluster, 2)
    controller.kill()
    cluster.delete("two")
    cluster.create(pod("cheap-1", cpu / 2), pod("cheap-2", cpu / 2), member("new", cpu=cpu))
    run()
    assert eventually(lambda: cluster.bound() == {"one", *winners})


def test_the_large_member_of_an_uneven_gang_is_replaced_first(cluster, run):
    cluster.create(node("a", cpu=3), member("launcher"), member("worker", cpu=2))
    controller = run()
    bound(cluster, 2)
    controller.kill()
    cluster.delete("worker")
    cluster.create(pod("cheap-1"), pod("cheap-2"), member("new", cpu=2))
    run()
    assert bound(cluster, 2) == ["launcher", "new"]


def test_waiting_pods_that_change_their_gang_stay_in_the_queue(cluster, run):
    pods = {f"p{n}": member(f"p{n}", gang=f"old-{n}", size=1) for n in range(12)}
    cluster.create(*pods.values())
    controller = run()
    cluster.told("p11", "NoEligibleNode")
    controller.process.send_signal(signal.SIGSTOP)  # so that one round sees many changes
    for name in pods:
        cluster.patch(name, {"metadata": {"labels": {"caei.dev/gang": f"new-{name}"}}})
    cluster.create(node("a", cpu=12))
    controller.process.send_signal(signal.SIGCONT)
    assert bound(cluster, 12)


@pytest.mark.parametrize(("fellow", "winner"), [("runs", "again"), ("succeeded", "cheap")])
def test_a_replacement_goes_first_only_while_a_fellow_runs(cluster, run, fellow, winner):
    cluster.create(node("a", cpu=4), member("small", cpu=1), member("large", cpu=3))
    first = run()
    bound(cluster, 2)
    first.kill()
    cluster.delete("large")
    cluster.finish(*["small"] * (fellow == "succeeded"))
    cluster.create(member("again", cpu=3), pod("cheap", 2))
    run()
    assert eventually(lambda: cluster.bound() - {"small"}) == {winner}
