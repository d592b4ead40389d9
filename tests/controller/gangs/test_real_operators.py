"""Jobs through their whole life, judged by their real controllers, under the chart's policies."""

from contextlib import closing

import pytest

from caei.cli import main
from caei.kube import names
from tests.support import real_operators as op
from tests.support.cluster import Cluster, eventually, is_gated
from tests.support.helm import Release
from tests.support.kubelet import kubelet
from tests.support.manifests import named, node, pod
from tests.support.placement import RACK

pytestmark = pytest.mark.slow

_LAST = {"launcherCreationPolicy": "WaitForWorkersReady"}
# Each needs 4 GPUs at once.
JOBS = {
    "JobSet": op.jobset(),
    "JobSet in order": op.jobset(order="InOrder"),
    "TrainJob": op.trainjob(),
    "TrainJob, launcher last": op.trainjob(launcher=True),
    **{kind: op.kubeflow(kind) for kind in op.KUBEFLOW_KINDS},
    "MPIJob": op.mpijob(),
    "MPIJob, launcher last": op.mpijob(**_LAST),
    "RayJob": op.rayjob(workers=2, submitter=pod("", gpu=1)),
}


@pytest.fixture(scope="module")
def installed(plane, tools):
    with (
        closing(Cluster(plane.kubeconfig, plane.directory)) as admin,
        closing(Release(admin, tools("helm"))) as release,
    ):
        release.install(config={"interval": 0.2, "preemption": True, "preemptionScope": "all"})
        yield release, release.start_controller()


@pytest.fixture
def caei(installed):
    _, controller = installed
    yield controller
    print(controller.output[-4000:])
    assert '"level": "error"' not in controller.output
    assert not controller.logged("suspension failed")


@pytest.fixture
def cluster(plane, caei, tmp_path):
    with op.operators_cluster(plane, tmp_path) as cluster:
        labels = {names.MANAGED: "true", names.QUEUE_SERVICES: "true"}
        cluster.namespace = cluster.add_namespace(labels=labels)
        yield cluster


