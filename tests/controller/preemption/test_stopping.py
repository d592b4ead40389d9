"""Who is stopped on a real control plane, and what becomes of them."""

import json
import time

import pytest

from caei.cli import main
from caei.kube.names import CHECKPOINT_INTERVAL, PREEMPTIBLE, PREEMPTIONS
from caei.simulator.workload import GPU
from tests.support import operators, placement
from tests.support.cluster import eventually, is_gated, name_of
from tests.support.manifests import named, node, pod
from tests.support.preemption import ON, Contest, gpu_job


def test_a_tenant_gets_its_share_back_only_with_preemption(cluster, run, capsys):
    contest, off = Contest(cluster), run(incomes="tenant")
    contest.fill(*(gpu_job(f"j{n}") for n in range(16)))
    contest.arrive()
    cluster.told("new", "WaitingForRoom", contest.other)
    off.settle()
    assert not contest.suspended()
    off.stop()

    dry = run("--dry-run", **ON)
    eventually(lambda: len(dry.logged("would preempt")) == 8)
    dry.settle()
    assert not contest.suspended()
    foreseen = {line["job"].partition("/")[2] for line in dry.logged("would preempt")}

    controller, began = run(**ON), time.monotonic()
    eventually(lambda: len(contest.terminating()) == 8)
    victims = contest.suspended()
    assert victims == foreseen
    winner = eventually(
        lambda: (p := cluster.pod("new", contest.other))["status"].get("nominatedNodeName") and p
    )
    assert is_gated(winner)
    assert {
        cluster.pod(n)["metadata"]["deletionGracePeriodSeconds"] for n in contest.terminating()
    } == {30}
    main(["why", "new", "-n", contest.other, f"--kubeconfig={cluster.kubeconfig}"])
    assert "are being stopped for it" in capsys.readouterr().out

    eventually(contest.has_won)
    assert time.monotonic() - began < 20
    eventually(lambda: len(cluster.gated()) == 8 and not contest.held())
    controller.settle()
    assert (len(cluster.bound()), contest.suspended(), contest.failures()) == (8, set(), [])

    message = cluster.told(min(victims), "Preempted")
    assert f"Stopped for {contest.other}/new of the tenant {contest.other}" in message
    assert f"of work on 1 {GPU}" in message
    eventually(lambda: str(cluster.events("new", contest.other)).count("Stopped the Job") == 8)
    assert controller.reaches("caei_preemptions_total", 8, tenant=cluster.namespace)
    assert controller.metric("caei_work_lost_seconds_total", resource=GPU) > 8
    assert controller.reaches("caei_jobs_suspended", 0)


@pytest.mark.parametrize("restart", [False, True])
def test_a_victim_keeps_its_age_and_is_stopped_three_times_at_most(cluster, run, restart):
    contest, controller = Contest(cluster, "a"), run(**ON)
    contest.fill(gpu_job("old", 4), pod("bare", 0, gpu=4))
    time.sleep(1.1)
    cluster.create(pod("younger", 0, gpu=4))
    time.sleep(1.1)  # timestamps have whole seconds
    for turn in range(3):
        contest.arrive(4, f"new{turn}")
        eventually(lambda turn=turn: contest.has_won(f"new{turn}") and len(cluster.gated()) == 2)
        if restart:
            controller.kill()
            controller = run(**ON)
        cluster.finish(f"new{turn}", namespace=contest.other)
        eventually(lambda: len(cluster.bound()) == 2)
        assert cluster.gated() == {"younger"}
    contest.arrive(4)
    cluster.told("new", "WaitingForRoom", contest.other)
    controller.settle()
    assert json.loads(contest.jobs()["old"]["metadata"]["annotations"][PREEMPTIONS])["count"] == 3
    assert (contest.suspended(), contest.failures()) == (set(), [])


