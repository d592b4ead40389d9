"""A preemption that is cut short leaves no Job suspended, and no room held."""

import time

import pytest

from caei.cli import main
from caei.kube.names import SUSPENDED_FOR
from tests.support.cluster import eventually
from tests.support.manifests import pod
from tests.support.preemption import ON, Contest, gpu_job
from tests.support.proxy import once

pytestmark = pytest.mark.slow


def begun(cluster, run, grace=30, **config):
    """Two of four Jobs are terminating for the newcomer."""
    contest, controller = Contest(cluster, "a"), run(**ON, **config)
    contest.fill(*(gpu_job(f"j{n}", 2, grace) for n in range(4)))
    contest.arrive(4)
    eventually(lambda: len(contest.terminating()) == 2)
    return contest, controller


def suspends(request):
    return b'"suspend":true' in request.body and "dryRun" not in request.query


def test_room_that_comes_free_early_is_sold_to_nobody_even_after_a_crash(cluster, run):
    contest, controller = begun(cluster, run)
    first, second = contest.terminating()
    contest.kill([first])
    eventually(lambda: len(cluster.gated()) == 1)
    controller.kill()
    controller = run(**ON)
    cluster.create(pod("intruder", 0, gpu=1))
    eventually(lambda: cluster.pod("new", contest.other)["status"].get("nominatedNodeName"))
    controller.settle()
    assert (len(cluster.gated()), len(contest.suspended())) == (2, 1)
    contest.kill([second])
    eventually(lambda: contest.has_won() and not contest.suspended())
    assert controller.logged("preempted") == contest.failures() == []


def test_a_successor_finishes_what_a_crash_left_half_done(cluster, run, proxy):
    contest = Contest(cluster, "a")
    controller = run(kubeconfig=proxy.kubeconfig, writers=1, **ON)
    contest.fill(*(gpu_job(f"j{n}", 2) for n in range(4)))
    once(proxy, suspends, controller.kill)
    contest.arrive(4)
    eventually(lambda: controller.process.poll() and contest.terminating())
    contest.kill(contest.terminating())
    successor = run(**ON)
    eventually(lambda: contest.has_won() and len(cluster.gated()) == 2 and not contest.held())
    assert len(successor.logged("preempted")) == 1


def test_a_victim_that_never_goes(cluster, run):
    contest, controller = begun(cluster, run, grace=1)
    contest.kill(contest.terminating()[:1])
    eventually(lambda: len(cluster.gated()) == 1)
    # After the deadline the half that came free is sold, and the other half is still taken.
    eventually(lambda: not cluster.gated(), 60)
    eventually(lambda: "nominatedNodeName" not in cluster.pod("new", contest.other)["status"])
    controller.kill()
    run(**ON).settle()
    assert (len(contest.suspended()), len(contest.terminating())) == (1, 1)
    assert cluster.overcommitted() == []
    cluster.finish(min(cluster.bound() - set(contest.terminating())))
    eventually(lambda: contest.kill(contest.terminating()) or not contest.suspended())


def test_after_a_victim_that_never_goes_the_winner_stops_another(cluster, run):
    contest = Contest(cluster, "a")
    run(**ON)
    contest.fill(*(gpu_job(f"j{n}", 2, grace=1) for n in range(4)))
    contest.arrive(2)
    [stuck] = eventually(contest.terminating)
    began = time.monotonic()
    [other] = eventually(lambda: set(contest.terminating()) - {stuck}, 150)
    assert time.monotonic() - began > 60
    contest.kill([other])
    eventually(lambda: cluster.bound(contest.other))
    assert contest.failures() == []


def test_the_winner_is_deleted(cluster, run):
    contest, controller = begun(cluster, run)
    cluster.delete("new", namespace=contest.other)
    contest.kill(contest.terminating())
    eventually(lambda: len(cluster.bound()) == 4 and not contest.held())
    assert len(controller.logged("preempted")) == 2