def why(cluster, capsys, name):
    capsys.readouterr()
    assert main(["why", name, "-n", cluster.namespace, f"--kubeconfig={cluster.kubeconfig}"]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("kind", JOBS)
def test_a_job_is_queued_started_preempted_resumed_and_finished(cluster, caei, capsys, kind):
    job, urgent = JOBS[kind], cluster.namespace
    cluster.create(
        node("a", cpu=16, gpu=3), named("scheduling.k8s.io/v1", "PriorityClass", urgent, value=9)
    )
    with kubelet(cluster):
        job.submit(cluster)
        eventually(cluster.gated)
        caei.settle()
        assert all(map(is_gated, cluster.pods().values()))

        cluster.create(node("b", cpu=16, gpu=1))
        eventually(lambda: len(job.running(cluster)) == 4)
        first = {each["metadata"]["uid"] for each in job.running(cluster).values()}

        cluster.create(pod("urgent", gpu=1, priorityClassName=urgent))
        eventually(lambda: cluster.bound() == {"urgent"})
        eventually(lambda: not job.is_told_to_suspend(cluster) and cluster.gated())
        caei.settle()
        assert f"for {cluster.namespace}/urgent" in why(cluster, capsys, job.name)
        assert cluster.bound() == {"urgent"}

        cluster.finish("urgent")
        eventually(lambda: len(job.running(cluster)) == 4)
        assert first.isdisjoint(each["metadata"]["uid"] for each in job.running(cluster).values())
        job.succeed(cluster)
    assert job.outcome(cluster) == ("succeeded", 0)
    assert names.SUSPENDED_FOR not in job.read(cluster)["metadata"]["annotations"]


def test_of_two_jobs_whose_launchers_come_last_one_runs_and_then_the_other(cluster, caei):
    jobs = [op.trainjob(name, nodes=3, launcher=True) for name in ("one", "two")]
    for job in jobs:
        job.submit(cluster)
    eventually(lambda: len(cluster.gated()) == 4)
    cluster.create(node("a", cpu=16, gpu=4))
    with kubelet(cluster):
        eventually(lambda: sorted(len(job.running(cluster)) for job in jobs) == [0, 3])
        for job in sorted(jobs, key=lambda job: not job.running(cluster)):
            job.succeed(cluster)


def test_a_submitter_starts_though_clusters_fill_the_limit(cluster, caei):
    cluster.create(node("a", cpu=16, gpu=8))
    limit = {"metadata": {"annotations": {names.LIMIT: "cpu=4"}}}
    cluster.patch(cluster.namespace, limit, "Namespace")
    jobs = [op.rayjob(name, workers=1) for name in ("one", "two")]
    for job in jobs:
        job.submit(cluster)
    eventually(lambda: len(cluster.pods()) == 4 and cluster.bound())
    with kubelet(cluster):
        eventually(lambda: sorted(len(job.running(cluster)) for job in jobs) == [0, 3])
        for job in sorted(jobs, key=lambda job: not job.running(cluster)):
            job.succeed(cluster)


@pytest.mark.parametrize(
    "owner",
    [op.jobset(jobs=((1, 2),), exclusive=RACK), op.leaderworkerset(size=2, exclusive=RACK)],
    ids=["JobSet", "LeaderWorkerSet"],
)
def test_a_leader_goes_where_its_followers_fit_and_their_room_is_kept(cluster, caei, owner):
    cluster.create(*(node(name, gpu=1, labels={RACK: name[0]}) for name in ("a1", "b1", "b2")))
    owner.submit(cluster)
    eventually(cluster.bound)
    cluster.create(pod("rival", gpu=1, nodeSelector={RACK: "b"}))
    with kubelet(cluster):
        eventually(lambda: len(owner.running(cluster)) == 2)
    assert sorted(cluster.nodes_of().values()) == ["b1", "b2"]


@pytest.mark.parametrize("policy", ["LeaderCreated", "LeaderReady"])
def test_each_group_of_a_leader_worker_set_starts_whole(cluster, caei, policy):
    owner = op.leaderworkerset(size=3, replicas=2, startupPolicy=policy)
    cluster.create(node("a", cpu=16, gpu=5))
    with kubelet(cluster):
        owner.submit(cluster)
        eventually(lambda: len(owner.running(cluster)) == 3 and cluster.gated())
        caei.settle()
        assert len({name.split("-")[1] for name in cluster.bound()}) == 1

        cluster.create(node("b", cpu=16, gpu=1))
        eventually(lambda: len(owner.running(cluster)) == 6)

        # A group that loses a pod is made anew, and starts whole again.
        lost = owner.running(cluster)["g-0"]["metadata"]["uid"]
        cluster.delete("g-0-1")
        eventually(
            lambda: (
                len(now := owner.running(cluster)) == 6 and now["g-0"]["metadata"]["uid"] != lost
            )
        )


def test_a_stage_that_follows_an_end_is_not_bought(cluster, caei):
    job = op.jobset(jobs=((1, 2), (1, 2)), order="Complete")
    cluster.create(node("a", cpu=16, gpu=2))
    with kubelet(cluster):
        job.submit(cluster)
        job.succeed(cluster)
    assert job.outcome(cluster) == ("succeeded", 0)


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        (op.rayjob(shutdownAfterJobFinishes=False), "KubeRay would fail it"),
        (op.kubeflow("PyTorchJob", runPolicy={"activeDeadlineSeconds": 900}), "its deadline"),
    ],
    ids=["RayJob", "PyTorchJob"],
)
def test_a_job_that_would_not_survive_it_is_not_stopped(cluster, caei, capsys, job, cause):
    urgent = cluster.namespace
    cluster.create(
        node("a", cpu=16, gpu=4), named("scheduling.k8s.io/v1", "PriorityClass", urgent, value=9)
    )
    with kubelet(cluster):
        job.submit(cluster)
        eventually(lambda: len(job.running(cluster)) >= 4)
        cluster.create(pod("urgent", gpu=1, priorityClassName=urgent))
        cluster.told("urgent", "WaitingForRoom")
        caei.settle()
        assert not job.is_told_to_suspend(cluster)
        main(["usage", f"--kubeconfig={cluster.kubeconfig}"])
        assert cause in capsys.readouterr().out
