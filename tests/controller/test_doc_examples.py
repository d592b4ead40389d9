"""The whole manifests in the docs do what the docs say."""

import re

import yaml

from tests.support import devices
from tests.support.cluster import eventually
from tests.support.helm import ROOT
from tests.support.manifests import node
from tests.support.placement import host
from tests.support.times import deadlines, end_overdue


def example(page):
    [text] = re.findall(r"```yaml\n(apiVersion.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    return yaml.safe_load_all(text)


def test_the_device_claim_waits_for_a_large_device(cluster, run):
    driver = devices.Driver("docs")
    cluster.create(driver.classes()[0], *driver.host("small", devices.gpus(2, memory="40Gi")))
    cluster.create(*example("devices.md"))
    run().settle()
    assert cluster.gated() == {"train"}
    cluster.create(*driver.host("large", devices.gpus(1)))
    eventually(lambda: cluster.nodes_of() == {"train": "large"})


def test_the_job_starts_within_one_zone_and_one_rack(cluster, run):
    places = {"a": ("one", "r2", 3), "b": ("two", "r2", 2), "c": ("two", "r2", 2)}
    for name, (zone, rack, cpu) in (places | {"d": ("two", "r1", 3)}).items():
        cluster.create(host(name, zone, labels={"example.com/rack": rack}, cpu=cpu))
    cluster.create(*example("topology.md"))
    run()
    eventually(lambda: sorted(cluster.nodes_of().values()) == list("bbcc"))


def test_the_job_gets_its_deadline_and_is_not_retried_once_that_is_over(cluster, run):
    cluster.create(node("a", gpu=1), *example("time.md"))
    run()
    [(name, seconds)] = eventually(lambda: deadlines(cluster)).items()
    assert seconds == 4 * 3600
    cluster.patch(name, {"spec": {"activeDeadlineSeconds": 1}})
    eventually(lambda: end_overdue(cluster))
    path = cluster.path("Job", "train", "batch/v1")
    eventually(lambda: "PodFailurePolicy" in str(cluster.call("GET", path)["status"]))
    assert cluster.pods() == {}
