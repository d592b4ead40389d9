"""A Job of independent pods gives back only as many as are needed."""

import json
import time

import pytest

from caei.cli import main
from caei.kube import names
from caei.kube.client.api import STRATEGIC_PATCH
from caei.quantity import format_time
from tests.support.cluster import eventually
from tests.support.kubelet import kubelet
from tests.support.placement import ZONE
from tests.support.preemption import ON, Contest, gpu_job

ALL = ON | {"preemptionScope": "all"}


def sweep(pods=16, **fields):
    return gpu_job("sweep", parallelism=pods, completions=pods, completionMode="Indexed", **fields)


def fill_in_turn(contest, job):
    """Start a Job whose 16 pods become ready a second apart, so their removal order is known."""
    contest.fill(job, pods=16)
    for number, name in enumerate(sorted(contest.cluster.bound())):
        since = format_time(time.time() - 60 + number)
        ready = {"type": "Ready", "status": "True", "lastTransitionTime": since}
        status = {"status": {"phase": "Running", "conditions": [ready]}}
        path = contest.cluster.path("Pod", f"{name}/status")
        contest.cluster.api.request("PATCH", path, status, content_type=STRATEGIC_PATCH)
    eventually(lambda: contest.jobs()["sweep"]["status"].get("ready") == 16)


def parallelism(contest):
    return contest.jobs()["sweep"]["spec"]["parallelism"]


def test_a_job_of_sixteen_gives_back_one_pod_and_keeps_fifteen(cluster, run, capsys):
    contest, controller = Contest(cluster), run(**ALL)
    fill_in_turn(contest, sweep())
    before = cluster.bound()
    contest.arrive(1)
    eventually(contest.has_won)
    eventually(lambda: len(cluster.gated()) == 1 and not contest.held())
    controller.settle()
    assert len(cluster.bound() & before) == 15
    assert (parallelism(contest), contest.suspended(), contest.failures()) == (16, set(), [])
    main(["why", "sweep", "-n", contest.hog, f"--kubeconfig={cluster.kubeconfig}"])
    assert f"for {contest.other}/new" in capsys.readouterr().out

    cluster.finish("new", namespace=contest.other)
    eventually(lambda: len(cluster.bound()) == 16)


def test_the_winner_gets_the_room_of_the_pods_that_the_job_controller_chooses(cluster, run):
    contest, controller = Contest(cluster, "abc"), run(**ALL)
    with kubelet(cluster):
        contest.fill(sweep(12, gpu=2), pods=12)
        eventually(lambda: {p["status"]["phase"] for p in cluster.pods().values()} == {"Running"})
        contest.arrive(4)
        eventually(lambda: cluster.bound(contest.other) and not contest.held())
        controller.settle()
    history = json.loads(contest.jobs()["sweep"]["metadata"]["annotations"][names.PREEMPTIONS])
    assert history["count"] == 1  # a wrong guess would have needed another
    assert len(cluster.bound()) >= 6
    assert (cluster.overcommitted(), contest.failures()) == ([], [])


@pytest.mark.parametrize(
    ("config", "template"),
    [
        (ON, {}),
        (ALL, {"subdomain": "ring"}),
        (ALL, {"annotations": {names.PREFERRED_TOPOLOGY: ZONE}}),
        (ALL, {"labels": {"caei.dev/gang": "g"}, "annotations": {"caei.dev/gang-size": "16"}}),
    ],
    ids=["not opted in", "subdomain", "topology", "gang"],
)
def test_otherwise_it_stays_whole(cluster, run, config, template):
    contest, controller = Contest(cluster), run(**config)
    contest.fill(sweep(template=template), pods=16)
    contest.arrive(1)
    cluster.told("new", "WaitingForRoom", contest.other)
    controller.settle()
    assert (parallelism(contest), contest.held(), contest.terminating()) == (16, set(), [])


def test_release_restores_the_parallelism(cluster, run, capsys):
    contest, controller = Contest(cluster), run(**ALL)
    fill_in_turn(contest, sweep())
    contest.arrive(2)
    eventually(lambda: len(contest.terminating()) >= 2)
    controller.kill()
    assert parallelism(contest) < 16
    contest.kill(contest.terminating())
    assert main(["release", "-n", contest.hog, f"--kubeconfig={cluster.kubeconfig}"]) == 0
    assert "Resumed 1 Job." in capsys.readouterr().out
    assert (parallelism(contest), contest.held(), contest.failures()) == (16, set(), [])


def test_a_parallelism_that_its_user_sets_meanwhile_stays(cluster, run):
    contest, controller = Contest(cluster), run(**ALL)
    fill_in_turn(contest, sweep())
    contest.arrive(1)
    eventually(contest.terminating)
    contest.patch("sweep", {"spec": {"parallelism": 12}})
    eventually(lambda: contest.has_won() and not contest.held())
    controller.settle()
    assert parallelism(contest) == 12


def test_a_gang_key_that_is_added_meanwhile_neither_exempts_it_nor_keeps_it_small(cluster, run):
    contest, _ = Contest(cluster), run(**ALL)
    fill_in_turn(contest, sweep())
    cluster.finish(min(cluster.bound()))
    eventually(lambda: contest.jobs()["sweep"]["status"].get("succeeded"))
    contest.patch("sweep", {"metadata": {"annotations": {names.PREFERRED_TOPOLOGY: ZONE}}})
    contest.arrive(2)
    eventually(lambda: contest.has_won() and not contest.held())
    assert parallelism(contest) == 16


def test_a_pod_that_stays_terminating_does_not_keep_it_small(cluster, run):
    no_margin = "import caei.admission.model.jobs as j; j.TERMINATION_MARGIN_SECONDS = 1.0"
    contest, _ = Contest(cluster), run(**ALL, sabotage=no_margin)
    fill_in_turn(contest, sweep(grace=2))
    contest.arrive(1)
    eventually(contest.terminating)
    cluster.delete("new", namespace=contest.other)
    eventually(lambda: parallelism(contest) == 16 and not contest.held())
    assert contest.terminating()


def test_a_second_stop_that_is_never_written_does_not_keep_it_small(cluster, run, proxy):
    contest, controller = Contest(cluster), run(**ALL, kubeconfig=proxy.kubeconfig)
    fill_in_turn(contest, sweep())
    asked = set()

    def write_only_the_first(request):
        if request.method != "PATCH" or request.path != contest.path("sweep"):
            return None
        asked.add(keeps := json.loads(request.body)["spec"]["parallelism"])
        return 500 if keeps == 14 or 14 not in asked else None

    proxy.rule = write_only_the_first
    contest.arrive(1, "first")
    eventually(lambda: 15 in asked)
    contest.arrive(1, "second")
    eventually(contest.terminating)
    cluster.delete("second", namespace=contest.other)
    eventually(lambda: contest.has_won("first") and not contest.held())
    assert controller.reaches("caei_preemptions_total", 1)
    assert parallelism(contest) == 16
