"""The soak at length: with the controller killed, with its memory watched, and with preemption."""

from contextlib import ExitStack, closing

from benchmarks.common import real_cluster, report
from tests.support.controller import Controller
from tests.support.preemption import ON
from tests.support.proxy import Proxy
from tests.support.soak import PreemptionSoak, Soak


def soak(seed, kills, preempts=False):
    with real_cluster() as (plane, cluster), ExitStack() as stack:
        proxy = stack.enter_context(closing(Proxy(cluster.kubeconfig, cluster.directory)))

        def start():
            config = {"reserveAfter": 1, "interval": 1, "lease": "default/caei", "leaseDuration": 5}
            config |= ON if preempts else {}
            controller = Controller(cluster.directory, proxy.kubeconfig, **config)
            return stack.enter_context(closing(controller)).wait_until_ready()

        kind = PreemptionSoak if preempts else Soak
        run, memory = kind(cluster, proxy, start, seed, plane, kills), []
        for _ in range(4):
            run.run(rounds=1, seconds_each=4)
            memory.append(round(run.controller.metric("process_resident_memory_bytes") / 2**20))
        return kills, len(run.faults), run.finished, run.stops if preempts else "off", memory


if __name__ == "__main__":
    headers = ["Controller killed", "Faults", "Pods run", "Jobs stopped", "MiB after each quarter"]
    report(
        "Soak", headers, [soak(1, kills=True), soak(2, kills=False), soak(3, True, preempts=True)]
    )
