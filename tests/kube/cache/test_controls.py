"""Users, holds and bumps through a pod's owners; and what a namespace's terms come to."""

import time

import pytest

from caei.admission.model.history import History
from caei.admission.model.jobs import Hand
from caei.admission.model.scopes import WHOLE
from caei.controller.config import Config
from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.objects.amounts import read_amounts
from caei.kube.objects.state import StateMap, history_data
from caei.quantity import format_time
from caei.simulator.workload import GPU
from tests.support.manifests import driver, job, named, node, pod
from tests.support.scenario import put, started_on

CONTROLLER = "system:serviceaccount:kube-system:job-controller"


def made(item, by=None, owner=None, **annotations):
    """In the namespace `team`. `owner` is KIND/NAME."""
    meta = item["metadata"]
    keys = {f"caei.dev/{key.replace('_', '-')}": value for key, value in annotations.items()}
    meta |= {"namespace": "team", "annotations": keys | ({names.USER: by} if by else {})}
    if owner:
        kind, name = owner.split("/")
        meta["ownerReferences"] = [{"kind": kind, "name": name, "uid": name, "controller": True}]
    return item


def cache_of(*items, **options):
    cache = ClusterCache(**options)
    for item in items:
        put(cache, item)
    return cache


def only_job(cache):
    view = cache.view()
    (found,) = (*view.snapshot.jobs, *(each.job for each in view.blocked))
    return found


def test_a_pod_is_its_cronjobs_users_in_whatever_order_they_are_seen():
    items = [
        made(named("batch/v1", "CronJob", "nightly"), "ann", bump="true"),
        made(job("run", pod("")), CONTROLLER, "CronJob/nightly"),
        made(pod("p"), CONTROLLER, "Job/run"),
    ]
    for order in (items, items[::-1]):
        found = only_job(cache_of(*order))
        assert (found.user, found.bumped_by) == ("ann", Hand.USER)


@pytest.mark.parametrize("creator", ["bob", "system:serviceaccount:team:bob"])
def test_naming_another_users_job_as_its_owner_gains_a_pod_nothing(creator):
    owner = made(job("run", pod("")), "ann", admin_bump="true")
    found = only_job(cache_of(owner, made(pod("p"), creator, "Job/run")))
    assert (found.user, found.bumped_by) == (creator, Hand.NOBODY)


def test_executors_are_their_drivers_users():
    executor = made(pod("p"), "system:serviceaccount:team:spark", "Pod/d")
    cache = cache_of(
        started_on(made(driver("d"), "ann", admin_bump="true"), "a"),
        executor,
        drivers=Config().drivers,
    )
    assert (only_job(cache).user, only_job(cache).bumped_by) == ("ann", Hand.NOBODY)


def test_a_long_chain_of_owners_reaches_only_so_far():
    chain = [made(job(f"j{n}", pod("")), CONTROLLER, f"Job/j{n - 1}") for n in range(1, 9)]
    cache = cache_of(*chain, made(pod("p"), CONTROLLER, "Job/j8"))
    for holder, is_held in (("j0", False), ("j5", True)):
        cache.view()
        put(cache, made(job(holder, pod("")), hold="true"))
        assert bool(cache.view().blocked) == is_held


def test_a_portals_key_counts_instead_of_the_creator():
    owner = made(job("run", pod("")), "system:serviceaccount:portal:web")
    owner["metadata"]["labels"] = {"portal/user": "ann"}
    assert (
        only_job(
            cache_of(owner, made(pod("p"), CONTROLLER, "Job/run"), user_keys=["portal/user"])
        ).user
        == "ann"
    )


def test_a_running_pod_keeps_its_user_when_its_job_is_gone():
    cache = cache_of(
        made(job("run", pod("")), "ann"), waiting := made(pod("p"), CONTROLLER, "Job/run")
    )
    waiting["metadata"]["annotations"][names.ADMITTED_AS] = cache.admitted_as(cache.pods_of("p")[0])
    assert ("team", "team", "ann") in cache_of(
        started_on(waiting, "a")
    ).view().snapshot.usage.by_member


def test_time_on_hold_is_counted_and_a_hold_found_at_the_start_is_as_old_as_its_pod():
    waiting = made(pod("p"), CONTROLLER, "Job/run")
    waiting["metadata"]["creationTimestamp"] = format_time(time.time() - 1000)
    for is_held_at_first, seconds in ((True, 1000), (False, 0)):
        cache = cache_of(waiting, made(job("run", pod("")), hold=str(is_held_at_first)))
        cache.view()
        put(cache, made(job("run", pod("")), hold="true"))
        assert [each.wait.reason for each in cache.view().blocked] == ["held"]
        cache.jobs.drop("run")
        assert cache.view().snapshot.jobs[0].held_for == pytest.approx(seconds, abs=30)


def test_each_edit_of_a_deployment_does_not_raise_its_surge():
    def replica(name, revision):
        return made(
            pod(name, 0, gpu=1, labels={"pod-template-hash": revision}),
            owner=f"ReplicaSet/api-{revision}",
        )

    old = [
        started_on(replica(f"{revision}{n}", revision), "a") for revision in "xy" for n in range(2)
    ]
    cache = cache_of(node("a", gpu=8), *old, replica("new", "z"))
    assert cache.view().snapshot.surges["new"][GPU] == 2
    assert cache_of(*old[:2], replica("more", "x")).view().snapshot.surges == {}


def test_a_tenants_guarantee_is_the_greatest_of_its_namespaces():
    spaces = [
        made(named("v1", "Namespace", f"n{n}"), tenant="lab", guarantee=f"{GPU}={n}")
        for n in (8, 0, 4)
    ]
    assert cache_of(*spaces).view().snapshot.guarantees == {"lab": {WHOLE: {GPU: 8}}}


@pytest.mark.parametrize(
    "text", ["cpu[a=b=1", "cpu[a=b]=1,cpu[a=b]=2", "cpu[[a]]=1", "cpu[a=b]", "[a=b]=1"]
)
def test_amounts_with_a_broken_selector_are_refused_whole(text):
    assert read_amounts(f"memory=1Gi,{text}") == ()


def test_a_history_too_large_for_a_config_map_keeps_its_tenants_and_its_heaviest_users():
    use = {("t", "n", f"{n:0200}"): n / 1e5 for n in range(1, 20_000)} | {
        ("t",): 0.5,
        ("t", "n"): 0.25,
    }
    data = history_data(History(9, use, since=3))
    found = StateMap(data=data).history()
    assert sum(map(len, data.values())) < 900_000
    assert (found.time, found.since, found.use["t",]) == (9, 3, 0.5)
    assert found.use.items() <= use.items()
    assert ("t", "n", f"{19_999:0200}") in found.use
