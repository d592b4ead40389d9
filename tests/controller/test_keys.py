"""Our keys in the other place, and keys that are nearly ours."""

import pytest

from caei.kube.client.resources import Metadata
from caei.kube.names import GANG_MEMBER, WEIGHT
from caei.kube.objects.keys import ignored_keys
from tests.support.cluster import eventually
from tests.support.manifests import node, pod

SWAPPED = {"labels": {"caei.dev/gang-size": "2"}, "annotations": {"caei.dev/gang": "jobset:a/b"}}


def test_a_gang_with_its_keys_swapped_starts_whole_and_is_mended(cluster, run):
    cluster.create(node("a", 1), pod("m0", **SWAPPED), pod("m1", **SWAPPED))
    controller = run()
    controller.settle()
    assert cluster.gated() == {"m0", "m1"}
    cluster.create(node("b", 1))
    eventually(lambda: cluster.bound() == {"m0", "m1"})
    assert GANG_MEMBER in cluster.pod("m0")["metadata"]["labels"]
    controller.kill()
    cluster.finish("m0")
    cluster.finish("m1", phase="Failed")
    cluster.create(pod("again", **SWAPPED))
    run()
    eventually(lambda: cluster.bound() == {"again"})


@pytest.mark.parametrize("place", ["annotations", "labels"])
def test_a_weight_turns_tenant_incomes_on(cluster, run, place):
    heavy = cluster.add_namespace(**{place: {WEIGHT: "3"}})
    for namespace in (cluster.namespace, heavy):
        cluster.create(*(pod(f"p{n}", gpu=1) for n in range(16)), namespace=namespace)
    cluster.create(node("a", 64, gpu=16))
    run()
    eventually(lambda: [len(cluster.bound(each)) for each in (None, heavy)] == [4, 12])


def test_a_weight_under_job_incomes_gets_a_warning(cluster, run):
    heavy = cluster.add_namespace(annotations={WEIGHT: "3"})
    run(incomes="job")
    assert "incomes: job" in cluster.told(heavy, "WeightIgnored", heavy)


def test_a_near_miss_gets_an_event_whether_the_pod_starts_or_waits(cluster, run):
    team = cluster.add_namespace(annotations={"caei.dev/wieght": "2"})
    cluster.create(node("a", 1), *(pod(name, labels={"caei.io/gang": "g"}) for name in "pq"))
    run()
    for name in "pq":
        assert "did you mean caei.dev/gang?" in cluster.told(name, "KeyIgnored")
    assert "did you mean caei.dev/weight?" in cluster.told(team, "KeyIgnored", team)


@pytest.mark.parametrize(
    ("kind", "key", "message"),
    [
        ("pod", "caei.dev/gangsize", "did you mean caei.dev/gang-size?"),
        ("pod", "ceai.dev/gang", "did you mean caei.dev/gang?"),
        ("pod", "caei.dev/Gang", "did you mean caei.dev/gang?"),
        ("pod", "caei/gang-name", "did you mean caei.dev/gang"),
        ("pod", "caei.dev/weight", "belongs on a namespace"),
        ("pod", "caei.dev/gang-size", "does nothing without caei.dev/gang"),
        ("namespace", "caei.dev/limits", "did you mean caei.dev/limit?"),
        ("namespace", "caei.dev/managed", "only as a label"),
    ],
)
def test_a_key_that_does_nothing_is_named(kind, key, message):
    assert message in ignored_keys(Metadata(annotations={key: "2"}), kind)


def test_other_tools_keys_are_left_alone():
    keys = ["app", "ray.io/group", "kueue.x-k8s.io/pod-group-serving", "knative.dev/x", "cel.dev/x"]
    assert ignored_keys(Metadata(labels=dict.fromkeys([*keys, "caei.dev/node"], "x")), "pod") == ""