def test_jobs_that_are_never_stopped(cluster, run):
    def rule(action):
        return {"rules": [{"action": action, "onExitCodes": {"operator": "In", "values": [143]}}]}

    operators.install(cluster, named("kueue.x-k8s.io/v1beta2", "LocalQueue", "q"))
    contest, controller = Contest(cluster), run(**ON)
    (owner,) = cluster.create(named("v1", "ConfigMap", "owner"))
    owned, queued = gpu_job("owned"), gpu_job("queued")
    reference = {"apiVersion": "v1", "kind": "ConfigMap", "name": "owner", "controller": True}
    owned["metadata"]["ownerReferences"] = [reference | {"uid": owner["metadata"]["uid"]}]
    queued["metadata"]["labels"] = {"kueue.x-k8s.io/queue-name": "q"}
    budget = {"minAvailable": 1, "selector": {"matchLabels": {"job-name": "guarded"}}}
    cluster.create(named("policy/v1", "PodDisruptionBudget", "pdb", spec=budget))
    contest.fill(
        *(pod("bare", 0, gpu=1), owned, queued, gpu_job("guarded")),
        gpu_job("not-admitted", template={"gates": ()}),
        gpu_job("fails", podFailurePolicy=rule("FailJob")),
        gpu_job("deadline", activeDeadlineSeconds=9999),
        gpu_job("work-queue", parallelism=2),
        pods=9,
    )
    cluster.finish(next(name for name in cluster.bound() if name.startswith("work-queue")))
    eventually(lambda: contest.jobs()["work-queue"]["status"].get("succeeded"))
    contest.fill(
        pod("filler", 0, gpu=7 - 3),
        *(pod(f"f{n}", 0, gpu=1) for n in range(3)),
        gpu_job("plain", podFailurePolicy=rule("Ignore")),
        pods=13,
    )
    for number in range(4):
        contest.arrive(1, f"new{number}")
    eventually(lambda: contest.has_won("new0"))
    cluster.told("new1", "WaitingForRoom", contest.other)
    controller.settle()
    assert [line["job"] for line in controller.logged("preempted")] == [f"{contest.hog}/plain"]


def test_a_namespace_opts_out_and_a_pod_may_never_preempt(cluster, run):
    def annotate(**values):
        cluster.patch(contest.hog, {"metadata": {"annotations": values}}, "Namespace")

    contest, controller = Contest(cluster, "a"), run(**ON)
    polite = named("scheduling.k8s.io/v1", "PriorityClass", contest.hog, value=9)
    cluster.create(polite | {"preemptionPolicy": "Never"})
    contest.fill(gpu_job("j0", 4), gpu_job("j1", 4))
    contest.arrive(4, "polite", priorityClassName=contest.hog)
    cluster.told("polite", "WaitingForRoom", contest.other)
    annotate(**{PREEMPTIBLE: "no", CHECKPOINT_INTERVAL: "often"})
    assert "It counts as false" in cluster.told(contest.hog, "InvalidPreemptible")
    assert "such as 30m" in cluster.told(contest.hog, "InvalidCheckpointInterval")
    annotate(**{PREEMPTIBLE: "false", CHECKPOINT_INTERVAL: "1s"})
    contest.arrive(4)
    cluster.told("new", "WaitingForRoom", contest.other)
    controller.settle()
    assert not contest.suspended()
    annotate(**{PREEMPTIBLE: None})
    eventually(contest.has_won)
    assert eventually(lambda: controller.metric("caei_work_lost_seconds_total", resource=GPU)) < 4


def test_a_parallel_job_and_a_gang_of_jobs_are_stopped_whole_and_come_back_whole(cluster, run):
    gang = {"labels": {"caei.dev/gang": "g"}, "annotations": {"caei.dev/gang-size": "2"}}
    contest, controller = Contest(cluster, "a"), run(**ON)
    members = [gpu_job(name, template=gang) for name in ("left", "right")]
    wide = gpu_job("wide", parallelism=2, completions=2)
    contest.fill(pod("bare", 0, gpu=4), *members, wide, pods=5)
    contest.arrive(3)
    eventually(lambda: contest.suspended() == {"left", "right", "wide"})
    eventually(lambda: contest.has_won() and len(cluster.bound()) == 2)
    assert all(name.startswith(("bare", "wide")) for name in cluster.bound())
    assert controller.reaches("caei_preemptions_total", 2)
    cluster.finish("new", namespace=contest.other)
    eventually(lambda: len(cluster.bound()) == 5)
    assert contest.failures() == []


