"""What the cache makes of run times, as pods, Jobs and namespaces change."""

import math
import time

import pytest

from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.client.resources import Metadata
from caei.kube.objects.times import bookings_of, maintenance_of, read_run_time
from caei.quantity import format_time
from tests.support.fuzz import garbage
from tests.support.manifests import job, member, named, node, pod
from tests.support.scenario import put, started_on
from tests.support.times import lasting

OWNER = {"apiVersion": "batch/v1", "kind": "Job", "name": "j", "uid": "j", "controller": True}
NOON = 1799150400  # 2027-01-05


def in_team(item, **metadata):
    item["metadata"] |= {"namespace": "team", **metadata}
    return item


def run_times(cache):
    return [each.run_time for each in cache.view().snapshot.jobs]


def test_a_pod_that_is_seen_before_its_job_waits_for_it_but_not_for_long():
    def waiting_for_its_job():
        cache = ClusterCache()
        cache.jobs.keep(set())
        cache.set_time(NOON)
        put(cache, in_team(pod("p"), ownerReferences=[OWNER], creationTimestamp=format_time(NOON)))
        assert [each.wait.reason for each in cache.view().blocked] == ["owner_not_seen"]
        return cache

    put(cache := waiting_for_its_job(), in_team(job("j", pod("")), labels={names.RUN_TIME: "1h"}))
    assert run_times(cache) == [3600 + 30 + 10]
    (cache := waiting_for_its_job()).set_time(NOON + 5)
    assert run_times(cache) == [math.inf]


@pytest.mark.parametrize("late", ["StatefulSet", "Deployment"])
def test_a_pod_waits_for_each_of_its_owners_but_not_for_long(late):
    def owned_by(kind):
        return [OWNER | {"apiVersion": "apps/v1", "kind": kind, "name": "s", "uid": kind}]

    def reasons(cache):
        return [each.wait.reason for each in cache.view().blocked]

    def waiting_for_one():
        cache = ClusterCache()
        for store in cache.owners.values():
            store.keep(set())
        cache.set_time(NOON)
        for kind in owners.keys() - {late}:
            put(cache, owners[kind])
        meta = {"ownerReferences": owned_by("StatefulSet"), "creationTimestamp": format_time(NOON)}
        put(cache, in_team(pod("p"), **meta))
        assert reasons(cache) == ["owner_not_seen"]
        return cache

    owners = {kind: named("apps/v1", kind, "s") for kind in ("StatefulSet", "Deployment")}
    in_team(owners["StatefulSet"], ownerReferences=owned_by("Deployment"))
    in_team(owners["Deployment"], labels={names.HOLD: "true"})
    put(cache := waiting_for_one(), owners[late])
    assert reasons(cache) == ["held"]
    (cache := waiting_for_one()).set_time(NOON + 5)
    assert (reasons(cache), run_times(cache)) == ([], [math.inf])


def test_a_pod_cannot_borrow_the_run_time_of_another_namespaces_job():
    put(cache := ClusterCache(), in_team(pod("p"), ownerReferences=[OWNER]))
    put(cache, in_team(job("j", pod("")), labels={names.RUN_TIME: "1h"}, namespace="other"))
    assert run_times(cache) == [math.inf]


def test_a_namespaces_default_reaches_the_pods_that_wait_already():
    put(cache := ClusterCache(), in_team(lasting("p", None)))
    for annotations, seconds in (
        ({names.MAX_RUN_TIME: "2h"}, 7210),
        ({names.MAX_RUN_TIME: "2h", names.DEFAULT_RUN_TIME: "1h"}, 3610),
        ({names.MAX_RUN_TIME: "2h", names.DEFAULT_RUN_TIME: "3h"}, 7210),
        ({}, math.inf),
    ):
        namespace = named("v1", "Namespace", "team")
        namespace["metadata"]["annotations"] = annotations
        put(cache, namespace)
        assert run_times(cache) == [seconds]


@pytest.mark.parametrize(
    ("text", "grace", "waits"),
    [("2h", 60, False), ("1h", 3600, False), ("1m", 86400, True), (None, 86400, True)],
)
def test_a_long_grace_period_counts_against_the_maximum(text, grace, waits):
    namespace = named("v1", "Namespace", "team")
    namespace["metadata"]["annotations"] = {names.MAX_RUN_TIME: "2h"}
    put(cache := ClusterCache(), namespace)
    put(cache, in_team(lasting("p", text, grace=grace)))
    assert [each.wait.reason for each in cache.view().blocked] == ["run_time_limit"] * waits