def test_the_winners_node_is_lost(cluster, run):
    contest, controller = begun(cluster, run)
    cluster.delete("a", "Node")
    cluster.told("new", "NoEligibleNode", contest.other)
    contest.kill(contest.terminating())
    eventually(lambda: not contest.suspended())
    eventually(lambda: "nominatedNodeName" not in cluster.pod("new", contest.other)["status"])
    assert len(controller.logged("preempted")) == 2


@pytest.mark.parametrize("fault", [500, 409, "lose"])
def test_failed_writes_are_retried(cluster, run, proxy, fault):
    faults = iter([fault, fault, None] * 9)
    proxy.rule = lambda r: (
        next(faults, None) if r.method == "PATCH" and "/jobs/" in r.path else None
    )
    contest, controller = begun(cluster, run, kubeconfig=proxy.kubeconfig)
    eventually(lambda: contest.has_won() and not contest.held())
    assert controller.reaches("caei_preemptions_total", 2)


def test_one_refusal_stops_nobody(cluster, run, proxy):
    proxy.rule = lambda r: 403 if r.method == "PATCH" and r.path.endswith("/jobs/j0") else None
    contest, controller = Contest(cluster, "a"), run(kubeconfig=proxy.kubeconfig, **ON)
    contest.fill(pod("bare", 0, gpu=4), gpu_job("j0", 2), gpu_job("j1", 2))
    contest.arrive(4)
    eventually(lambda: controller.logged("suspension failed"))
    cluster.told("new", "WaitingForRoom", contest.other)
    assert not contest.suspended()


@pytest.mark.parametrize("how", ["annotation removed", "applied", "toggled"])
def test_a_job_that_its_user_suspended_is_never_resumed(cluster, run, how):
    contest, controller = begun(cluster, run)
    kept, other = sorted(contest.suspended())
    controller.kill()
    if how == "annotation removed":
        contest.patch(kept, {"metadata": {"annotations": {SUSPENDED_FOR: None}}})
    elif how == "applied":
        body = {"apiVersion": "batch/v1", "kind": "Job", "spec": {"suspend": True}}
        kind = "application/apply-patch+yaml"
        query = {"fieldManager": "user"}
        cluster.api.request("PATCH", contest.path(kept), body, query=query, content_type=kind)
    else:
        for value in (False, True):
            contest.patch(kept, {"spec": {"suspend": value}})
    run(**ON)
    eventually(lambda: contest.has_won() and not contest.held())
    assert contest.suspended() == {kept} != {other}


def test_a_suspension_that_a_gitops_tool_undoes_counts_as_one_stop(cluster, run):
    contest, controller = begun(cluster, run)
    undone = min(contest.suspended())
    contest.patch(undone, {"spec": {"suspend": False}})
    eventually(lambda: controller.logged("suspension undone by somebody else"))
    assert '"count":1' in str(contest.jobs()[undone]["metadata"]["annotations"])
    eventually(lambda: contest.has_won() and not contest.held())


def test_jobs_are_resumed_even_if_preemption_has_been_turned_off(cluster, run):
    contest, controller = begun(cluster, run)
    controller.kill()
    run(incomes="tenant").settle()
    assert len(contest.suspended()) == 2
    contest.kill(contest.terminating())
    eventually(lambda: contest.suspended() == contest.held() == set())
    assert contest.failures() == []


def test_release_resumes_them_and_ungates_their_pods(cluster, run, capsys):
    contest, controller = begun(cluster, run)
    controller.kill()
    contest.kill(contest.terminating())
    flags = ["release", "-n", contest.hog, f"--kubeconfig={cluster.kubeconfig}"]
    assert main([*flags, "--dry-run"]) == 0
    assert capsys.readouterr().out.count("would resume the Job") == 2
    assert main(flags) == 0
    assert capsys.readouterr().out == "Resumed 2 Jobs.\nReleased 2 pods.\n"
    assert contest.suspended() == contest.held() == cluster.gated() == set()
