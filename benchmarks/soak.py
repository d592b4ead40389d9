"""The soak at length: with the controller killed, and then with one controller's memory watched."""

from contextlib import ExitStack, closing

from benchmarks.common import real_cluster, report
from tests.support.controller import Controller
from tests.support.proxy import Proxy
from tests.support.soak import Soak


def soak(seed, kills):
    with real_cluster() as (plane, cluster), ExitStack() as stack:
        proxy = stack.enter_context(closing(Proxy(cluster.kubeconfig, cluster.directory)))

        def start():
            config = {"reserveAfter": 1, "interval": 1, "lease": "default/caei", "leaseDuration": 5}
            controller = Controller(cluster.directory, proxy.kubeconfig, **config)
            return stack.enter_context(closing(controller)).wait_until_ready()

        run, memory = Soak(cluster, proxy, start, seed, plane, kills), []
        for _ in range(4):
            run.run(rounds=1, seconds_each=4)
            memory.append(round(run.controller.metric("process_resident_memory_bytes") / 2**20))
        return kills, len(run.faults), run.finished, memory


if __name__ == "__main__":
    headers = ["Controller killed", "Faults", "Pods run", "MiB after each quarter"]
    report("Soak", headers, [soak(1, kills=True), soak(2, kills=False)])
