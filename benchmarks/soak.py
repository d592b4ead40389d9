"""The soak at length: on plain pods, and with every feature. An unkilled controller shows leaks."""

from contextlib import ExitStack, closing

from benchmarks.common import real_cluster, report
from tests.support.controller import Controller
from tests.support.full_soak import CONFIG, FullSoak
from tests.support.proxy import Proxy
from tests.support.soak import Soak


def soak(seed, kind, kills):
    with real_cluster() as (plane, cluster), ExitStack() as stack:
        proxy = stack.enter_context(closing(Proxy(cluster.kubeconfig, cluster.directory)))

        def start():
            config = {"reserveAfter": 1, "interval": 1, "lease": "default/caei", "leaseDuration": 5}
            config |= CONFIG if kind is FullSoak else {}
            controller = Controller(cluster.directory, proxy.kubeconfig, **config)
            return stack.enter_context(closing(controller)).wait_until_ready()

        run, memory = kind(cluster, proxy, start, seed, plane, kills), []
        for _ in range(4):
            run.run(rounds=1, seconds_each=4)
            memory.append(round(run.controller.metric("process_resident_memory_bytes") / 2**20))
        stops = [getattr(run, name, "") for name in ("stops", "evictions")]
        return kind.__name__, ", ".join(kills), len(run.faults), run.finished, *stops, memory


if __name__ == "__main__":
    headers = ["Work", "Killed", "Faults", "Pods run", "Jobs stopped", "Evicted", "MiB by quarter"]
    both = "controller", "server"
    runs = [(Soak, both), (FullSoak, both), (FullSoak, ("server",))]
    report("Soak", headers, [soak(seed, *each) for seed, each in enumerate(runs, 1)])