def test_a_gang_has_a_run_time_only_if_each_of_its_pods_has():
    put(cache := ClusterCache(), member("a", activeDeadlineSeconds=100))
    put(cache, member("b"))
    assert run_times(cache) == [math.inf]
    put(cache, member("b", activeDeadlineSeconds=60, terminationGracePeriodSeconds=600), 2)
    assert run_times(cache) == [670]


@pytest.mark.parametrize("preemption", [False, True])
def test_a_pods_end_follows_it_through_its_life(preemption):
    def ends():
        return [end for pods in cache.view().snapshot.usage.ending.values() for end, _ in pods]

    cache, gated = ClusterCache(preemption=preemption), lasting("p", "1h", 0, grace=60)
    put(cache, node("a"))
    put(cache, gated)
    [(_, group)] = cache.assume(decide(cache.view().snapshot, Policy()).admissions)
    assert ends() == [pytest.approx(time.time() + 3670, abs=5)]
    cache.forget(group.pods, {}, 0)
    assert ends() == []
    bound = started_on(gated, "a") | {"status": {"startTime": format_time(NOON)}}
    for version, seconds in enumerate((3600, 100), 2):  # its user may lower it
        revision, bound["spec"]["activeDeadlineSeconds"] = cache.revision, seconds
        put(cache, bound, version)
        assert (ends(), cache.revision > revision) == ([NOON + seconds + 60], True)
    for version, (grace, end) in enumerate([(9999, 160), (50, 50)], 4):
        put(
            cache,
            in_team(bound, deletionTimestamp=format_time(NOON + grace), namespace=""),
            version,
        )
        assert ends() == [NOON + end]
    cache.pods.drop("p")
    assert ends() == []


@pytest.mark.parametrize(
    "text", ["", "90", "0s", "-1h", "1:30", "4 h", "1w", "1M", "99999999d", "nan"]
)
def test_a_bad_run_time_is_named_and_ignored(text):
    found = read_run_time(names.RUN_TIME, text)
    assert (found.seconds, repr(text) in found.fault) == (None, True)


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("2027-01-05T12:00:00Z/4h", [(0, 4)]),
        (" 2027-01-05t13:00+01:00 / 1D ;", [(0, 24)]),
        ("2027-01-05T12:00Z/2027-01-05T18:00Z; 2027-01-06T12:00Z/1h", [(0, 6), (24, 25)]),
        ("2027-01-05T12:00:00/4h", "no time zone"),
        ("2027-01-05T12:00:00Z", "a start and a length"),
        ("2027-01-05T12:00Z/4", "not a duration"),
        ("2027-01-05T12:00Z/2027-01-04T12:00Z", "ends before it starts"),
        ("05.01.2027/4h", "not a time"),
    ],
)
def test_windows_as_admins_write_them(text, hours):
    windows, faults = maintenance_of(Metadata(annotations={names.MAINTENANCE: text}))
    if isinstance(hours, str):
        assert (windows, hours in faults[0]) == ((), True)
    else:
        assert [((w.start - NOON) / 3600, (w.end - NOON) / 3600) for w in windows] == hours


def test_any_text_is_a_window_or_a_complaint_and_stops_no_round():
    pieces = [*"/; :=,-+TZdh09", "2027-01-05T12:00Z", "0001-01-01T00:00+23:00", "9999-12-31T23:59Z"]
    pieces += ["2027-01-05T12:00Z/4h", "2027-01-05T12:00Z/4h cpu=", "9" * 30, "1e99", "memory=1Ei"]
    cache, outcomes = ClusterCache(), set()
    put(cache, pod("p"))
    for number, text in enumerate(garbage(pieces)):
        annotations = {names.MAINTENANCE: text, names.BOOKING: text}
        meta = Metadata("team", annotations=annotations)
        outcomes |= {(read, bool(read(meta)[0])) for read in (maintenance_of, bookings_of)}
        if maintenance_of(meta)[0] or bookings_of(meta)[0]:
            for item in (node("a"), named("v1", "Namespace", "team")):
                put(
                    cache,
                    item | {"metadata": item["metadata"] | {"annotations": annotations}},
                    number,
                )
            assert decide(cache.view().snapshot, Policy()).faults == []
    assert len(outcomes) == 4


def test_kueues_key_takes_only_seconds():
    assert [read_run_time(names.KUEUE_RUN_TIME, text).seconds for text in ("90", "90m")] == [
        90,
        None,
    ]


def test_a_node_is_told_only_of_a_key_that_looks_like_maintenance():
    put(cache := ClusterCache(), node("a", labels={"caei.dev/rack": "1"}))
    put(cache, node("b", labels={"caei.dev/maintainance": "soon"}))
    [found] = cache.view().snapshot.node_set.with_complaints
    assert (found.name, f"did you mean {names.MAINTENANCE}?" in str(found.complaints)) == (
        "b",
        True,
    )
