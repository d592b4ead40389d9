"""A declared run time becomes the pod's deadline. The tests end overdue pods as a kubelet would."""

import time

import pytest

from caei.kube.names import DEFAULT_RUN_TIME, KUEUE_RUN_TIME, MAX_RUN_TIME, RUN_TIME
from tests.support import operators
from tests.support.cluster import eventually
from tests.support.manifests import job, member, named, node, pod
from tests.support.times import annotate, asking, deadlines, end_overdue, lasting


def keyed(item, **metadata):
    item["metadata"] |= metadata
    return item


def test_each_way_to_declare_one(cluster, run):
    operators.install(
        cluster, owner := keyed(operators.pytorch(workers=1), annotations={RUN_TIME: "3h"})
    )
    annotate(cluster, "Namespace", cluster.namespace, {DEFAULT_RUN_TIME: "1h", MAX_RUN_TIME: "7d"})
    service = {"apiVersion": "apps/v1", "kind": "StatefulSet", "name": "s", "uid": "s"}
    run()
    operators.submit(cluster, owner)
    cluster.create(
        node("a", 64, gpu=64),
        lasting("annotation", "2d"),
        pod("label", labels={RUN_TIME: "90m"}),
        pod("field", activeDeadlineSeconds=500),
        lasting("both", "1h", activeDeadlineSeconds=500),
        pod("kueue", labels={KUEUE_RUN_TIME: "700"}),
        keyed(job("job", pod("")), labels={KUEUE_RUN_TIME: "800"}),
        keyed(job("nearer", lasting("", "10m")), annotations={RUN_TIME: "5h"}),
        *operators.pytorch_pods(workers=1),
        pod("default"),
        lasting("bad", "90"),
        keyed(job("typo", pod("")), annotations={"caei.dev/runtime": "5h"}),
        keyed(pod("service"), ownerReferences=[service | {"apiVersion": "example.com/v1"}]),
    )
    found = eventually(lambda: len(found := deadlines(cluster)) == 13 and found)
    assert {name.split("-")[0]: seconds for name, seconds in found.items()} == {
        "annotation": 2 * 86400,
        "label": 5400,
        "field": 500,
        "both": 500,
        "kueue": 700,
        "job": 800,
        "nearer": 600,
        "train": 3 * 3600,
        "default": 3600,
        "bad": 3600,
        "typo": 3600,
        "service": None,
    }
    assert "is '90', not a duration" in cluster.told("bad", "InvalidRunTime")
    [typo] = [name for name in found if name.startswith("typo")]
    assert f"did you mean {RUN_TIME}?" in cluster.told(typo, "InvalidRunTime")
    assert "with a run time of 1h30m" in cluster.told("label", "Admitted")
    longer = {"spec": {"activeDeadlineSeconds": 9000}}
    assert "must be less than or equal" in cluster.refusal(cluster.patch, "label", longer)


def test_a_job_past_the_maximum_waits_until_either_side_gives_way(cluster, run, capsys):
    annotate(cluster, "Namespace", cluster.namespace, {MAX_RUN_TIME: "4h"})
    cluster.create(node("a", gpu=8), lasting("long", "2d"), lasting("silent", None))
    cluster.create(keyed(job("job", pod("")), annotations={RUN_TIME: "3d"}))
    run()
    assert "run time of 2d, and its namespace's" in cluster.told("long", "RunTimeLimit")
    eventually(lambda: "Lower its caei.dev/run-time" in asking(cluster, capsys)("why", "job/job"))
    assert eventually(lambda: deadlines(cluster)) == {"silent": 4 * 3600}
    path = cluster.path("Job", "job", "batch/v1")
    cluster.call("PATCH", path, {"metadata": {"annotations": {RUN_TIME: "1h"}}})
    eventually(lambda: 3600 in deadlines(cluster).values())
    annotate(cluster, "Namespace", cluster.namespace, {MAX_RUN_TIME: "two days"})
    assert "not a duration" in cluster.told(cluster.namespace, "InvalidRunTime")
    eventually(lambda: deadlines(cluster).get("long") == 2 * 86400)


