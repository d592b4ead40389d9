"""A reader follows each page of the docs, and every example does what the page says.

A page needs a scene only to set up the cluster that it describes, or to check an outcome.
"""

import json
import os
import time
from datetime import UTC, datetime

import pytest

from caei.kube.names import LIMIT, MAINTENANCE, PROTECTED, RUN_TIME
from caei.simulator.workload import GPU
from tests.support import devices
from tests.support.cluster import eventually
from tests.support.examples import PAGES, Reader, examples
from tests.support.manifests import job, member, named, node, pod
from tests.support.placement import host, port
from tests.support.preemption import gpu_job
from tests.support.prometheus import load_samples, prometheus
from tests.support.times import deadlines, end_overdue, lasting

pytestmark = pytest.mark.slow

SCENES = {}
# `test_docs.py` runs the examples of the first two, and `cli/test_manuals.py` those of the others.
ELSEWHERE = ("library.md", "simulator.md", "runbook.md", "users.md")
FOLLOWED = [page for page in PAGES if page.name not in ELSEWHERE and any(examples(page))]


@pytest.mark.parametrize("page", FOLLOWED, ids=lambda page: page.name)
def test_the_page_can_be_followed(page, control_plane, cluster, release, tools, monkeypatch):
    here = cluster.seen_by(control_plane.token, release.managed)
    monkeypatch.setenv("KUBECONFIG", str(here.kubeconfig))
    monkeypatch.chdir(cluster.directory)
    reader = Reader(page, release, tools)
    if page.name in SCENES:
        SCENES[page.name](reader, here)
    reader.finish()


def scene(name):
    assert name in [page.name for page in FOLLOWED]
    return lambda function: SCENES.setdefault(name, function)


def gpus(name, count, **fields):
    return pod(name, 0, gpu=count, gates=(), **fields)


def start(cluster, *pods, namespace=None):
    cluster.create(*pods, namespace=namespace)
    eventually(lambda: cluster.bound(namespace) >= {each["metadata"]["name"] for each in pods})


def resize(cluster, pods):
    """Give the Job that stands around a part of a manifest so many pods."""
    path = cluster.path("Job", "example", "batch/v1")
    cluster.call("PATCH", path, {"spec": {"parallelism": pods}})
    eventually(lambda: len([name for name in cluster.pods() if "example" in name]) == pods)


@scene("README.md")
def readme(reader, cluster):
    cluster.create(node("a", gpu=4))
    reader.follow("caei.dev/managed=true")
    research = reader.namespace("research")
    eventually(lambda: cluster.try_pod(gpus("probe", 1), research)["spec"].get("schedulingGates"))
    cluster.create(job("train", gpus("", 8)), namespace=research)
    eventually(lambda: cluster.gated(research))


@scene("from-slurm.md")
def from_slurm(reader, cluster):
    cluster.create(node("a", gpu=8))
    reader.follow("kind: Job")
    eventually(lambda: len(cluster.gated()) == 2)
    reader.controller.settle()
    assert cluster.bound() == set()
    cluster.create(node("b", gpu=8))
    eventually(lambda: list(deadlines(cluster).values()) == [4 * 3600] * 2)


@scene("from-kueue.md")
def from_kueue(reader, cluster):
    cluster.create(*(node(name, gpu=8, labels={"model": "a100"}) for name in "abcd"))
    reader.restart()  # it must know the nodes before a limit selects them
    reader.follow("helm upgrade")
    vision = reader.namespace("vision")
    start(cluster, *(gpus(name, 8) for name in "abc"), namespace=vision)
    cluster.create(gpus("d", 8), namespace=vision)
    cluster.told("d", "NamespaceLimit", vision)
    assert reader.controller.reaches("caei_tenant_guarantee", 16, resource=GPU)


@scene("time.md")
def run_times(reader, cluster):
    cluster.create(node("gpu-1", gpu=8))
    reader.install(reserveAfter=0)
    reader.follow("kind: Job")
    [(name, seconds)] = eventually(lambda: deadlines(cluster)).items()
    assert seconds == 4 * 3600
    cluster.patch(name, {"spec": {"activeDeadlineSeconds": 1}})
    eventually(lambda: end_overdue(cluster))
    path = cluster.path("Job", "train", "batch/v1")
    eventually(lambda: "BackoffLimitExceeded" in str(cluster.call("GET", path)["status"]))
    assert cluster.pods() == {}

    start(cluster, lasting("running", "2h", gpu=4))
    cluster.create(lasting("large", "4h", gpu=8))
    cluster.told("large", "Reserved")
    cluster.create(job("small", gpus("", 1)))
    [small] = eventually(lambda: cluster.gated() - {"large"})
    reader.follow(RUN_TIME)
    eventually(lambda: small in cluster.bound())


@scene("gangs.md")
def gangs(reader, cluster):
    cluster.create(node("a", cpu=8))
    reader.follow("caei.dev/gang")
    [first] = eventually(cluster.gated)
    cluster.told(first, "GangIncomplete")
    resize(cluster, 8)
    eventually(lambda: len(cluster.bound()) == 8)


@scene("topology.md")
def topology(reader, cluster):
    def add(name, zone, rack, cpu):
        cluster.create(host(name, zone, labels={"example.com/rack": rack}, cpu=cpu))

    for place in [
        ("a", "x", "r2", 3),
        ("b", "y", "r2", 2),
        ("c", "y", "r2", 2),
        ("d", "y", "r1", 3),
    ]:
        add(*place)
    reader.follow("kind: Job")
    eventually(lambda: sorted(cluster.nodes_of().values()) == list("bbcc"))
    reader.follow("slice-size")
    eventually(lambda: len(cluster.pods()) == 5)


