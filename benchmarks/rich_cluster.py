"""The big cluster with users, devices, other operators' gangs and preemption."""

from functools import cached_property

from benchmarks.big_cluster import BigCluster
from caei.controller.config import Config
from caei.kube.names import (
    CHECKPOINT_INTERVAL,
    LIMIT,
    MANAGED,
    PREFERRED_TOPOLOGY,
    REQUIRED_TOPOLOGY,
)
from caei.simulator.workload import GPU
from tests.support import devices, manifests, operators
from tests.support.placement import RACK
from tests.support.scenario import put

DRIVER = devices.Driver("big")


class WithUsers(BigCluster):
    """1,000 tenants of ten users each, with history. If `owned`, each is guaranteed 16 GPUs."""

    def __init__(self, config, owned=False):
        history = {"usageHalfLife": "7d"} if "usage_half_life" in Config.model_fields else {}
        super().__init__(config | history, tenants=1000)
        for number in range(1000):
            namespace = manifests.named("v1", "Namespace", f"team-{number}")
            namespace["metadata"]["annotations"] = (
                {"caei.dev/guarantee": f"{GPU}=16"} if owned else {}
            )
            put(self.cache, namespace)

    def manifest(self, shape=None):
        meta = (pod := super().manifest(shape))["metadata"]
        meta["annotations"]["caei.dev/user"] = f"{meta['namespace']}-{self._rng.randrange(10)}"
        return pod


class WithDevices(BigCluster):
    """Every GPU is a DRA device with its own UUID. A quarter of the shapes claim one by its memory,
    and the others ask for the extended resource. One job in 100 is a PyTorchJob that wants a rack.
    """

    def __init__(self, config, **case):
        self._free, self._held = {}, {}
        super().__init__(config, **case)
        for each in DRIVER.classes()[:1]:
            put(self.cache, each)

    def add_node(self, node):
        name, memory = node["metadata"]["name"], ("40Gi", "80Gi")[len(self._free) % 2]
        self._free[name] = [f"gpu-{n}" for n in range(8)]
        del node["status"]["allocatable"][GPU]
        gpus = [devices.device(d, memory, uuid=f"{name}-{d}") for d in self._free[name]]
        put(self.cache, *DRIVER.slices(name, gpus))
        super().add_node(node)

    def job(self):
        shape, is_gang = self._rng.randrange(self._shapes), self._rng.random() < 0.0108
        pods = [self.manifest(shape) for _ in range(8)] if is_gang else super().job(shape)
        first = pods[0]["metadata"]
        if is_gang:
            owner = operators.pytorch(first["name"], 7)
            put(self.cache, owner | {"metadata": first})
            for pod, made in zip(pods, operators.pytorch_pods(first["name"], 7), strict=True):
                pod["metadata"] |= {
                    "namespace": first["namespace"],
                    "labels": made["metadata"]["labels"],
                    "annotations": {(REQUIRED_TOPOLOGY, PREFERRED_TOPOLOGY)[shape % 2]: RACK},
                }
        for pod in pods if shape % 5 == 1 else ():
            del pod["spec"]["containers"][0]["resources"]["requests"][GPU]
            pod["spec"]["containers"][0]["resources"]["limits"] = {}
            pod["spec"] |= devices.using(pod["metadata"]["name"])
            put(self.cache, self._large | {"metadata": pod["metadata"]})
        return pods

    def start(self, pod, node):
        meta, has_claim = pod["metadata"], "resourceClaims" in pod["spec"]
        limits = pod["spec"]["containers"][0]["resources"]["limits"]
        if count := has_claim or int(limits.get(GPU, 0)):
            taken = [self._free[node].pop() for _ in range(count)]
            self._held[meta["name"]] = meta["namespace"], node, taken
            pool = {"request": "r0", "driver": DRIVER.name, "pool": node}
            claim = self._large if has_claim else devices.claim("", devices.asking(DRIVER.gpu))
            status = {"allocation": {"devices": {"results": [pool | {"device": d} for d in taken]}}}
            put(self.cache, claim | {"metadata": meta, "status": status}, 0)
            if not has_claim:
                pod["status"] = {"extendedResourceClaimStatus": {"resourceClaimName": meta["name"]}}
        super().start(pod, node)

    def end(self, name):
        super().end(name)
        if name in self._held:
            namespace, node, taken = self._held.pop(name)
            self.cache.devices["ResourceClaim"].drop(f"{namespace}/{name}")
            self._free[node] += taken

    @cached_property
    def _large(self):
        test = f"device.capacity['{DRIVER.name}'].memory.isGreaterThan(quantity('40Gi'))"
        return devices.claim("", devices.asking(DRIVER.gpu, 1, test))


class WithEverything(WithDevices):
    """With rules, limits and preemption too. All but three tenants are capped just below their
    shares. Every lone pod has a Job, and once the cluster is full an urgent one that needs a whole
    node arrives for each round."""

    def __init__(self, config, **case):
        self.stopped = 0
        super().__init__(config | {"preemption": True}, rules="shape", **case)
        self.cache.budgets.keep(set())
        limit = {LIMIT: f"{GPU}={round(0.95 * 8 * self.nodes / self._tenants)}"}
        for number, name in enumerate(["urgent", *(f"team-{n}" for n in range(self._tenants))]):
            namespace = manifests.named("v1", "Namespace", name)
            namespace["metadata"]["labels"] = {MANAGED: "true"}
            namespace["metadata"]["annotations"] = {CHECKPOINT_INTERVAL: "5m"} | (
                limit if number > 3 else {}
            )
            put(self.cache, namespace)

    def submit(self, count):
        super().submit(count)
        if self.running:
            pod = self.manifest(0)
            pod["metadata"]["namespace"], pod["spec"]["priority"] = "urgent", 1
            pod["spec"]["containers"] = [manifests.container(cpu=96, gpu=8)]
            self.put_pod(pod)

    def put_pod(self, pod):
        meta = pod["metadata"]
        if not meta["annotations"]:
            put(self.cache, manifests.job("", pod) | {"metadata": meta})
            owner = {"apiVersion": "batch/v1", "kind": "Job", "controller": True}
            meta["ownerReferences"] = [owner | {"name": meta["name"], "uid": meta["name"]}]
        super().put_pod(pod)

    def stop(self, victims):
        for victim in victims:
            self.running.remove(name := victim.key.partition("/")[2])
            self.end(name)
            self.stopped += 1

    def end(self, name):
        super().end(name)
        self.cache.jobs.drop(name)
