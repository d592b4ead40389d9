"""Scale-up and held nodes beside the real Karpenter. Builds that once, with Go.

Its kwok provider makes the nodes, and this script plays their kubelets.
"""

import json
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import yaml

from benchmarks.common import real_cluster, report
from caei.kube.client.api import ApiError
from caei.kube.names import BOOKING, LIMIT, PREEMPTIONS
from caei.simulator.workload import GPU
from tests.support.cluster import Cluster, eventually, name_of
from tests.support.controller import Controller
from tests.support.manifests import TEST_LABEL, member, named, pod
from tests.support.operators import install, mpi_pods, submit
from tests.support.preemption import ON, Contest, gpu_job
from tests.support.protection import launcher_last
from tests.support.times import annotate, window
from tests.support.toolchain import source_of, tool

# Karpenter keeps a node for 20 s after a pod asked for it, looks every 10 s, and then waits 15 s.
PATIENCE = 70
POOL = {"pool": "gpus"}
_MACHINE = {
    "name": "gpus-8",
    "architecture": "amd64",
    "operatingSystems": ["linux"],
    "resources": {"cpu": "64", "memory": "512Gi", GPU: "8"},
    "offerings": [
        {
            "Price": 1,
            "Requirements": [
                {"key": "karpenter.sh/capacity-type", "operator": "In", "values": ["on-demand"]},
                {"key": "topology.kubernetes.io/zone", "operator": "In", "values": ["a"]},
            ],
        }
    ],
}
_NODE_CLASS = named("karpenter.kwok.sh/v1alpha1", "KWOKNodeClass", "kwok")
_NODE_POOL = {
    "template": {
        "metadata": {"labels": TEST_LABEL | POOL},
        "spec": {
            "nodeClassRef": {"group": "karpenter.kwok.sh", "kind": "KWOKNodeClass", "name": "kwok"},
            "requirements": [],
        },
    },
    "disruption": {"consolidateAfter": "0s", "budgets": [{"nodes": "100%"}]},
    "limits": {GPU: "32"},
}


@contextmanager
def running_karpenter(plane, admin):
    program, source = (
        tool("karpenter", "karpenter"),
        source_of("sigs.k8s.io/karpenter", "karpenter"),
    )
    paths = [*source.glob("pkg/apis/crds/*.yaml"), *source.glob("kwok/apis/crds/*.yaml")]
    admin.create(*(yaml.load(path.read_text(), yaml.CSafeLoader) for path in paths))
    for plural, item in {
        "kwoknodeclasses": _NODE_CLASS,
        "nodepools": named("karpenter.sh/v1", "NodePool", "gpus", spec=_NODE_POOL),
    }.items():
        path = f"/apis/{item['apiVersion']}/{plural}"
        eventually(lambda path=path: not admin.refusal(admin.call, "GET", path))
        admin.call("POST", path, item)
    (machines := plane.directory / "machines.json").write_text(json.dumps([_MACHINE]))
    command = [program, "--disable-leader-election", f"--instance-types-file-path={machines}"]
    with (plane.directory / "karpenter.log").open("w") as log:
        process = subprocess.Popen(
            command, env={"KUBECONFIG": plane.kubeconfig}, stdout=log, stderr=log
        )
    try:
        yield
    finally:
        process.kill()
        process.wait()


class Site:
    """One case's cluster and controller, and kubelets that report each new node ready."""

    def __init__(self, plane, protects):
        self.cluster = Cluster(plane.kubeconfig, plane.directory)
        self.added, self.most_ready = set(), 99
        self._protects, self._controller = protects, None
        self._ready, self._closed = set(), threading.Event()
        self.restart(scaleUp=True)
        self._kubelets = threading.Thread(target=self._boot_nodes)
        self._kubelets.start()

    def restart(self, **config):
        if self._controller:
            self._controller.kill()
        config |= {"protectHeldNodes": self._protects, "stateConfigMap": "", **ON}
        self._controller = Controller(self.cluster.directory, self.cluster.kubeconfig, **config)
        self._controller.wait_until_ready()

    def nodes(self):
        return {name_of(each) for each in self.cluster.call("GET", "/api/v1/nodes")["items"]}

    def lost_in_a_while(self):
        before = self.nodes()
        time.sleep(PATIENCE)
        return len(before - self.nodes())

    def close(self):
        self._closed.set()
        self._kubelets.join()
        self._controller.kill()

    def seconds_to_empty(self):
        """Delete the case's jobs and namespaces, and wait for Karpenter to remove every node."""
        self.cluster.close()
        return seconds_until(lambda: not self.nodes())

    def _boot_nodes(self):
        status = {"status": {"conditions": [{"type": "Ready", "status": "True"}]}}
        while not self._closed.wait(1):  # one a second, so a gang's nodes never come together
            self.added |= (nodes := self.nodes())
            if (new := nodes - self._ready) and len(nodes & self._ready) < self.most_ready:
                with suppress(ApiError):
                    self.cluster.patch(f"{min(new)}/status", status, "Node")
                    self._ready.add(min(new))