@scene("placement.md")
def placement(reader, cluster):
    cluster.create(*map(node, "abc"))
    cluster.create(*(member(f"four-{n}", "four", 4, **port()) for n in range(4)))
    reader.follow("why")
    for number in range(4):
        cluster.delete(f"four-{number}")

    driver = devices.Driver("docs")
    cluster.create(driver.classes()[0], *driver.host("small", devices.gpus(2, memory="40Gi")))
    reader.follow("ResourceClaimTemplate")
    reader.controller.settle()
    assert cluster.gated() == {"train"}
    cluster.create(*driver.host("large", devices.gpus(1)))
    eventually(lambda: cluster.nodes_of() == {"train": "large"})


@scene("controls.md")
def controls(reader, cluster):
    cluster.create(job("train", pod("", gates=())))
    eventually(cluster.gated)
    os.environ["KUBECONFIG"] = str(cluster.person("ann", cluster.namespace).kubeconfig)
    reader.follow("hold train")
    reader.follow("why")
    cluster.create(node("a"))
    reader.follow("unhold")
    eventually(cluster.bound)


@scene("admins.md")
def admins(reader, cluster):
    speech, dev, interns = map(reader.namespace, ("speech", "vision-dev", "interns"))
    use = {speech: [0.41], "vision": [0.12, {dev: [0.12, {"ann": [0.11], "bob": [0.01]}]}]}
    history = json.dumps({"since": 1, "time": time.time(), "tenants": use})
    state = named("v1", "ConfigMap", "caei-state", data={"history.json": history})
    cluster.create(state, namespace=reader.release.namespace)
    cluster.create(node("a", gpu=8), node("b", gpu=8))
    reader.follow(LIMIT)
    reader.restart()  # or it might see the pod before the limit
    cluster.create(gpus("six", 6), namespace=interns)
    cluster.told("six", "NamespaceLimit", interns)
    cluster.delete("six", namespace=interns)
    cluster.patch(interns, {"metadata": {"annotations": {LIMIT: None}}}, "Namespace")

    ann, bob = cluster.person("ann", dev), cluster.person("bob", dev)
    start(cluster, gpus("talk", 8), namespace=speech)
    start(ann, gpus("a1", 6))
    start(bob, gpus("b1", 2))
    ann.create(gpus("a2", 2), gpus("a3", 2))
    reader.follow("usage")

    load_samples(reader.tools("promtool", "prometheus"), cluster.directory, june())
    with prometheus(reader.tools("prometheus", "prometheus"), cluster.directory) as url:
        reader.stand_ins["http://127.0.0.1:9090"] = url
        reader.follow("bill")


def june():
    """The counters of a month in which vision-prod holds 32 cores and 8 GPUs."""
    used = 'namespace_resource_seconds_total{tenant="vision",tenant_namespace="vision-prod",%s}'
    series = {
        "billed_seconds_total": 1,
        used % 'resource="cpu"': 32,
        used % f'resource="{GPU}",model="NVIDIA-A100-SXM4-80GB"': 8,
    }
    first = datetime(2025, 6, 1, tzinfo=UTC).timestamp()
    for name, rate in series.items():
        for second in range(0, 30 * 86400 + 1, 3600):
            yield f"caei_{name} {rate * second} {first + second}"
    yield "# EOF\n"


@scene("guarantees.md")
def guarantees(reader, cluster):
    cluster.create(*(node(name, gpu=8, labels={"pool": "vision"}) for name in "abcd"))
    cluster.create(*(node(f"gpu-{n}", gpu=8, labels={"name": str(n)}) for n in (1, 2, 3)))
    reader.install(reserveAfter=0)
    reader.follow(MAINTENANCE)
    speech, there = reader.namespace("speech"), {"nodeSelector": {"name": "3"}}
    start(cluster, lasting("running", "2h", gpu=8, **there), namespace=speech)
    cluster.create(lasting("train", "4h", gpu=8, **there), namespace=speech)


@scene("preemption.md")
def preemption(reader, cluster):
    vision, speech = map(reader.namespace, ("vision", "speech"))
    cluster.create(node("a", gpu=8), node("b", gpu=8))
    reader.follow("preemptible=false")
    cluster.create(gpu_job("one", 8), gpu_job("two", 8), namespace=vision)
    eventually(lambda: len(cluster.bound(vision)) == 2)
    cluster.create(gpus("eight", 8), namespace=speech)
    cluster.told("eight", "Preempting", speech)


@scene("scale-up.md")
def scale_up(reader, cluster):
    cluster.create(*(node(name, gpu=8, labels={"name": name}) for name in "abcd"))
    reader.install(incomes="tenant", preemption=True)
    reader.follow("protectHeldNodes")
    for name in "abcd":  # only the jobs on a and b can be stopped
        there = {"nodeSelector": {"name": name}}
        stoppable = gpu_job(name, 8, grace=600, template=there)
        cluster.create(stoppable if name in "ab" else gpus(name, 8, **there))
    eventually(lambda: len(cluster.bound()) == 4)
    cluster.create(*(member(name, gpu=8) for name in "xy"), namespace=reader.namespace("speech"))
    reader.follow("get node a")
    eventually(lambda: PROTECTED in str(cluster.call("GET", cluster.path("Node", "b"))))
    reader.controller.kill()
