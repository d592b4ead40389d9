"""DRA objects, as a GPU driver and its users would write them."""

import random
from collections import defaultdict

from caei.simulator.workload import GPU
from tests.support.manifests import member, named, node, pod

API = "resource.k8s.io/v1"


def device(name, /, memory="80Gi", takes=None, taint=None, **attributes):
    """`takes` is a counter set, and the memory slices that the device takes from it."""
    kinds = {bool: "bool", int: "int", str: "string"}
    attributes = {"type": "gpu"} | attributes
    made = {
        "name": name,
        "attributes": {
            key: {"version" if key == "capability" else kinds[type(value)]: value}
            for key, value in attributes.items()
        },
        "capacity": {"memory": {"value": memory}},
    }
    if takes:
        made["consumesCounters"] = [{"counterSet": takes[0], "counters": _slices(takes[1])}]
    return made | ({"taints": [{"key": taint, "effect": "NoSchedule"}]} if taint else {})


def gpus(count, prefix="gpu", **attributes):
    return [device(f"{prefix}-{n}", **attributes) for n in range(count)]


def partitioned(gpu):
    """A GPU that can be used whole, in halves or in quarters."""
    mig = {"type": "mig", "parent": gpu}
    return [
        device(gpu, takes=(gpu, range(4))),
        *(device(f"{gpu}-h{n}", "40Gi", (gpu, (n, n + 1)), profile="half", **mig) for n in (0, 2)),
        *(device(f"{gpu}-q{n}", "20Gi", (gpu, (n,)), profile="quarter", **mig) for n in range(4)),
    ]


def _slices(numbers):
    return {f"slice-{n}": {"value": "1"} for n in numbers}


class Driver:
    """Each test has a driver of its own, so that an earlier test's claims hold nothing of it."""

    def __init__(self, prefix):
        self.name = f"{prefix}.example.com"
        self.gpu, self.mig, self.any = (f"{kind}.{self.name}" for kind in ("gpu", "mig", "any"))

    def classes(self, extended=GPU):
        ours = f"device.driver == '{self.name}'"
        specs = {
            self.gpu: selecting(f"{ours} && {self.attribute('type')} == 'gpu'"),
            self.mig: selecting(f"{ours} && {self.attribute('type')} == 'mig'"),
            self.any: selecting(ours),
        }
        specs[self.gpu] |= {"extendedResourceName": extended} if extended else {}
        return [named(API, "DeviceClass", name, spec=spec) for name, spec in specs.items()]

    def attribute(self, name):
        return f"device.attributes['{self.name}'].{name}"

    def slices(self, node_name, devices, generation=1):
        sets = sorted({c["counterSet"] for d in devices for c in d.get("consumesCounters", ())})
        parts = [{"devices": devices}]
        if sets:
            parts.append(
                {"sharedCounters": [{"name": s, "counters": _slices(range(4))} for s in sets]}
            )
        pool = {"name": node_name, "generation": generation, "resourceSliceCount": len(parts)}
        common = {"driver": self.name, "pool": pool, "nodeName": node_name}
        return [
            named(
                API,
                "ResourceSlice",
                f"{node_name}-{generation}-{n}.{self.name}",
                spec=common | part,
            )
            for n, part in enumerate(parts)
        ]

    def host(self, name, devices, **fields):
        return [node(name, **{"cpu": 64} | fields), *self.slices(name, devices)]

    def profile(self, name, count=1):
        return asking(self.mig, count, f"{self.attribute('profile')} == '{name}'")

    def matching(self, attribute, kind="matchAttribute"):
        return [{kind: f"{self.name}/{attribute}"}]


def selecting(*expressions):
    return {"selectors": [{"cel": {"expression": each}} for each in expressions]}


def asking(class_name, count=1, *expressions, **fields):
    amount = {"allocationMode": "All"} if count == "All" else {"count": count}
    return {"deviceClassName": class_name, **amount, **selecting(*expressions), **fields}


def _claim_spec(requests, constraints):
    """A request is one way of asking, or a list of them in order of preference."""
    made = [
        {"name": f"r{n}", "exactly": each}
        if isinstance(each, dict)
        else {
            "name": f"r{n}",
            "firstAvailable": [w | {"name": f"w{k}"} for k, w in enumerate(each)],
        }
        for n, each in enumerate(requests)
    ]
    return {"devices": {"requests": made, "constraints": list(constraints)}}


def claim(name, *requests, constraints=()):
    return named(API, "ResourceClaim", name, spec=_claim_spec(requests, constraints))


