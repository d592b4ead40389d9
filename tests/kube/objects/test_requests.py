"""Our reading of pods and quantities, against the programs whose reading counts."""

import json
import random
import ssl
import urllib.request

import msgspec
from prometheus_client.parser import text_string_to_metric_families

from caei.errors import InputError
from caei.kube.client.api import ApiError
from caei.kube.objects import schema
from caei.kube.objects.requests import effective_request
from caei.quantity import parse_quantity, units_per_whole
from tests.support.cluster import eventually
from tests.support.manifests import container, named, node, pod


def scheduler_requests(control_plane):
    unverified = ssl.create_default_context()  # its certificate exists only in its memory
    unverified.check_hostname, unverified.verify_mode = False, ssl.CERT_NONE
    url = f"https://127.0.0.1:{control_plane.scheduler_port}/metrics/resources"
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=unverified)
    )
    requests = {}
    for family in text_string_to_metric_families(opener.open(url).read().decode()):
        for sample in family.samples if family.name == "kube_pod_resource_request" else ():
            good = sample.labels["resource"]
            units = round(sample.value * units_per_whole(good))
            requests.setdefault(sample.labels["pod"], {"pods": 1})[good] = units
    return requests


def demand_of(manifest):
    return effective_request(msgspec.json.decode(json.dumps(manifest), type=schema.Pod))


def random_pod(rng, name):
    def part(label, **fields):
        cpu, memory = (
            rng.choice([0, "0.0001", "250m", 1, 3]),
            rng.choice([0, "1e6", "1.5Gi"]),
        )
        made = container(label, cpu, memory, rng.choice([0, 0, 1]), **fields)
        if rng.random() < 0.25:
            made["resources"] = {"limits": made["resources"]["requests"]}
        return made

    spec = {
        "containers": [part(f"c{n}") for n in range(rng.randint(1, 3))],
        "initContainers": [
            part(f"i{n}", **rng.choice([{}, {"restartPolicy": "Always"}]))
            for n in range(rng.randint(0, 4))
        ],
    }
    if rng.random() < 0.3:
        spec["runtimeClassName"] = "heavy"
    if rng.random() < 0.3:
        whole = rng.choice([{"cpu": "40"}, {"memory": "64Gi"}, {"cpu": "32", "memory": "32Gi"}])
        spec["resources"] = {rng.choice(["requests", "limits"]): whole}
    return pod(name, **spec)


def test_demands_are_what_kube_scheduler_computes(control_plane, cluster):
    overhead = {"podFixed": {"cpu": "250m", "memory": "120Mi"}}
    cluster.create(named("node.k8s.io/v1", "RuntimeClass", "heavy", handler="x", overhead=overhead))
    rng = random.Random(0)
    created = cluster.create(*(random_pod(rng, f"p{n}") for n in range(150)), pod("last"))
    theirs = eventually(lambda: (seen := scheduler_requests(control_plane)).get("last") and seen)
    for each in created:
        assert demand_of(each) == theirs.get(each["metadata"]["name"], {"pods": 1}), each["spec"]


def test_a_shrinking_pod_holds_its_room_until_the_kubelet_has_shrunk_it(cluster, run):
    def report(cpu):
        amounts = {"cpu": str(cpu)}
        status = {"name": "main", "allocatedResources": amounts, "resources": {"requests": amounts}}
        cluster.patch("big/status", {"status": {"phase": "Running", "containerStatuses": [status]}})

    cluster.create(node("a"), pod("big", 4, gates=(), nodeName="a"))
    report(4)
    smaller = {"spec": {"containers": [container(cpu=1)]}}
    strategic = "application/strategic-merge-patch+json"
    cluster.api.request("PATCH", cluster.path("Pod", "big/resize"), smaller, content_type=strategic)
    cluster.create(pod("ours", 2), pod("theirs", 1, gates=()))
    run()
    cluster.told("ours", "WaitingForRoom")
    assert cluster.bound() == {"big"}  # kube-scheduler sees no room either
    report(1)
    assert eventually(lambda: cluster.bound() == {"big", "ours", "theirs"})


def test_quantities_are_read_as_the_api_server_reads_them(cluster):
    rng = random.Random(0)
    pieces = [*"0159.+-eE", "12", "Ki", "Mi", "Ei", *"numkKMGi_", "NaN"]
    texts = {"".join(rng.choices(pieces, k=rng.randint(1, 4))) for _ in range(900)}
    texts |= {"1.5Gi", "0.1n", "1e-12", "9Ei", "1_000", "1.G", ".", "1e3", "1E", "0x10", "\u0661"}
    for text in sorted(texts):
        # An autoscaler's target is one of the few quantities stored without rounding.
        target = {"type": "Value", "value": text}
        metric = {"type": "External", "external": {"metric": {"name": "m"}, "target": target}}
        of = {"apiVersion": "apps/v1", "kind": "Deployment", "name": "d"}
        spec = {"scaleTargetRef": of, "maxReplicas": 1, "metrics": [metric]}
        path = cluster.path("HorizontalPodAutoscaler", api_version="autoscaling/v2")
        try:
            ours = parse_quantity(text)
        except InputError as error:
            ours = None
            if "too large" in str(error):
                continue
        try:
            body = {"metadata": {"name": "q"}, "spec": spec}
            stored = cluster.call("POST", path, body, dryRun="All")["spec"]["metrics"][0]
        except ApiError as error:
            refusal = error.status
        else:
            assert ours == parse_quantity(stored["external"]["target"]["value"]), text
            continue
        assert ours is None if refusal == 400 else ours <= 0, text
