"""Seeded random clusters, and pods that mix every placement rule."""

import copy
import random

import msgspec

from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.client.resources import Object
from caei.kube.objects import schema
from caei.kube.objects.devices.schema import DEVICE_KINDS
from caei.kube.objects.operators import OWNER_KINDS
from caei.kube.objects.placement.storage_schema import STORAGE_KINDS
from tests.support import placement as make
from tests.support.manifests import named, pod
from tests.support.placement import HOST, RACK, STORAGE, ZONE

ZONES, APPS = ("z0", "z1", "z2"), "abcdefghij"
TEAM = "example.com/team"
LOCAL_DRIVER = "lvm.example.com"  # it reports its capacity, and is missing from some nodes
SOFT_TAINT = {"key": "draining", "effect": "PreferNoSchedule"}


class Scenario:
    """`setting` is all that exists before the gated `pods`. Namespace n has the team label n."""

    def __init__(self, seed, namespaces=("x", "y"), size=250):
        self._rng, self.namespaces = random.Random(seed), namespaces
        self._hosts = [f"{namespaces[0]}-n{n}" for n in range(max(3, size // 9))]
        self._classes = {
            kind: f"{namespaces[0]}-{kind}" for kind in ("zonal", "static", "lvm", "now")
        }
        self.setting, self.pods, self.features, self._claims = [], [], {}, 0
        self._add_nodes()
        self._add_storage()
        self._shared = {
            ns: [self._new_claim(ns, shared=True) for _ in range(6)] for ns in namespaces
        }
        for number in range(len(self._hosts) // 2):
            self._add_running(f"running-{number}")
        while len(self.pods) < size:
            self._add_job(f"j{len(self.pods)}", size - len(self.pods))

    def _add_nodes(self):
        rng = self._rng
        for number, name in enumerate(self._hosts):
            hard = [{"key": "spot", "effect": "NoSchedule"}] * (rng.random() < 0.1)
            made = make.host(
                name,
                rng.choice([*ZONES * 6, None]),
                {RACK: f"r{number // 4}", "disk": rng.choice(["ssd", "hdd"])},
                cpu=rng.choice([8, 16, 16, 32]),
                gpu=rng.choice([0, 4, 8]),
                taints=hard + [SOFT_TAINT] * (rng.random() < 0.1),
                unschedulable=rng.random() < 0.05,
            )
            if rng.random() < 0.5:
                made["status"]["declaredFeatures"] = ["RestartAllContainersOnContainerExits"]
            others = [LOCAL_DRIVER] * (rng.random() < 0.7)
            self.setting += [made, make.csi_node(name, rng.choice([1, 2, 4, 8]), *others)]

    def _add_storage(self):
        rng, classes, prefix = self._rng, self._classes, self.namespaces[0]
        options = {"storageCapacity": True, "preventPodSchedulingIfMissing": True}
        self.setting += [
            make.storage_class(classes["zonal"], zones=rng.sample(ZONES, 2)),
            make.storage_class(classes["static"], "kubernetes.io/no-provisioner"),
            make.storage_class(classes["lvm"], LOCAL_DRIVER),
            make.storage_class(classes["now"], mode="Immediate"),
            named(STORAGE, "CSIDriver", LOCAL_DRIVER, spec=options),
        ]
        for number, name in enumerate(rng.choices(self._hosts, k=len(self._hosts) // 2)):
            size, old = rng.choice([1, 5]), f"{prefix}-old-{number}"
            local = make.volume(
                f"{prefix}-local-{number}",
                (HOST, name),
                classes["static"],
                size=size,
                driver="local.example.com",
            )
            room = {"capacity": f"{size}Gi", "nodeTopology": {"matchLabels": {HOST: name}}}
            capacity = named(
                STORAGE, "CSIStorageCapacity", f"c{number}", storageClassName=classes["lvm"], **room
            )
            self.setting += [local | {"status": {"phase": "Available"}}, _in(prefix, capacity)]
            if rng.random() < 0.3:
                self.setting += [make.volume(old, kind="none"), make.attachment(old, name)]

    def _new_claim(self, namespace, shared=False):
        rng, self._claims = self._rng, self._claims + 1
        name = f"claim-{self._claims}"
        kinds = ["zone", "zone", "label", "anywhere", "single", "zonal"]
        kind = rng.choice(
            kinds if shared else [*kinds, "host", "static", "static", "lvm", "now", "missing"]
        )
        if kind in self._classes:
            self.setting.append(
                _in(namespace, make.claim(name, self._classes[kind], size=rng.choice([1, 5])))
            )
        elif kind != "missing":
            on = {"zone": (ZONE, rng.choice(ZONES)), "host": (HOST, rng.choice(self._hosts))}
            mode = "ReadWriteOncePod" if kind == "single" else "ReadWriteOnce"
            volume, claim = make.bound_claim(namespace, name, on.get(kind), mode)
            volume["metadata"]["labels"] = (
                {ZONE: "__".join(rng.sample(ZONES, 2))} if kind == "label" else {}
            )
            self.setting += [volume, claim]
        return name

    def _add_running(self, name):
        rng, namespace = self._rng, self._rng.choice(self.namespaces)
        rules = [
            {},
            {},
            self._port(),
            make.apart(self._term()),
            make.rather("podAffinity", self._term()),
        ]
        made = pod(
            name, gates=(), labels={"app": rng.choice(APPS)}, nodeName=rng.choice(self._hosts)
        )
        _merge(made["spec"], rng.choice([*rules, make.mounts(rng.choice(self._shared[namespace]))]))
        self.setting.append(_in(namespace, made))

    def _add_job(self, name, most):
        """One pod, several equal ones, or a gang, some of whose pods may differ."""
        rng, namespace = self._rng, self._rng.choice(self.namespaces)
        count, is_gang = rng.choice([(1, False)] * 8 + [(4, False)] * 2 + [(2, True), (4, True)])
        count, labels = min(count, most), {"app": rng.choice(APPS), "job": name}
        gang = {"caei.dev/gang": name}, {"caei.dev/gang-size": str(count)}
        labels, annotations = (labels | gang[0], gang[1]) if is_gang else (labels, {})
        rules = self._rules(labels, namespace)
        chosen = rng.sample(sorted(rules), rng.choice([0, 1, 1, 1, 2, 2, 3]))
        common, size = (
            [rules[each]() for each in chosen],
            (rng.choice([1, 1, 2]), 0, rng.choice([0, 0, 0, 1])),
        )
        for number in range(count):
            made = pod(
                f"{name}-{number}", *size, labels=dict(labels), annotations=dict(annotations)
            )
            own = [make.mounts(self._new_claim(namespace))] if "own claim" in chosen else []
            if is_gang and rng.random() < 0.2:
                own.append(rules[rng.choice(["selector", "port", "size"])]())
            for fields in (*common, *own):
                _merge(made["spec"], copy.deepcopy(fields))
            self.pods.append(_in(namespace, made))
            self.features[f"{name}-{number}"] = chosen + ["gang"] * is_gang

    def _rules(self, labels, namespace):
        rng = self._rng

        def term(keys=(HOST, HOST, RACK, ZONE)):
            return self._term(labels, keys)

        def spread(when):
            own = rng.choice([{"job": labels["job"]}, {"app": labels["app"]}, {"app": "a"}])
            options = [
                {},
                {},
                {"maxSkew": 2},
                {"nodeTaintsPolicy": "Honor"},
                {"nodeAffinityPolicy": "Ignore"},
            ]
            options += [{"minDomains": 4}] * (when == "DoNotSchedule") + [
                {"matchLabelKeys": ["caei.dev/gang"]}
            ]
            return make.spread(
                make.term(rng.choice([HOST, ZONE, ZONE, RACK]), **own), when, **rng.choice(options)
            )

        template = {"spec": make.claim("", self._classes[rng.choice(["zonal", "static"])])["spec"]}
        restart = [
            {"action": "RestartAllContainers", "exitCodes": {"operator": "In", "values": [9]}}
        ]
        disk = {"targetPortal": "127.0.0.1", "iqn": "iqn.2026-01.com.example:d", "lun": 0}
        return {
            "port": self._port,
            "host network": lambda: {
                "hostNetwork": True,
                "containers": [{"ports": [{"containerPort": 82}]}],
            },
            "affinity": lambda: make.beside(
                *(term((HOST, RACK, ZONE)) for _ in range(rng.choice([1, 1, 1, 2])))
            ),
            "anti-affinity": lambda: make.apart(term()),
            "spread": lambda: spread("DoNotSchedule"),
            "own claim": dict,
            "shared claim": lambda: make.mounts(rng.choice(self._shared[namespace])),
            "ephemeral": lambda: {
                "volumes": [{"name": "scratch", "ephemeral": {"volumeClaimTemplate": template}}]
            },
            "disk": lambda: {
                "volumes": [{"name": "disk", "iscsi": disk | {"readOnly": rng.random() < 0.5}}]
            },
            "feature": lambda: {
                "containers": [{"restartPolicy": "Never", "restartPolicyRules": restart}]
            },
            "selector": lambda: {"nodeSelector": {ZONE: rng.choice(ZONES)}},
            "toleration": lambda: {
                "tolerations": [{"key": rng.choice(["spot", "draining"]), "operator": "Exists"}]
            },
            "size": lambda: {
                "containers": [{"resources": {"requests": {"cpu": str(rng.choice([3, 7]))}}}]
            },
            "soft node": lambda: make.prefers("disk", "ssd"),
            "soft pod": lambda: make.rather(rng.choice(["podAffinity", "podAntiAffinity"]), term()),
            "soft spread": lambda: spread("ScheduleAnyway"),
        }

    def _port(self):
        rng = self._rng
        where = rng.choice(
            [{}, {}, {"protocol": "UDP"}, {"hostIP": "127.0.0.1"}, {"hostIP": "127.0.0.2"}]
        )
        number = rng.choice([80, 82])
        return {"containers": [{"ports": [{"containerPort": number, "hostPort": number, **where}]}]}

    def _term(self, own=None, keys=(HOST, HOST, HOST, RACK)):
        rng = self._rng
        labels = [{"app": rng.choice(APPS)}] + (
            [{"app": own["app"]}, *[{"job": own["job"]}] * 2] if own else []
        )
        made = make.term(rng.choice(keys), **rng.choice(labels))
        if rng.random() < 0.05:
            made["labelSelector"] = {
                "matchExpressions": [{"key": "app", "operator": "NotIn", "values": list(APPS[1:])}]
            }
        team = {"namespaceSelector": {"matchLabels": {TEAM: rng.choice("01")}}}
        return made | rng.choice(
            [{}, {}, {}, {"namespaces": list(self.namespaces)}, {"namespaceSelector": {}}, team]
        )

    def cache(self):
        """A cache that has listed it all. No controller makes the claims of ephemeral volumes."""
        cache = ClusterCache()
        spaces = [named("v1", "Namespace", name) for name in self.namespaces]
        for number, each in enumerate(spaces):
            each["metadata"]["labels"] = {TEAM: str(number)}
        for store in cache.storage.values():
            store.keep(set())
        for version, item in enumerate([*spaces, *self.setting, *self.pods], 1):
            put(cache, item, version)
        return cache


def store_of(cache, kind, api_version="v1"):
    """The store for a kind, and its schema."""
    if owner := OWNER_KINDS.get((api_version, kind)):
        return cache.gang_owners[owner.resource], owner.fields
    if kind in ("CronJob", "Deployment", "StatefulSet"):
        return cache.owners[kind], Object
    if kind in STORAGE_KINDS:
        return cache.storage[kind], STORAGE_KINDS[kind][1]
    if kind in DEVICE_KINDS:
        return cache.devices[kind], DEVICE_KINDS[kind][1]
    fields = {"Pod": schema.Pod, "Node": schema.Node, "Job": schema.Job, "Namespace": Object}[kind]
    return getattr(cache, f"{kind.lower()}s"), fields


def put(cache, item, version=1):
    """Show a manifest to a cache. Its name is its UID, and a claim that names a volume is bound."""
    store, fields = store_of(cache, item["kind"], item["apiVersion"])
    metadata = item["metadata"] | {"uid": item["metadata"]["name"], "resourceVersion": str(version)}
    if item["kind"] == "PersistentVolumeClaim" and "volumeName" in item["spec"]:
        metadata["annotations"] = {"pv.kubernetes.io/bind-completed": "yes"}
    store.put(msgspec.convert(item | {"metadata": metadata}, fields))


def started_on(item, node):
    """A gated pod's manifest, once it is admitted and bound."""
    metadata = item["metadata"] | {
        "annotations": item["metadata"]["annotations"] | {names.NODE: node}
    }
    return item | {
        "metadata": metadata,
        "spec": item["spec"] | {"nodeName": node, "schedulingGates": []},
    }


def _in(namespace, item):
    item["metadata"]["namespace"] = namespace
    return item


def _merge(spec, fields):
    for key, value in fields.items():
        if key == "containers":
            spec[key][0] |= {k: v for k, v in value[0].items() if k != "resources"}
            _merge(spec[key][0]["resources"], value[0].get("resources", {}))
        elif isinstance(value, dict):
            _merge(spec.setdefault(key, {}), value)
        else:
            spec[key] = spec.get(key, []) + value if isinstance(value, list) else value
