"""A queue of one-GPU pods that is twice too long, bound partly off plan."""

from tests.support.cluster import eventually
from tests.support.manifests import node, pod


def submit(cluster, nodes, pods):
    cluster.create(*(node(f"n{n}", cpu=64, gpu=8) for n in range(nodes)), threads=4)
    cluster.create(*(pod(f"p{n}", gpu=1) for n in range(pods)), threads=4)


def admitted_and_bound(cluster, controller, places):
    eventually(lambda: len(cluster.bound()) == places, 90)
    controller.settle()
    return len(cluster.pods()) - len(cluster.gated()), len(cluster.bound())


def admitted_after_a_pause(plane, cluster, run):
    submit(cluster, nodes=40, pods=800)
    with plane.paused("kube-scheduler"):
        controller = run()
        eventually(lambda: len(controller.logged("admitted")) == 320, 90)
        controller.kill()
        controller = run()
    return admitted_and_bound(cluster, controller, 320)
