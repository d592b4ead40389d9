"""Gangs of four that real operators create, through their lives. Builds those once, with Go."""

import tempfile
import time
from contextlib import closing
from pathlib import Path

from benchmarks.common import report
from tests.support.cluster import eventually
from tests.support.controller import Controller
from tests.support.kubelet import kubelet
from tests.support.manifests import node, pod
from tests.support.real_operators import (
    jobset,
    kubeflow,
    mpijob,
    operators_cluster,
    raycluster,
    real_operators,
    trainjob,
)

AT_ONCE = {
    "PyTorchJob": kubeflow("PyTorchJob"),
    "TFJob": kubeflow("TFJob"),
    "MPIJob": mpijob(),
    "RayCluster": raycluster(),
    "JobSet": jobset(),
    "TrainJob": trainjob(),
}
IN_STAGES = {
    "MPIJob, launcher last": mpijob(
        workers=4, leader=pod(""), launcherCreationPolicy="WaitForWorkersReady"
    ),
    "JobSet in stages": jobset(jobs=((2, 2), (1, 1)), order="Complete"),
}


def bound_on_three_gpus_and_on_four(cluster):
    """The names of the pods that are bound before and after node `b` is added."""
    eventually(lambda: len(cluster.pods()) == 4)
    time.sleep(3)  # Nothing shows that no pod will be admitted.
    before = cluster.bound()
    cluster.create(node("b", cpu=16, gpu=1))
    time.sleep(3)
    return before, cluster.bound()


def life_of(cluster, owner):
    """How many of its pods are bound at each step."""
    with kubelet(cluster):
        owner.submit(cluster)
        first = bound_on_three_gpus_and_on_four(cluster)
        owner.suspend(cluster)
        eventually(lambda: not cluster.pods() and owner.outcome(cluster).state == "suspended")
        cluster.delete("b", "Node")
        owner.suspend(cluster, False)
        return *map(len, (*first, *bound_on_three_gpus_and_on_four(cluster))), "-"


def stages_of(cluster, owner):
    """How many pods of its first stage are bound, and then how many of its second."""
    owner.submit(cluster)
    before, first = bound_on_three_gpus_and_on_four(cluster)
    with kubelet(cluster):
        eventually(lambda: first <= set(owner.running(cluster)))
        if owner.manifest["kind"] == "JobSet":
            owner.finish_stage(cluster)
        return len(before), len(first), "-", "-", len(eventually(lambda: cluster.bound() - first))


if __name__ == "__main__":
    rows = []
    with (
        tempfile.TemporaryDirectory() as directory,
        real_operators(Path(directory)) as plane,
        closing(Controller(plane.directory, plane.kubeconfig)) as controller,
    ):
        controller.wait_until_ready()
        for owners, play in ((AT_ONCE, life_of), (IN_STAGES, stages_of)):
            for name, owner in owners.items():
                with operators_cluster(plane, plane.directory) as cluster:
                    cluster.create(node("a", cpu=16, gpu=3))
                    rows.append((name, *play(cluster, owner)))
    steps = ["On 3 GPUs", "On 4", "Suspended, resumed on 3", "On 4 again", "Second stage"]
    report("Pods bound", ["Owner", *steps], rows)
