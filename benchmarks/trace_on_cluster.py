"""Every 20th node and 1,000 pods of the trace, through the real control plane."""

import time
from contextlib import closing

from benchmarks.common import real_cluster, report, trace
from caei.kube.names import NODE
from caei.simulator.workload import Workload
from tests.support.cluster import eventually, is_gated
from tests.support.controller import Controller
from tests.support.manifests import from_workload


def wave(cluster, controller):
    """Wait until all that will start is bound, then end it."""
    controller.settle()
    while (pods := cluster.pods()).keys() != cluster.gated() | cluster.bound() or (
        sum(map(is_gated, pods.values())) != controller.metric("caei_jobs_waiting")
    ):
        time.sleep(0.2)
    running = {name: pod for name, pod in pods.items() if not is_gated(pod)}
    unschedulable = controller.metric("caei_pods_unschedulable")
    on_plan = sum(
        pod["spec"].get("nodeName") == pod["metadata"]["annotations"][NODE]
        for pod in running.values()
    )
    cluster.finish(*running)
    return len(running), on_plan, int(unschedulable), len(pods) - len(running)


if __name__ == "__main__":
    whole = trace()
    nodes, pods = from_workload(Workload(whole.nodes[::20], whole.submissions[:1000]))
    with real_cluster() as (_, cluster):
        cluster.create(*nodes, *pods)
        with closing(Controller(cluster.directory, cluster.kubeconfig, interval=1)) as controller:
            eventually(cluster.bound, 60)
            rows = [wave(cluster, controller)]
            while rows[-1][-1]:
                rows.append(wave(cluster, controller))
    report("Waves", ["Bound", "On the planned node", "Unschedulable", "Still waiting"], rows)
