"""Operators' jobs that lose a part, change, or are stopped at a bad time, with real controllers."""

from contextlib import closing

import pytest

from caei.kube import names
from tests.support import real_operators as op
from tests.support.cluster import Cluster, eventually, name_of
from tests.support.helm import Release
from tests.support.kubelet import exit_with, kubelet
from tests.support.manifests import named, node, pod
from tests.support.placement import RACK

pytestmark = pytest.mark.slow

_LAST = {"launcherCreationPolicy": "WaitForWorkersReady"}
_IN_A_RACK = {names.REQUIRED_TOPOLOGY: RACK}


@pytest.fixture(scope="module")
def caei(plane, tools):
    config = {"interval": 0.2, "preemption": True, "preemptionScope": "all", "readyTimeout": "15s"}
    with (
        closing(Cluster(plane.kubeconfig, plane.directory)) as admin,
        closing(Release(admin, tools("helm"))) as release,
    ):
        release.install(config=config)
        yield release.start_controller()


@pytest.fixture
def cluster(plane, caei, tmp_path):
    with op.operators_cluster(plane, tmp_path) as cluster:
        labels = {names.MANAGED: "true", names.QUEUE_SERVICES: "true"}
        cluster.namespace = cluster.urgent = cluster.add_namespace(labels=labels)
        cluster.create(named("scheduling.k8s.io/v1", "PriorityClass", cluster.urgent, value=9))
        yield cluster
    assert '"level": "error"' not in caei.output


def start(cluster, job, pods=4):
    job.submit(cluster)
    eventually(lambda: len(job.running(cluster)) == pods)


def press(cluster, gpu=1):
    cluster.create(pod("urgent", gpu=gpu, priorityClassName=cluster.urgent))


def retried(**fields):
    """A pod whose loss does not fail its job."""
    return pod("", gpu=1, restartPolicy="OnFailure", **fields)


def notes(cluster, job):
    return job.read(cluster)["metadata"].get("annotations", {})


def assert_is_spared(cluster, caei, job, gpu=1):
    caei.settle()
    press(cluster, gpu)
    eventually(lambda: cluster.events("urgent"))
    caei.settle()
    assert names.PREEMPTIONS not in notes(cluster, job)


@pytest.mark.parametrize(
    "job",
    [
        op.mpijob(workers=2, annotations=_IN_A_RACK, **_LAST),
        op.leaderworkerset(size=3, startupPolicy="LeaderReady", annotations=_IN_A_RACK),
        op.jobset(jobs=((1, 1), (1, 2)), order="Ready", annotations=_IN_A_RACK),
    ],
    ids=["MPIJob", "LeaderWorkerSet", "JobSet"],
)
def test_a_topology_key_on_the_owner_holds_for_its_later_stages(cluster, job):
    cluster.create(*(node(name, gpu=2, labels={RACK: name[0]}) for name in ("a1", "b1", "b2")))
    with kubelet(cluster):
        start(cluster, job, 3)
    assert set(cluster.nodes_of().values()) == {"b1", "b2"}


def test_a_jobset_is_spared_if_one_of_its_jobs_has_a_deadline(cluster, caei):
    job = op.jobset(jobs=((1, 1), (1, 3)), order=None)
    job.manifest["spec"]["replicatedJobs"][1]["template"]["spec"]["activeDeadlineSeconds"] = 600
    cluster.create(node("a", cpu=16, gpu=4))
    with kubelet(cluster):
        start(cluster, job)
        assert_is_spared(cluster, caei, job)


def test_a_rayjob_is_spared_if_it_has_a_deadline_for_starting(cluster, caei):
    cluster.create(node("a", cpu=16, gpu=4))
    with kubelet(cluster):
        start(cluster, job := op.rayjob(preRunningDeadlineSeconds=600), 5)
        assert_is_spared(cluster, caei, job)


@pytest.mark.parametrize(
    ("job", "done"),
    [(op.jobset(jobs=((3, 1), (1, 1)), order=None), "g-a-0"), (op.kubeflow("TFJob"), "g-worker-1")],
    ids=["JobSet", "TFJob"],
)
def test_a_gang_of_which_a_part_has_finished_is_spared(cluster, caei, job, done):
    cluster.create(node("a", cpu=16, gpu=4))
    with kubelet(cluster):
        start(cluster, job)
        exit_with(cluster, next(p for n, p in job.running(cluster).items() if n.startswith(done)))
        eventually(lambda: "'succeeded': 1" in str(job.read(cluster)["status"]))
        assert_is_spared(cluster, caei, job, gpu=2)


@pytest.mark.parametrize(
    "job", [op.kubeflow("PyTorchJob"), op.jobset(), op.mpijob()], ids=["PyTorch", "JobSet", "MPI"]
)
def test_a_job_whose_templates_have_the_gate_is_stopped_in_any_namespace(cluster, job):
    cluster.namespace = cluster.add_namespace()
    cluster.create(node("a", cpu=16, gpu=4))
    with kubelet(cluster):
        start(cluster, job)
        press(cluster)
        eventually(lambda: cluster.bound() == {"urgent"})


