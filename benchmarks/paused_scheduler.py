"""Twenty times: 320 places are sold while kube-scheduler is paused, and the controller restarts."""

from collections import Counter
from contextlib import ExitStack, closing

from benchmarks.common import real_cluster, report
from caei.kube.names import NODE
from tests.support.controller import Controller
from tests.support.off_plan import admitted_after_a_pause


def once():
    with real_cluster() as (plane, cluster), ExitStack() as controllers:

        def run():
            controller = Controller(cluster.directory, plane.kubeconfig, interval=0.2)
            return controllers.enter_context(closing(controller)).wait_until_ready()

        counts = admitted_after_a_pause(plane, cluster, run)
        pods = [pod for pod in cluster.pods().values() if "nodeName" in pod["spec"]]
        return *counts, any(
            p["spec"]["nodeName"] != p["metadata"]["annotations"][NODE] for p in pods
        )


if __name__ == "__main__":
    rows = [(*outcome, runs) for outcome, runs in Counter(once() for _ in range(20)).items()]
    report("Outcomes", ["Admitted", "Bound", "Some off plan", "Runs"], rows)
