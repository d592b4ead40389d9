from contextlib import closing

import pytest

from caei.cli import main
from tests.support import operators
from tests.support.cluster import Cluster, eventually, name_of
from tests.support.control_plane import ControlPlane
from tests.support.controller import Controller
from tests.support.manifests import node, pod
from tests.support.operators import GANGS_OF_FOUR, install, path_of, submit
from tests.support.preemption import ON

IMPATIENT = "import caei.kube.cache.gangs.declared as it; it.PATIENCE_SECONDS = 3"


def starts_whole(cluster, controller, pods):
    cluster.create(node("a", cpu=8, gpu=3), *pods[:3])
    assert (
        "3 of 4 gang pods"
        in eventually(lambda: [m for _, m in cluster.events(name_of(pods[0])) if "3 of" in m])[0]
    )
    cluster.create(pods[3])
    cluster.told(name_of(pods[3]), "TooLarge")
    assert len(cluster.gated()) == 4
    cluster.create(node("b", gpu=1))
    eventually(lambda: len(cluster.bound()) == 4)
    assert controller.reaches("caei_admissions_total", 1)


@pytest.mark.parametrize("source", [each for each in GANGS_OF_FOUR if each != "native"])
def test_a_gang_of_four_waits_for_the_fourth_gpu(cluster, run, source):
    owner, pods = GANGS_OF_FOUR[source]
    if owner:
        install(cluster, owner)
        submit(cluster, owner)
    starts_whole(cluster, run(), pods)


def test_a_native_pod_group_starts_whole(tools, tmp_path):
    tools("etcd")
    flags = [
        "--feature-gates=GenericWorkload=true",
        "--runtime-config=scheduling.k8s.io/v1beta1=true",
    ]
    with ControlPlane(tmp_path, flags=flags) as plane:
        cluster, (owner, pods) = Cluster(plane.kubeconfig, tmp_path), GANGS_OF_FOUR["native"]
        submit(cluster, owner)
        with closing(Controller(tmp_path, plane.kubeconfig, interval=0.2)) as controller:
            starts_whole(cluster, controller.wait_until_ready(), pods)


def test_an_api_that_comes_late_and_a_job_that_is_retried_in_part(cluster, run, capsys):
    owner, pods = GANGS_OF_FOUR["kubeflow"]
    eventually(lambda: cluster.refusal(cluster.call, "GET", path_of(cluster, owner, "")))
    controller = run()
    assert [each["kind"] for each in controller.logged("cannot watch")].count("pytorchjobs") == 1
    install(cluster, owner)
    submit(cluster, owner)
    cluster.create(node("a", cpu=8, gpu=4), *pods[:3])
    ask = ["why", name_of(pods[0]), f"--kubeconfig={cluster.kubeconfig}", "-n", cluster.namespace]
    assert main(ask) == 0
    assert "train waits: 3 of 4 gang pods exist" in capsys.readouterr().out
    cluster.create(pods[3])
    eventually(lambda: len(cluster.bound()) == 4)
    assert controller.reaches("caei_admissions_total", 1)
    controller.kill()
    cluster.finish(*map(name_of, pods[1:]))
    cluster.delete(name_of(pods[0]))
    cluster.create(pod("rival", "100m", gpu=4), pods[0])
    run()
    assert eventually(cluster.bound) == {name_of(pods[0])}


def test_pods_whose_owner_cannot_be_read_say_so_and_start(cluster, run):
    cluster.create(node("a", cpu=8, gpu=4))
    run(sabotage=IMPATIENT)
    cluster.create(*operators.ray_pods())
    assert "RayCluster ray cannot be read" in cluster.told("head-0", "GangIncomplete")
    assert "Admitted alone" in cluster.told("head-0", "GangUnknown")
    eventually(lambda: len(cluster.bound()) == 4)


def test_an_mpi_launcher_starts_next_after_its_workers(cluster, run):
    install(cluster, owner := operators.mpi(launcherCreationPolicy="WaitForWorkersReady"))
    submit(cluster, owner)
    cluster.create(node("a", cpu=3, gpu=3), *operators.mpi_pods("worker", 3))
    controller = run()
    eventually(lambda: len(cluster.bound()) == 3)
    cluster.create(pod("cheaper", "900m"), *operators.mpi_pods("launcher", 1, gpu=0))
    assert controller.reaches("caei_jobs_waiting", 2)
    cluster.create(node("b", cpu=1))
    assert eventually(lambda: cluster.bound() & {"cheaper", "launcher-0"}) == {"launcher-0"}


def test_a_jobsets_stages_start_in_turn_and_a_restart_is_whole(cluster, run):
    stages = operators.replicated("first", 1, 2), operators.replicated("then", 3, 1, "first")
    install(cluster, owner := operators.jobset(*stages))
    submit(cluster, owner)
    cluster.create(node("a", cpu=8, gpu=8), *operators.jobset_pods("first", 2))
    run()
    eventually(lambda: len(cluster.bound()) == 2)
    cluster.finish(*cluster.bound())
    cluster.create(*(later := operators.jobset_pods("then", 3))[:2])
    cluster.told("then0-1", "GangIncomplete")
    cluster.create(later[2])
    eventually(lambda: len(cluster.bound()) == 3)
    cluster.create(*operators.jobset_pods("first", 1, attempt=1))
    assert "1 of 2" in cluster.told("first1-0", "GangIncomplete")


def test_a_suspended_ray_cluster_loses_its_reservation_at_once(cluster, run):
    install(cluster, owner := operators.ray())
    submit(cluster, owner)
    cluster.create(node("a", cpu=8, gpu=4), pod("old", gpu=1))
    run(reserveAfter=0)
    eventually(cluster.bound)
    cluster.create(*operators.ray_pods(), pod("overtakes", gpu=1))
    cluster.told("head-0", "Reserved")
    cluster.create(pod("kept-out", gpu=1))
    cluster.told("kept-out", "WaitingForRoom")
    cluster.call("PATCH", path_of(cluster, owner), {"spec": {"suspend": True}})
    eventually(lambda: "kept-out" in cluster.bound(), 10)
    assert "RayCluster ray is suspended" in cluster.told("head-0", "Suspended")
    cluster.finish(*cluster.bound())
    cluster.call("PATCH", path_of(cluster, owner), {"spec": {"suspend": False}})
    eventually(lambda: len(cluster.bound()) == 4)


def test_an_operators_job_is_never_preempted(cluster, run):
    owner, pods = GANGS_OF_FOUR["kubeflow"]
    install(cluster, owner)
    submit(cluster, owner)
    cluster.create(node("a", cpu=8, gpu=4), *pods)
    controller = run(**ON)
    eventually(lambda: len(cluster.bound()) == 4)
    cluster.create(node("b", cpu=8, gpu=1))
    cluster.create(pod("poor", gpu=2), namespace=(other := cluster.add_namespace()))
    cluster.told("poor", "WaitingForRoom", other)
    controller.settle()
    assert len(cluster.bound()) == 4
    assert controller.metric("caei_preemptions_total") == 0


def test_an_adapter_can_be_turned_off(cluster, run):
    cluster.create(node("a", cpu=8, gpu=3), *operators.pytorch_pods())
    controller = run(ignoreGangsOf=["kubeflow"])
    eventually(lambda: len(cluster.bound()) == 3, 10)
    assert "pytorchjobs" not in controller.output