def test_a_rayjob_stays_stopped_while_its_pods_outlive_their_cluster(plane, cluster, caei):
    job = op.rayjob(workers=2, submitter=pod("", gpu=1))
    cluster.create(node("a", cpu=16, gpu=4))
    with kubelet(cluster):
        start(cluster, job)
        plane.kill("kube-controller-manager")  # and with it the garbage collector
        try:
            press(cluster, gpu=4)
            eventually(lambda: job.read(cluster)["status"]["jobDeploymentStatus"] == "Suspended")
            caei.settle()
            assert job.running(cluster)
            assert job.is_told_to_suspend(cluster)
        finally:
            plane.start_controller_manager()
        eventually(lambda: "urgent" in cluster.bound(), 60)
        assert '"count":1' in notes(cluster, job)[names.PREEMPTIONS]


def test_after_an_empty_first_job_the_second_buys_the_rest(cluster, caei):
    job = op.jobset(jobs=((0, 1), (1, 2), (1, 1)), order="InOrder")
    cluster.create(node("a", cpu=16, gpu=2))
    with kubelet(cluster):
        job.submit(cluster)
        eventually(lambda: len(cluster.pods()) == 2)
        caei.settle()
        assert len(cluster.gated()) == 2
        cluster.create(node("b", gpu=1))
        eventually(lambda: len(job.running(cluster)) == 3)


def assert_keeps_room_from_a_rival(cluster, caei):
    caei.settle()
    cluster.create(pod("rival", gpu=1))
    caei.settle()
    assert "rival" in cluster.gated()


def test_room_stays_kept_once_the_job_that_bought_it_has_finished(cluster, caei):
    job, pulling = op.jobset(jobs=((1, 1), (1, 2), (1, 1)), order="InOrder"), {"g-b-"}
    first = job.manifest["spec"]["replicatedJobs"][0]["template"]["spec"]["template"]
    first["spec"]["containers"][0]["resources"] = {}
    cluster.create(node("a", cpu=16, gpu=3))
    with kubelet(cluster, lambda each: name_of(each)[:4] in pulling):
        job.submit(cluster)
        eventually(lambda: len(cluster.bound()) == 3)
        job.finish_stage(cluster)
        assert_keeps_room_from_a_rival(cluster, caei)
        pulling.clear()
        eventually(lambda: any(name.startswith("g-c-") for name in cluster.bound()))


def test_room_stays_kept_when_the_pods_that_bought_it_are_replaced(cluster, caei):
    job, pulling = op.mpijob(workers=2, **_LAST), {"g-worker-0", "g-worker-1"}
    cluster.create(node("a", cpu=16, gpu=3))
    with kubelet(cluster, lambda each: name_of(each) in pulling):
        job.submit(cluster)
        for name in sorted(pulling):
            eventually(lambda: cluster.bound() == pulling)
            cluster.delete(name)
        eventually(lambda: cluster.bound() == pulling)
        assert_keeps_room_from_a_rival(cluster, caei)
        pulling.clear()
        eventually(lambda: len(job.running(cluster)) == 3)


def test_a_failed_job_keeps_no_room_for_its_launcher(cluster):
    policy = {"activeDeadlineSeconds": 3}
    job = op.mpijob(workers=2, leader=pod("", gpu=2), runPolicy=policy, **_LAST)
    cluster.create(node("a", cpu=16, gpu=4))
    with kubelet(cluster):
        job.submit(cluster)
        eventually(lambda: job.outcome(cluster).state == "failed", 60)
        cluster.create(pod("next", gpu=2))
        eventually(lambda: "next" in cluster.bound())


def test_a_group_that_is_rolled_out_larger_starts_whole(cluster, caei):
    job = op.leaderworkerset(size=3)
    larger = op.leaderworkerset(size=3, pods=pod("", gpu=2), leader=pod("", gpu=1))
    cluster.create(node("a", cpu=16, gpu=4))
    with kubelet(cluster):
        start(cluster, job, 3)
        cluster.call("PATCH", job.path(cluster), {"spec": larger.manifest["spec"]})
        eventually(lambda: len(cluster.gated()) == 3)
        caei.settle()
        assert not cluster.bound()
        cluster.create(node("b", gpu=1))
        eventually(lambda: len(job.running(cluster)) == 3)


def test_a_gang_gives_up_its_room_when_a_pod_is_stuck_on_a_dead_node(cluster):
    job = op.kubeflow("PyTorchJob", pods=retried(terminationGracePeriodSeconds=1))
    cluster.create(*(node(name, gpu=1) for name in "abcd"))
    with kubelet(cluster, lingers=lambda each: name_of(each) == "g-worker-1"):
        start(cluster, job)
        cluster.call("DELETE", cluster.path("Pod", "g-worker-1"))  # as an eviction by taint does
        eventually(lambda: cluster.bound() == {"g-worker-1"}, 60)
        assert "notReady" in notes(cluster, job)[names.PREEMPTIONS]


def test_a_gang_queues_again_when_its_replacement_finds_no_room(cluster):
    job = op.kubeflow("PyTorchJob", pods=retried(annotations=_IN_A_RACK))
    cluster.create(*(node(f"a{n}", gpu=1, labels={RACK: "a"}) for n in range(4)))
    with kubelet(cluster):
        start(cluster, job)
        cluster.delete(cluster.nodes_of()["g-worker-1"], "Node")
        cluster.delete("g-worker-1")
        eventually(lambda: "notReady" in notes(cluster, job).get(names.PREEMPTIONS, ""), 60)
        eventually(lambda: len(cluster.gated()) == 4)
