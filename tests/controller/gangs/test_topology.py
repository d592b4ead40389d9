import pytest

from caei.kube.names import REQUIRED_TOPOLOGY
from tests.support.cluster import eventually
from tests.support.manifests import job, member, pod
from tests.support.placement import RACK, host


def racks(**sizes):
    return [
        host(f"{r}{n}", labels={RACK: r}, gpu=1) for r, size in sizes.items() for n in range(size)
    ]


def in_one_rack(name, size):
    made = member(name, size=size, gpu=1)
    made["metadata"]["annotations"][REQUIRED_TOPOLOGY] = RACK
    return made


def racks_used(cluster):
    return sorted(node[0] for node in cluster.nodes_of().values())


@pytest.mark.parametrize("nominate", [True, False])
def test_a_gang_takes_the_tightest_rack_and_a_replacement_joins_it(cluster, run, nominate):
    cluster.create(*racks(a=3, b=1, c=2), in_one_rack("m0", 2), in_one_rack("m1", 2))
    controller = run(nominate=nominate)
    eventually(lambda: racks_used(cluster) == ["c", "c"])
    controller.kill()
    cluster.delete(cluster.nodes_of()["m0"], "Node")
    cluster.delete("m0")
    cluster.create(in_one_rack("m2", 2))
    run(nominate=nominate)
    assert "is being kept" in cluster.told("m2", "Reserved")
    cluster.create(host("c9", labels={RACK: "c"}, gpu=1))
    eventually(lambda: racks_used(cluster) == ["c", "c"])


def test_a_gang_stays_in_its_rack_when_kube_scheduler_leaves_the_plan(control_plane, cluster, run):
    cluster.create(*racks(a=3, b=2), in_one_rack("m0", 2), in_one_rack("m1", 2))
    with control_plane.paused("kube-scheduler"):
        run()
        eventually(lambda: not cluster.gated())
        cluster.patch("b0", {"spec": {"unschedulable": True}}, "Node")
    eventually(cluster.bound)
    cluster.create(host("b2", labels={RACK: "b"}, gpu=1))
    eventually(lambda: len(cluster.bound()) == 2)
    assert racks_used(cluster) == ["b", "b"]


def test_a_job_with_kueues_annotation_is_a_gang_and_is_told_what_it_lacks(cluster, run):
    wish = {"kueue.x-k8s.io/podset-required-topology": RACK}
    cluster.create(
        *racks(a=2, b=2), job("j", pod("", gpu=1, annotations=wish), parallelism=3, completions=4)
    )
    run()
    first = min(eventually(cluster.gated))
    assert f"its required topology {RACK}" in cluster.told(first, "PlacementRule")
    cluster.create(host("b2", labels={RACK: "b"}, gpu=1))
    eventually(lambda: racks_used(cluster) == ["b"] * 3)
    cluster.finish(first)
    eventually(lambda: racks_used(cluster) == ["b"] * 3)