def test_three_victims_under_a_budget_that_allows_one(cluster, run):
    contest, controller = Contest(cluster, "a"), run(**ON)
    budget = {"minAvailable": 7, "selector": {}}
    cluster.create(named("policy/v1", "PodDisruptionBudget", "pdb", spec=budget))
    contest.fill(*(gpu_job(f"j{n}") for n in range(8)))
    ready = {"status": {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}}
    for name in cluster.bound():
        cluster.patch(f"{name}/status", ready)
    path = cluster.path("PodDisruptionBudget", "pdb", "policy/v1")
    eventually(lambda: cluster.call("GET", path)["status"]["disruptionsAllowed"] == 1)
    contest.arrive(3, "three")
    cluster.told("three", "WaitingForRoom", contest.other)
    controller.settle()
    assert not contest.suspended()
    cluster.delete("three", namespace=contest.other)
    for name in ("new", "next"):
        contest.arrive(1, name)
    eventually(contest.has_won)
    cluster.told("next", "WaitingForRoom", contest.other)
    controller.settle()
    assert len(controller.logged("preempted")) == 1


def test_nothing_is_stopped_while_a_rule_would_still_keep_the_winner_out(cluster, run):
    contest, controller = Contest(cluster, "a"), run(**ON)
    contest.fill(gpu_job("j0", 4), gpu_job("j1", 4), pod("server", **placement.port()))
    contest.arrive(**placement.port(gpu=4))
    cluster.told("new", "PlacementRule", contest.other)
    controller.settle()
    assert not contest.suspended()
    cluster.finish("server")
    eventually(contest.has_won)


def test_with_job_incomes_a_higher_priority_preempts(cluster, run):
    contest, _ = Contest(cluster, "a"), run(preemption=True)
    (urgent,) = cluster.create(named("scheduling.k8s.io/v1", "PriorityClass", contest.hog, value=9))
    contest.fill(gpu_job("low", 8))
    contest.arrive(1, "equal")
    cluster.told("equal", "WaitingForRoom", contest.other)
    assert not contest.suspended()
    contest.arrive(priorityClassName=name_of(urgent))
    eventually(contest.has_won)


def test_a_job_that_finds_no_victims_does_not_hold_up_a_smaller_one(cluster, run):
    contest, _ = Contest(cluster, "a"), run(**ON)
    contest.fill(gpu_job("j0", 4), gpu_job("j1", 4))
    contest.arrive(7, "seven")
    cluster.told("seven", "WaitingForRoom", contest.other)
    contest.arrive(4)
    eventually(contest.has_won)


def test_an_even_split_of_the_fast_nodes_stands_whoever_uses_the_slow_ones(cluster, run):
    contest, controller = Contest(cluster, ()), run(**ON)
    cluster.create(*(node(name, gpu=8, labels={"kind": name}) for name in ("fast", "slow")))
    fast, slow = ({"nodeSelector": {"kind": name}} for name in ("fast", "slow"))
    contest.fill(gpu_job("f", 4, template=fast), gpu_job("s", 8, template=slow))
    contest.arrive(4, "first", **fast)
    contest.arrive(4, **fast)
    cluster.told("new", "WaitingForRoom", contest.other)
    controller.settle()
    assert not contest.suspended()


def test_a_pod_that_is_deleted_with_a_weeks_grace_spares_nobody(cluster, run):
    contest, _ = Contest(cluster, "abc"), run(**ON)
    contest.fill(pod("slow", 0, gpu=8), gpu_job("j0", 8), gpu_job("j1", 8))
    cluster.call("DELETE", cluster.path("Pod", "slow"), {"gracePeriodSeconds": 7 * 86400})
    contest.arrive()
    contest.kill(eventually(lambda: set(contest.terminating()) - {"slow"}))
    eventually(lambda: cluster.bound(contest.other))
