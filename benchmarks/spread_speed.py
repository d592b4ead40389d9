"""How fast pods start that spread over each other, beside pods with no rule."""

import time
from contextlib import closing

from benchmarks.common import real_cluster, report
from tests.support import manifests, placement
from tests.support.cluster import eventually
from tests.support.controller import Controller

PODS = 300


def pods_per_second(rule):
    with real_cluster() as (plane, cluster):
        cluster.create(*(placement.host(f"n{n}", f"z{n % 3}", cpu=16) for n in range(30)))
        pods = (manifests.pod(f"p{n}", labels={"app": "a"}, **rule) for n in range(PODS))
        cluster.create(*pods, threads=4)
        with closing(Controller(cluster.directory, plane.kubeconfig)) as controller:
            controller.wait_until_ready()
            began = time.perf_counter()
            eventually(lambda: time.sleep(0.2) or len(cluster.bound()) == PODS, 600)
            return PODS / (time.perf_counter() - began)


if __name__ == "__main__":
    plain = pods_per_second({})
    spread = pods_per_second(placement.spread(placement.term(placement.ZONE, app="a")))
    row = [f"{plain:.0f}", f"{spread:.0f}", f"{spread / plain:.2f}"]
    report("Pods bound in a second", ["No rule", "Spread over zones", "Ratio"], [row])
