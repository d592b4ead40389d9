"""A round at scale whose 40,000 GPUs are DRA devices, with 1,000 PyTorchJobs that want a rack."""

from functools import cached_property

from benchmarks.big_cluster import BigCluster
from benchmarks.common import report
from benchmarks.round_at_scale import measure
from caei.kube.names import PREFERRED_TOPOLOGY, REQUIRED_TOPOLOGY
from caei.simulator.workload import GPU
from tests.support import devices, operators
from tests.support.placement import RACK
from tests.support.scenario import put

DRIVER = devices.Driver("big")


class WithDevices(BigCluster):
    """Every device has its own UUID. A quarter of the shapes claim one by its memory, and the
    others ask for the extended resource. A hundredth of the jobs are gangs of 8."""

    def __init__(self, policy, has_devices=True, has_gangs=True, **case):
        self._has_devices, self._has_gangs = has_devices, has_gangs
        self._free, self._held = {}, {}
        super().__init__(policy, **case)
        for each in DRIVER.classes()[:has_devices]:
            put(self.cache, each)

    def add_node(self, node):
        if self._has_devices:
            name, memory = node["metadata"]["name"], ("40Gi", "80Gi")[len(self._free) % 2]
            self._free[name] = [f"gpu-{n}" for n in range(8)]
            del node["status"]["allocatable"][GPU]
            gpus = [devices.device(d, memory, uuid=f"{name}-{d}") for d in self._free[name]]
            put(self.cache, *DRIVER.slices(name, gpus))
        super().add_node(node)

    def job(self):
        shape = self._rng.randrange(self._shapes)
        is_gang = self._has_gangs and self._rng.random() < 0.0108
        pods = [self.manifest(shape) for _ in range(8 if is_gang else 1)]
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
        for pod in pods if self._has_devices and shape % 5 == 1 else ():
            del pod["spec"]["containers"][0]["resources"]["requests"][GPU]
            pod["spec"]["containers"][0]["resources"]["limits"] = {}
            pod["spec"] |= devices.using(pod["metadata"]["name"])
            put(self.cache, self._large | {"metadata": pod["metadata"]})
        return pods

    def start(self, pod, node):
        meta, has_claim = pod["metadata"], "resourceClaims" in pod["spec"]
        if self._has_devices and (has_claim or pod["spec"]["containers"][0]["resources"]["limits"]):
            device = self._free[node].pop()
            self._held[meta["name"]] = meta["namespace"], node, device
            result = {"request": "r0", "driver": DRIVER.name, "pool": node, "device": device}
            claim = self._large if has_claim else devices.claim("", devices.asking(DRIVER.gpu))
            status = {"allocation": {"devices": {"results": [result]}}}
            put(self.cache, claim | {"metadata": meta, "status": status}, 0)
            if not has_claim:
                pod["status"] = {"extendedResourceClaimStatus": {"resourceClaimName": meta["name"]}}
        super().start(pod, node)

    def end(self, name):
        super().end(name)
        if name in self._held:
            namespace, node, device = self._held.pop(name)
            self.cache.devices["ResourceClaim"].drop(f"{namespace}/{name}")
            self._free[node].append(device)

    @cached_property
    def _large(self):
        test = f"device.capacity['{DRIVER.name}'].memory.isGreaterThan(quantity('40Gi'))"
        return devices.claim("", devices.asking(DRIVER.gpu, 1, test))


CASES = {
    "neither": {"has_devices": False, "has_gangs": False},
    "devices": {"has_gangs": False},
    "gangs": {"has_devices": False},
    "both": {},
}

if __name__ == "__main__":
    measure("job", {"scale": 0.01})  # warms the solvers
    rows = []
    for incomes in ("job", "tenant"):
        results = {name: measure(incomes, case, WithDevices) for name, case in CASES.items()}
        plain = float(results["neither"][-1])
        rows += [(name, incomes, *r, f"{float(r[-1]) / plain:.2f}") for name, r in results.items()]
    headers = ["Case", "Incomes", "Running", "Filling (s)", "After 100 end (ms)", "Over neither"]
    report("One round", headers, rows)