def template(name, *requests, constraints=()):
    return named(
        API, "ResourceClaimTemplate", name, spec={"spec": _claim_spec(requests, constraints)}
    )


def using(name):
    return {"resourceClaims": [{"name": "own", "resourceClaimName": name}]}


def made_from(name):
    return {"resourceClaims": [{"name": "own", "resourceClaimTemplateName": name}]}


class DeviceScenario:
    """A random cluster of DRA nodes, and pods that ask for its devices in every way."""

    def __init__(self, seed, namespaces, size):
        rng, driver = random.Random(seed), Driver(namespaces[0])
        self.setting, self.pods, self.features = driver.classes(), [], defaultdict(list)
        for n in range(size // (9, 3)[seed // 2 % 2]):  # large claims lose in a crowded market
            devices = self._devices(rng)
            plugin = 4 * (not devices)
            self.setting += driver.host(f"n{n}", devices, gpu=plugin)[: None if devices else 1]
        templates = self._templates(driver)
        for name, (requests, constraints) in templates.items():
            self.setting.append(template(name, *requests, constraints=constraints))
        self.setting += [claim(f"shared-{n}", asking(driver.gpu, 1 + n % 2)) for n in range(6)]
        for each in self.setting:
            if each["kind"].startswith("ResourceClaim"):
                each["metadata"]["namespace"] = namespaces[0]
        while len(self.pods) < size:
            feature, count = rng.choice([*templates, "extended", "extended", "shared"]), 1
            asks = made_from(feature)
            if feature == "extended":
                asks = {"gpu": rng.choice([1, 1, 2])}
            elif feature == "shared":
                asks = using(f"shared-{rng.randrange(6)}")
            elif rng.random() < 0.06:
                count = min(rng.randint(2, 3), size - len(self.pods))
            gang = f"g{len(self.pods)}"
            for _ in range(count):
                name, cpu = f"p{len(self.pods)}", f"{rng.randint(1, 9)}00m"
                made = (
                    member(name, gang, count, cpu=cpu, **asks)
                    if count > 1
                    else pod(name, cpu, **asks)
                )
                made["metadata"]["namespace"] = namespaces[0]
                self.pods.append(made)
                self.features[name].append(feature)

    def as_listed(self):
        """Its objects, with the claims that the controller would make from the templates."""
        templates = {e["metadata"]["name"]: e for e in self.setting if "Template" in e["kind"]}
        yield from (each for each in self.setting if "Template" not in each["kind"])
        for each in self.pods:
            (asked,) = each["spec"].get("resourceClaims", [{}])
            if source := templates.get(asked.get("resourceClaimTemplateName")):
                meta = {key: each["metadata"][key] for key in ("namespace", "name")}
                yield named(API, "ResourceClaim", "", metadata=meta, **source["spec"])
                each = each | {"spec": each["spec"] | using(meta["name"])}
            yield each

    @staticmethod
    def _devices(rng):
        kind = rng.choice(["like", "like", "mixed", "mixed", "mig", "mig", "plugin"])
        if kind in ("mig", "plugin"):
            return [*partitioned("a"), *partitioned("b")] * (kind == "mig")
        sizes = ["40Gi", "80Gi"] if kind == "mixed" else [rng.choice(["40Gi", "80Gi"])]
        return [
            device(
                f"gpu-{n}",
                rng.choice(sizes),
                taint="worn" if kind == "mixed" and rng.random() < 0.2 else None,
                numa=rng.randrange(2),
            )
            for n in range(rng.choice([2, 4, 8]))
        ]

    @staticmethod
    def _templates(driver):
        gpu = driver.gpu
        large = f"device.capacity['{driver.name}'].memory.isGreaterThan(quantity('40Gi'))"
        worn = {"tolerations": [{"key": "worn", "operator": "Exists"}]}
        return {
            "one": ([asking(gpu)], ()),
            "count": ([asking(gpu, 3)], ()),
            "selector": ([asking(gpu, 1, large)], ()),
            "all": ([asking(gpu, "All")], ()),
            "first": ([[asking(gpu, 1, large), asking(gpu, 2), driver.profile("half")]], ()),
            "match": ([asking(gpu), asking(gpu)], driver.matching("numa")),
            "distinct": ([asking(gpu, 2)], driver.matching("numa", "distinctAttribute")),
            "tolerant": ([asking(gpu, **worn)], ()),
            "half": ([driver.profile("half")], ()),
            "quarters": ([driver.profile("quarter", 2)], driver.matching("parent")),
            "any": ([asking(driver.any)], ()),
        }
