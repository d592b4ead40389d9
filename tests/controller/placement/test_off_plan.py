"""Room is sold once, wherever kube-scheduler ends up putting the pods that were admitted."""

import pytest

from caei.kube.names import NODE
from tests.support.cluster import eventually
from tests.support.manifests import member, node, pod
from tests.support.off_plan import admitted_after_a_pause, admitted_and_bound, submit
from tests.support.placement import port


def test_without_nominations_no_more_are_admitted_than_fit(cluster, run):
    submit(cluster, nodes=20, pods=400)
    assert admitted_and_bound(cluster, run(nominate=False), 160) == (160, 160)


def test_a_restart_while_kube_scheduler_is_paused_oversells_nothing(control_plane, cluster, run):
    assert admitted_after_a_pause(control_plane, cluster, run) == (320, 320)


def changed(patch):
    return lambda cluster, name: cluster.patch(name, patch, "Node")


def intruder(**fields):
    return lambda cluster, name: cluster.create(pod("intruder", gates=(), nodeName=name, **fields))


CHANGES = {
    "tainted": changed({"spec": {"taints": [{"key": "broken", "effect": "NoSchedule"}]}}),
    "relabelled": changed({"metadata": {"labels": {"pool": None}}}),
    "cordoned": changed({"spec": {"unschedulable": True}}),
    "deleted": lambda cluster, name: cluster.delete(name, "Node"),
    "filled": intruder(gpu=1),
    "its port taken": intruder(**port()),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_member_that_loses_its_node_gets_the_next_one(control_plane, cluster, run, change):
    wants = {"nodeSelector": {"pool": "a"}, **port(gpu=1)}
    cluster.create(*(node(name, gpu=1, labels={"pool": "a"}) for name in "abc"))
    cluster.create(pod("leaving", gpu=1, gates=(), nodeName="c"))
    controller = run()
    with control_plane.paused("kube-scheduler"):
        cluster.create(member("m0", **wants), member("m1", **wants))
        eventually(lambda: not cluster.gated())
        cluster.create(pod("single", **wants))
        change(cluster, cluster.pod("m0")["metadata"]["annotations"][NODE])
        # Watches keep no order between them. Once this pod is admitted, both have come this far.
        mark = {"mark": "yes"}
        cluster.create(node("mark", labels=mark), pod("mark", nodeSelector=mark))
        eventually(lambda: "mark" not in cluster.gated())
        cluster.finish("leaving")
        controller.settle()
        assert cluster.gated() == {"single"}
    # A resumed kube-scheduler may bind it before it has seen the change.
    eventually(lambda: cluster.bound() >= {"m0", "m1"})
    has_taken_it = "c" in {cluster.nodes_of()[m] for m in ("m0", "m1")}
    controller.settle()
    assert eventually(lambda: ("single" in cluster.gated()) == has_taken_it)
