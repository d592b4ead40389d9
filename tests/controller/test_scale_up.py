from caei.kube.names import LIMIT
from tests.support.cluster import eventually, is_gated
from tests.support.manifests import driver, member, node, pod
from tests.support.operators import install, mpi_pods, submit
from tests.support.protection import launcher_last


def asking(cluster, namespace=None):
    """The pods that both autoscalers would add nodes for: unbound, unschedulable, not nominated."""
    return {
        name
        for name, each in cluster.pods(namespace).items()
        if "nodeName" not in each["spec"]
        and not each["status"].get("nominatedNodeName")
        and ("PodScheduled", "False", "Unschedulable")
        in [(c["type"], c["status"], c.get("reason")) for c in each["status"]["conditions"]]
    }


def test_a_whole_gang_asks_and_starts_once_all_its_nodes_have_come(control_plane, cluster, run):
    cluster.create(*(member(f"m{n}", gpu=8) for n in range(2)), member("half", "other", gpu=8))
    controller = run(scaleUp=True)
    eventually(lambda: asking(cluster) == {"m0", "m1"})
    cluster.create(node("a", gpu=8))
    controller.settle()
    assert len(cluster.gated()) == 3
    with control_plane.paused("kube-scheduler"):
        cluster.create(node("b", gpu=8))
        eventually(lambda: cluster.gated() == {"half"})
        assert cluster.pod("m0")["status"]["conditions"][0]["reason"] == "SchedulingGated"
    eventually(lambda: cluster.bound() == {"m0", "m1"})
    assert controller.reaches("caei_pods_asking_for_nodes", 0)


def test_a_flood_asks_for_little_and_in_the_markets_order(cluster, run):
    light = cluster.add_namespace()
    cluster.create(node("a", cpu=4), driver("d0"), driver("d1"), pod("fills", 3))
    controller = run(incomes="tenant")
    eventually(lambda: cluster.bound() == {"d0", "fills"})
    controller.kill()
    cluster.create(*(pod(f"p{n}") for n in range(9)))
    cluster.create(pod("late"), namespace=light)
    controller = run(scaleUp=True, scaleUpPods=3, incomes="tenant")
    eventually(lambda: asking(cluster) == {"p0", "p1"} and asking(cluster, light) == {"late"})
    controller.kill()
    run()
    eventually(lambda: not asking(cluster) and not asking(cluster, light))
    assert is_gated(cluster.pod("p0"))


def test_a_request_times_out_and_backs_off_and_the_job_can_still_start(cluster, run):
    cluster.create(node("a", cpu=2), pod("old", 2))
    run(scaleUp=True, scaleUpTimeout=2)
    eventually(cluster.bound)
    cluster.create(pod("p", 2))
    for pause in ("2s", "4s"):
        eventually(lambda: asking(cluster) == {"p"})
        eventually(lambda: not asking(cluster))
        eventually(
            lambda pause=pause: any(f"again in {pause}" in m for _, m in cluster.events("p"))
        )
    cluster.finish("old")
    eventually(lambda: cluster.bound() == {"p"})


def test_work_past_a_limit_asks_for_nothing(cluster, run):
    limited = cluster.add_namespace(annotations={LIMIT: "nvidia.com/gpu=2"})
    cluster.create(*(pod(f"p{n}", gpu=1) for n in range(5)), namespace=limited)
    controller = run(scaleUp=True)
    eventually(lambda: asking(cluster, limited) == {"p0", "p1"})
    cluster.create(node("a", gpu=2))
    eventually(lambda: cluster.bound(limited) == {"p0", "p1"})
    controller.settle()
    assert asking(cluster, limited) == set()


def test_a_job_whose_launcher_alone_lacks_a_node_starts_and_the_launcher_asks(cluster, run):
    install(cluster, owner := launcher_last(workers=2))
    submit(cluster, owner)
    cluster.create(*mpi_pods("worker", 2, gpu=8))
    run(scaleUp=True)
    eventually(lambda: asking(cluster) == {"worker-0", "worker-1"})
    cluster.create(node("a", gpu=8), node("b", gpu=8))
    eventually(lambda: cluster.bound() == {"worker-0", "worker-1"})
    cluster.create(*mpi_pods("launcher", 1, gpu=8))
    eventually(lambda: asking(cluster) == {"launcher-0"})
    cluster.create(node("c", gpu=8))
    eventually(lambda: cluster.nodes_of().get("launcher-0") == "c")


def test_a_job_buys_its_launchers_room_again_once_the_nodes_could_take_it(cluster, run):
    install(cluster, owner := launcher_last(workers=2))
    submit(cluster, owner)
    cluster.create(node("a", gpu=8), node("b", gpu=8), pod("old", gpu=8))
    controller = run(scaleUp=True)
    eventually(cluster.bound)
    cluster.create(*mpi_pods("worker", 2, gpu=8))
    eventually(lambda: asking(cluster) == {"worker-0", "worker-1"})
    controller.settle()
    cluster.create(node("c", gpu=8), pod("small"))
    eventually(lambda: "small" in cluster.bound())
    controller.settle()
    assert cluster.gated() == {"worker-0", "worker-1"}
    cluster.finish("old")
    eventually(lambda: not cluster.gated())