def test_a_quota_that_refuses_the_deadline_is_named(cluster, run):
    spec = {"hard": {"pods": "0"}, "scopes": ["Terminating"]}
    cluster.create(node("a", gpu=8), named("v1", "ResourceQuota", "q", spec=spec))
    eventually(lambda: cluster.call("GET", cluster.path("ResourceQuota", "q"))["status"])
    cluster.create(lasting("timed", "1h"))
    run()
    assert "exceeded quota" in cluster.told("timed", "WriteFailed")


def test_a_replacement_gets_what_is_left_and_none_starts_once_the_time_is_up(cluster, run):
    def timed(name):
        return keyed(
            made := member(name), annotations=made["metadata"]["annotations"] | {RUN_TIME: "35s"}
        )

    cluster.create(node("a"), timed("first"), timed("second"))
    controller = run()
    eventually(lambda: deadlines(cluster) == {"first": 35, "second": 35})
    time.sleep(2)
    controller.kill()
    cluster.finish("second", phase="Failed")
    cluster.create(timed("third"))
    run()
    assert 9 <= eventually(lambda: deadlines(cluster).get("third")) <= 33
    time.sleep(max(0, deadlines(cluster)["third"] - 9))
    cluster.finish("third", phase="Failed")
    cluster.create(timed("fourth"))
    assert "run time is up" in cluster.told("fourth", "GangIncomplete")
    eventually(lambda: end_overdue(cluster))
    cluster.create(timed("fifth"))
    eventually(lambda: deadlines(cluster) == {"fourth": 35, "fifth": 35})


@pytest.mark.parametrize("restart", [False, True])
def test_a_node_that_drains_for_a_job_in_two_hours_takes_only_short_jobs(
    cluster, run, capsys, restart
):
    cluster.create(node("a", gpu=8), lasting("runs", "2h", gpu=4))
    controller, ask = run(reserveAfter=0), asking(cluster, capsys)
    eventually(cluster.bound)
    cluster.create(lasting("large", None, gpu=8))
    cluster.told("large", "Reserved")
    answer = eventually(
        lambda: (j := ask("why", "large", "-o", "json")["jobs"][0])["startsBy"] and j
    )
    assert 7100 < answer["startsIn"]["high"] < 7300
    eventually(lambda: "unless something more urgent arrives" in ask("why", "large"))
    if restart:
        controller.kill()
    cluster.create(lasting("hours", "5h"), lasting("silent", None), lasting("minutes", "10m"))
    cluster.create(lasting("slow-to-end", "10m", grace=7200))
    controller = run(reserveAfter=0) if restart else controller
    eventually(lambda: "minutes" in cluster.bound())
    controller.settle()
    assert cluster.bound() == {"runs", "minutes"}
    for name in ("hours", "silent"):
        eventually(lambda n=name: "With a run time of 1h50m it would start now" in ask("why", n))
    assert [
        (e["name"], e["state"], e["nodes"]) for e in ask("calendar", "-o", "json")["entries"]
    ] == [("large", "reserved", ["a"])]
    annotate(cluster, "Pod", "silent", {RUN_TIME: "1h50m"})
    eventually(lambda: "silent" in cluster.bound())
    cluster.finish("runs", "minutes", "silent")
    assert eventually(cluster.bound) == {"large"}


def test_each_job_of_a_line_starts_by_the_time_that_why_gave(cluster, run, capsys):
    cluster.create(node("a", gpu=1), *(lasting(f"p{n}", "4s") for n in range(3)))
    run()
    ask = asking(cluster, capsys)
    told = eventually(lambda: ask("why", "p2", "-o", "json")["jobs"][0]["startsBy"])
    assert told < time.time() + 60
    eventually(lambda: not end_overdue(cluster) and "p2" in cluster.bound())
    assert time.time() < told