def seconds_until(check):
    began = time.monotonic()
    eventually(check, 300)
    return round(time.monotonic() - began)


def gang(size, **fields):
    return [member(f"m{n}", size=size, gpu=8, **fields) for n in range(size)]


def empty_cluster(site):
    site.cluster.create(*gang(3))
    yield "seconds until all are bound", seconds_until(lambda: len(site.cluster.bound()) == 3)
    yield "nodes added", len(site.added)


def late_node(site):
    cluster, site.most_ready = site.cluster, 2
    cluster.create(*gang(3))
    eventually(lambda: len(site.added) == 3, 120)
    yield "nodes removed meanwhile", site.lost_in_a_while()
    yield "pods started meanwhile", 3 - len(cluster.gated())
    site.most_ready = 3
    yield "seconds from the node to the start", seconds_until(lambda: len(cluster.bound()) == 3)


def limits(site):
    cluster = site.cluster
    for limit in (f"{GPU}=16", f"{GPU}[pool=gpus]=16"):
        namespace = cluster.add_namespace(annotations={LIMIT: limit})
        cluster.create(*gang(3, nodeSelector=POOL), namespace=namespace)
    time.sleep(PATIENCE / 2)
    yield "nodes added for a gang of 24", len(site.added)
    namespace = cluster.add_namespace(annotations={LIMIT: f"{GPU}=16"})
    cluster.create(*(pod(f"p{n}", gpu=8) for n in range(4)), namespace=namespace)
    time.sleep(PATIENCE / 2)
    yield "nodes added for 4 jobs of 8", len(site.added)


def preemption(site):
    cluster, contest = site.cluster, Contest(site.cluster, nodes="")
    cluster.create(*(gpu_job(f"j{n}", 8, grace=600) for n in range(4)))
    eventually(lambda: len(cluster.bound()) == 4, 120)
    site.restart(scaleUp=False)  # or the first victim's new pod would ask for its old node
    cluster.create(*gang(2), namespace=contest.other)
    first, second = eventually(lambda: len(pods := contest.terminating()) == 2 and pods)
    contest.kill([first])
    yield "nodes removed meanwhile", site.lost_in_a_while()
    yield "jobs stopped", sum(PREEMPTIONS in str(each) for each in contest.jobs().values())
    contest.kill([second])
    time.sleep(10)
    yield "pods of the winner bound 10 s later", len(cluster.bound(contest.other))


def booking(site):
    cluster = site.cluster
    cluster.create(*gang(3))
    eventually(lambda: len(cluster.bound()) == 3, 120)
    annotate(cluster, "Namespace", cluster.namespace, {BOOKING: f"{window(600)} {GPU}=16"})
    cluster.finish(*cluster.bound())
    yield "of 3 idle nodes, removed", site.lost_in_a_while()


def later_stage(site):
    cluster = site.cluster
    install(cluster, owner := launcher_last(workers=2))
    submit(cluster, owner)
    site.restart(scaleUp=True)  # so that it sees the new API at once
    cluster.create(*gang(3))
    eventually(lambda: len(cluster.bound()) == 3, 120)
    cluster.finish(*cluster.bound())
    cluster.create(*mpi_pods("worker", 2, gpu=8))
    eventually(lambda: len(cluster.bound()) == 2)
    yield "nodes removed meanwhile", site.lost_in_a_while()
    cluster.create(*mpi_pods("launcher", 1, gpu=8))
    yield "seconds until it is bound", seconds_until(lambda: len(cluster.bound()) == 3)


def outgrown_job(site):
    cluster = site.cluster
    install(cluster, owner := launcher_last(workers=2))
    submit(cluster, owner)
    site.restart(scaleUp=True)
    cluster.create(*mpi_pods("worker", 2, gpu=8))
    yield "seconds until the workers are bound", seconds_until(lambda: len(cluster.bound()) == 2)
    cluster.create(*mpi_pods("launcher", 1, gpu=8))
    yield "seconds more for the launcher", seconds_until(lambda: len(cluster.bound()) == 3)
    yield "nodes added", len(site.added)


CASES = {
    "A gang of 3 nodes": empty_cluster,
    "Its third node is late": late_node,
    "Limits of 16 GPUs": limits,
    "One of two victims ends slowly": preemption,
    "2 nodes are booked in 10 minutes": booking,
    "A launcher comes after its workers": later_stage,
    "That job on an empty cluster": outgrown_job,
}


def figures(protects):
    found = {}
    with real_cluster() as (plane, admin), running_karpenter(plane, admin):
        for name, case in CASES.items():
            with closing(Site(plane, protects)) as site:
                found |= {(name, measure): value for measure, value in case(site)}
                found[name, "seconds until no node is left"] = site.seconds_to_empty()
    return found


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        without, with_it = pool.map(figures, (False, True))
    rows = [(*key, value, with_it[key]) for key, value in without.items()]
    report("Beside Karpenter", ["Case", "Measure", "By default", "With protectHeldNodes"], rows)
