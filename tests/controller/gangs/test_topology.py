import pytest

from caei.kube.names import PREFERRED_TOPOLOGY, REQUIRED_TOPOLOGY, SLICE_SIZE
from tests.support.cluster import eventually
from tests.support.manifests import job, member, pod
from tests.support.placement import RACK, host

INDEX = "batch.kubernetes.io/job-completion-index"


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


def test_an_indexed_jobs_slices_are_written_into_its_pods_and_a_retry_rejoins_its_own(cluster, run):
    def selectors():
        """Of the pods that run, by index."""
        bound = cluster.bound()
        its = [each for name, each in cluster.pods().items() if name in bound]
        found = {p["metadata"]["labels"][INDEX]: p["spec"]["nodeSelector"] for p in its}
        return [(found[n]["hall"], found[n]["row"]) for n in sorted(found)]

    def rows(**sizes):
        return [
            host(f"{name}{n}", labels={"hall": name[0], "row": name[1]}, gpu=1)
            for name, numbers in sizes.items()
            for n in numbers
        ]

    wish = {
        "kueue.x-k8s.io/podset-required-topology": "hall",
        "kueue.x-k8s.io/podset-slice-required-topology": "row",
        "kueue.x-k8s.io/podset-slice-size": "2",
    }
    spec = {"parallelism": 4, "completions": 4, "completionMode": "Indexed"}
    cluster.create(*rows(ax=range(3), ay=[0], bx=range(2), by=range(2), bz=[0]))
    cluster.create(job("j", pod("", gpu=1, annotations=wish), **spec))
    controller = run(topologyLevels=["hall", "row", "shelf"])
    eventually(lambda: len(cluster.bound()) == 4)
    first = selectors()
    assert first[0] == first[1] != first[2] == first[3]
    assert set(first) == {("b", "x"), ("b", "y")}
    assert "lists shelf in topologyLevels" in controller.output
    controller.kill()
    lost, its_node = next(each for each in cluster.nodes_of().items() if each[0][:4] == "j-3-")
    cluster.patch(its_node, {"spec": {"unschedulable": True}}, "Node")
    cluster.finish(lost, phase="Failed")
    [retry] = eventually(cluster.gated, 60)
    run(topologyLevels=["hall", "row"]).settle()
    assert cluster.gated() == {retry}
    cluster.create(*rows(**{its_node[:2]: [9]}))
    eventually(lambda: retry in cluster.bound())
    assert selectors() == first


def test_a_jobs_second_wave_stays_in_its_rack_though_it_is_seen_at_once(cluster, run):
    template = pod("", gpu=1, annotations={REQUIRED_TOPOLOGY: RACK})
    cluster.create(*racks(a=2, b=4, c=2), job("j", template, parallelism=4, completions=8))
    controller = run()
    eventually(lambda: racks_used(cluster) == ["b"] * 4)
    controller.kill()
    cluster.finish(*cluster.bound())
    eventually(lambda: len(cluster.gated()) == 4)
    run()
    eventually(lambda: len(cluster.bound()) == 4)
    assert racks_used(cluster) == ["b"] * 4


def test_a_preference_for_a_label_that_no_node_has_is_said(cluster, run):
    template = pod("", gpu=1, annotations={PREFERRED_TOPOLOGY: "rakc", SLICE_SIZE: "2"})
    cluster.create(*racks(a=2), job("j", template, parallelism=2))
    run()
    name = min(eventually(cluster.bound))
    assert "prefers one rakc" in cluster.told(name, "TopologyIgnored")
    assert "slice-size does nothing" in cluster.told(name, "KeyIgnored")
