"""The parts of manifests that say where pods may go, and storage objects."""

from tests.support.manifests import container, named, node

HOST, ZONE, RACK = "kubernetes.io/hostname", "topology.kubernetes.io/zone", "example.com/rack"
REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
PREFERRED = "preferredDuringSchedulingIgnoredDuringExecution"
STORAGE = "storage.k8s.io/v1"
DRIVER = "disk.example.com"


def host(name, zone=None, labels=None, **fields):
    where = {HOST: name} | ({ZONE: zone} if zone else {})
    return node(name, labels=where | (labels or {}), **fields)


def port(number=8080, cpu=1, gpu=0, **fields):
    ports = [{"containerPort": number, "hostPort": number, **fields}]
    return {"containers": [container(cpu=cpu, gpu=gpu, ports=ports)]}


def term(key, **labels):
    return {"topologyKey": key, "labelSelector": {"matchLabels": labels}}


def beside(*terms):
    return {"affinity": {"podAffinity": {REQUIRED: list(terms)}}}


def apart(*terms):
    return {"affinity": {"podAntiAffinity": {REQUIRED: list(terms)}}}


def rather(kind, pod_term, weight=50):
    return {"affinity": {kind: {PREFERRED: [{"weight": weight, "podAffinityTerm": pod_term}]}}}


def label_in(key, *values):
    return {"matchExpressions": [{"key": key, "operator": "In", "values": list(values)}]}


def prefers(key, value, weight=50):
    wish = {"weight": weight, "preference": label_in(key, value)}
    return {"affinity": {"nodeAffinity": {PREFERRED: [wish]}}}


def spread(pod_term, when="DoNotSchedule", **fields):
    constraint = {"maxSkew": 1, "whenUnsatisfiable": when, **pod_term, **fields}
    return {"topologySpreadConstraints": [constraint]}


def mounts(*claims):
    return {"volumes": [{"name": c, "persistentVolumeClaim": {"claimName": c}} for c in claims]}


def claim(name, kind="", mode="ReadWriteOnce", size=1, **spec):
    wants = {"accessModes": [mode], "resources": {"requests": {"storage": f"{size}Gi"}}}
    return named(
        "v1", "PersistentVolumeClaim", name, spec=wants | {"storageClassName": kind, **spec}
    )


def volume(name, on=None, kind="", mode="ReadWriteOnce", size=1, driver=DRIVER, **spec):
    """`on` is a label and its value."""
    spec |= {
        "accessModes": [mode],
        "capacity": {"storage": f"{size}Gi"},
        "storageClassName": kind,
        "csi": {"driver": driver, "volumeHandle": name},
    }
    if on:
        spec["nodeAffinity"] = {"required": {"nodeSelectorTerms": [label_in(*on)]}}
    return named("v1", "PersistentVolume", name, spec=spec)


def bound_claim(namespace, name, on=None, mode="ReadWriteOnce", driver=DRIVER):
    """A volume and a claim that name each other, which kube-controller-manager then binds."""
    owner, its_name = {"namespace": namespace, "name": name}, f"{namespace}-{name}"
    made = claim(name, mode=mode, volumeName=its_name)
    made["metadata"] |= owner
    return volume(its_name, on, mode=mode, driver=driver, claimRef=owner), made


def storage_class(name, provisioner=DRIVER, zones=(), mode="WaitForFirstConsumer"):
    allowed = [{"matchLabelExpressions": [{"key": ZONE, "values": list(zones)}]}] * bool(zones)
    fields = {"provisioner": provisioner, "volumeBindingMode": mode, "allowedTopologies": allowed}
    return named(STORAGE, "StorageClass", name, **fields)


def csi_node(name, limit, *others):
    ours = {"name": DRIVER, "nodeID": name, "allocatable": {"count": limit}, "topologyKeys": [ZONE]}
    drivers = [ours, *({"name": each, "nodeID": name, "topologyKeys": [HOST]} for each in others)]
    return named(STORAGE, "CSINode", name, spec={"drivers": drivers})


def attachment(volume_name, node_name):
    spec = {
        "attacher": DRIVER,
        "nodeName": node_name,
        "source": {"persistentVolumeName": volume_name},
    }
    return named(STORAGE, "VolumeAttachment", f"{volume_name}-{node_name}", spec=spec)
