"""Each kind of rule through its life, on the real control plane."""

import json
import time

import pytest

from caei.cli import main
from caei.kube.names import NODE
from tests.support import placement as make
from tests.support.cluster import eventually
from tests.support.manifests import job, member, pod
from tests.support.placement import HOST, ZONE, host
from tests.support.scenario import SOFT_TAINT


def gang(name, size, labels=None, **fields):
    members = [member(f"{name}{n}", name, size, **fields) for n in range(size)]
    for each in members:
        each["metadata"]["labels"] |= labels or {}
    return members


def is_on_plan(cluster):
    pods = cluster.pods().values()
    return all(p["spec"].get("nodeName") == p["metadata"]["annotations"][NODE] for p in pods)


def test_gangs_that_want_one_host_port(cluster, run, capsys):
    cluster.create(
        *map(host, "abc"), *gang("four", 4, **make.port()), *gang("three", 3, **make.port())
    )
    run()
    eventually(lambda: cluster.bound() == {"three0", "three1", "three2"})
    assert "4 pods by host port 8080/TCP" in cluster.told("four0", "PlacementRule")
    ask = ["why", "four2", f"--kubeconfig={cluster.kubeconfig}", "-n", cluster.namespace]
    eventually(lambda: main(ask) == 0 and "host port 8080/TCP" in capsys.readouterr().out)

    cluster.create(host("d"))
    cluster.finish("three0", "three1")
    cluster.delete("three2")
    eventually(lambda: cluster.bound() == {f"four{n}" for n in range(4)})


def test_soft_rules_hold_as_without_caei(cluster, run):
    cluster.create(
        host("a", cpu=8, taints=[SOFT_TAINT]),
        host("b", cpu=32, labels={"disk": "hdd"}),
        host("c", cpu=32, labels={"disk": "ssd"}),
        pod("cache", gates=(), labels={"app": "cache"}, nodeName="b"),
    )
    cache = make.term(HOST, app="cache")
    wishes = {
        "ssd": make.prefers("disk", "ssd"),
        "near": make.rather("podAffinity", cache),
        "far": make.rather("podAntiAffinity", cache),
        "even": make.spread(cache, "ScheduleAnyway") | {"nodeSelector": {}},
    }
    cluster.create(*(pod(f"bare-{name}", gates=(), **wish) for name, wish in wishes.items()))
    cluster.create(pod("plain"), *(pod(name, **wish) for name, wish in wishes.items()))
    run()
    nodes = eventually(lambda: len(cluster.bound()) == 10 and cluster.nodes_of())
    assert (
        [nodes[name] for name in wishes] == [nodes[f"bare-{name}"] for name in wishes] == [*"cbcc"]
    )
    assert nodes["plain"] != "a"


def test_a_running_pods_anti_affinity_follows_labels_and_ends_with_it(cluster, run):
    other = cluster.add_namespace()
    repels = make.term(ZONE, app="noisy") | {"namespaceSelector": {"matchLabels": {"loud": "yes"}}}
    cluster.patch(cluster.namespace, {"metadata": {"labels": {"loud": "yes"}}}, "Namespace")
    cluster.create(host("a", "z"), host("closed", "z", unschedulable=True))
    cluster.create(pod("quiet", gates=(), nodeName="closed", **make.apart(repels)), namespace=other)
    cluster.create(*(pod(name, labels={"app": "noisy"}) for name in ("p", "q")))
    run()
    assert "another pod's anti-affinity over topology" in cluster.told("p", "PlacementRule")
    cluster.patch("p", {"metadata": {"labels": {"app": "calm"}}})
    eventually(lambda: cluster.bound() == {"p"})
    cluster.patch(cluster.namespace, {"metadata": {"labels": {"loud": None}}}, "Namespace")
    eventually(lambda: cluster.bound() == {"p", "q"})

    # The typo gets an Event, which shows that caei has seen the change.
    labels = {"loud": "yes", "caei.dev/typo": "yes"}
    cluster.patch(cluster.namespace, {"metadata": {"labels": labels}}, "Namespace")
    cluster.told(cluster.namespace, "KeyIgnored")
    cluster.create(pod("r", labels={"app": "noisy"}))
    cluster.told("r", "PlacementRule")
    cluster.finish("quiet", namespace=other)
    eventually(lambda: "r" in cluster.bound())


def test_a_gang_that_keeps_together_finds_the_zone_that_holds_it_and_is_rejoined(cluster, run):
    cluster.create(
        host("a", "small", cpu=1), host("b", "small", cpu=2), host("c", "large"), host("d", "large")
    )
    template = gang("g", 6, {"app": "g"}, **make.beside(make.term(ZONE, app="g")))[0]
    cluster.create(job("g", template, parallelism=6, completions=6))
    run()
    first = eventually(lambda: len(cluster.bound()) == 6 and cluster.nodes_of())
    cluster.finish(lost := min(first), phase="Failed")
    then = eventually(
        lambda: len(nodes := cluster.nodes_of()) == 6 and lost not in nodes and nodes, 60
    )
    assert {*first.values(), *then.values()} == {"c", "d"}


def test_workers_follow_their_leader_and_a_spread_gang_stays_on_plan(cluster, run):
    cluster.create(*(host(f"{zone}{n}", zone, cpu=16) for zone in "xyz" for n in range(2)))
    workers = gang("w", 4, **make.beside(make.term(HOST, role="leader")))[:3]
    leader = member("w-leader", "w", 4)
    leader["metadata"]["labels"]["role"] = "leader"
    even = gang("e", 12, {"app": "e"}, **make.spread(make.term(ZONE, app="e")))
    cluster.create(*workers, leader, *even)
    controller = run()
    nodes = eventually(lambda: len(cluster.bound()) == 16 and cluster.nodes_of())
    assert is_on_plan(cluster)
    assert len({node for name, node in nodes.items() if name[0] == "w"}) == 1
    assert sorted(node[0] for name, node in nodes.items() if name[0] == "e") == [*"xxxxyyyyzzzz"]
    assert not controller.logged("planned anew")
    assert controller.reaches("caei_admissions_total", 2)


@pytest.mark.parametrize("fault", ["restart", "node lost"])
def test_a_gang_released_in_order_is_finished_after_a_fault(control_plane, cluster, run, fault):
    cluster.create(*(host(zone + n, zone) for zone in "xy" for n in "01"))
    controller = run()
    with control_plane.paused("kube-scheduler"):
        cluster.create(*gang("e", 6, {"app": "e"}, **make.spread(make.term(ZONE, app="e"))))
        (first,) = eventually(lambda: controller.logged("admitted"))
        if fault == "restart":
            controller.kill()
        else:
            cluster.delete("x0" if first["node"] != "x0" else "y0", "Node")
    if fault == "restart":
        run()
    nodes = eventually(lambda: len(cluster.bound()) == 6 and cluster.nodes_of())
    assert sorted(node[0] for node in nodes.values()) == [*"xxxyyy"]


def test_a_slow_kube_scheduler_is_not_sent_pods_out_of_order(control_plane, cluster, run):
    cluster.create(*(host(zone, zone) for zone in "xy"))
    run()
    with control_plane.paused("kube-scheduler"):
        cluster.create(*gang("e", 4, {"app": "e"}, **make.spread(make.term(ZONE, app="e"))))
        eventually(lambda: len(cluster.gated()) == 3)
        time.sleep(4)
        assert len(cluster.gated()) == 3
    eventually(lambda: len(cluster.bound()) == 4)


def test_a_gang_waits_whole_while_one_members_volume_is_in_a_full_zone(cluster, run):
    cluster.create(host("a", "full"), host("b", "free"), pod("old", 4, gates=(), nodeName="a"))
    cluster.create(member("m0"), member("m1", **make.mounts("data")))
    run()
    assert "PersistentVolumeClaim data does not exist" in cluster.told("m0", "VolumeNotReady")
    cluster.create(*make.bound_claim(cluster.namespace, "data", (ZONE, "full")))
    assert "the node affinity of its volumes" in cluster.told("m0", "PlacementRule")
    assert cluster.gated() == {"m0", "m1"}
    cluster.finish("old")
    assert eventually(lambda: cluster.nodes_of().get("m1")) == "a"


def test_pods_that_share_a_new_claim_follow_the_first_once_it_has_the_volume(cluster, run):
    kind = cluster.namespace
    cluster.create(*(host(name, "x", cpu=1) for name in "abc"), make.storage_class(kind))
    (claim,) = cluster.create(make.claim("data", kind))
    cluster.create(*(member(f"m{n}", size=3, **make.mounts("data")) for n in range(3)))
    controller = run()
    eventually(lambda: controller.logged("admitted"))
    time.sleep(3)  # a slow provisioner
    assert len(cluster.gated()) == 2
    owner = {key: claim["metadata"][key] for key in ("namespace", "name", "uid")}
    cluster.create(make.volume(kind, (ZONE, "x"), kind, claimRef=owner))
    eventually(lambda: len(cluster.bound()) == len(controller.logged("admitted")) == 3)
    plan = {line["pod"].partition("/")[2]: line["node"] for line in controller.logged("admitted")}
    assert cluster.nodes_of() == plan


def test_a_claim_for_one_pod_passes_from_one_to_the_next(cluster, run):
    cluster.create(
        host("a"), host("b"), *make.bound_claim(cluster.namespace, "db", mode="ReadWriteOncePod")
    )
    cluster.create(*(pod(name, **make.mounts("db")) for name in ("p", "q", "r")))
    cluster.await_claims()
    run()
    assert "ReadWriteOncePod claim db" in cluster.told("q", "PlacementRule")
    cluster.finish("p")
    eventually(lambda: cluster.bound() == {"q"})
    cluster.delete("db", "PersistentVolumeClaim")
    assert "db is being deleted" in cluster.told("r", "VolumeNotReady")


def test_the_attach_limit_counts_a_shared_volume_once_and_one_that_is_detaching(cluster, run):
    space = cluster.namespace
    claims = [item for name in ("shared", "own", "old") for item in make.bound_claim(space, name)]
    (held,) = cluster.create(make.attachment(f"{space}-old", "a"))
    cluster.create(host("a"), make.csi_node("a", 2), *claims)
    cluster.create(*(pod(n, **make.mounts("shared")) for n in "pq"), pod("r", **make.mounts("own")))
    cluster.await_claims()
    run()
    assert f"the attach limit of {make.DRIVER}" in cluster.told("r", "PlacementRule")
    eventually(lambda: cluster.bound() == {"p", "q"})
    cluster.call("DELETE", cluster.path("VolumeAttachment", held["metadata"]["name"], make.STORAGE))
    eventually(lambda: "r" in cluster.bound())


def test_a_gang_that_fits_in_one_way_only(cluster, run):
    cluster.create(host("a", cpu=8, gpu=8), host("b", cpu=8, gpu=8))
    cluster.create(*(member(f"m{n}", size=6, gpu=gpu) for n, gpu in enumerate([2, 2, 2, 3, 3, 4])))
    run()
    eventually(lambda: len(cluster.bound()) == 6)


def test_without_the_rights_to_storage_it_runs_and_says_so_once(cluster, run):
    core = ["nodes", "namespaces", "pods", "pods/status", "events"]
    verbs = ["get", "list", "watch", "patch", "create"]
    token = cluster.account(
        [{"apiGroups": ["", "batch"], "resources": [*core, "jobs"], "verbs": verbs}]
    )
    cluster.create(host("a"), *make.bound_claim(cluster.namespace, "data"))
    cluster.create(pod("p", **make.mounts("data"), **make.port()), pod("q", **make.port()))
    controller = run(kubeconfig=cluster.kubeconfig_for(token), statusConfigMap="")
    eventually(lambda: cluster.bound() == {"p"})
    cluster.told("q", "PlacementRule")
    lines = [each for each in controller.logged("cannot watch") if "judging" in each["needed_for"]]
    assert len(lines) == len({line["kind"] for line in lines}) == 7 + 4  # storage, and devices
    assert {"judging volumes", "judging attach limits"} < {line["needed_for"] for line in lines}


def test_a_snapshot_is_judged_by_the_same_rules(cluster, tmp_path, capsys):
    cluster.create(
        host("a", "x"),
        host("b", "y", cpu=1),
        *make.bound_claim(cluster.namespace, "data", (ZONE, "y")),
    )
    cluster.create(*(pod(n, **make.mounts("data")) for n in "pq"), pod("lost", **make.mounts("no")))
    cluster.await_claims()
    items = [
        {"kind": kind, **item}
        for kind in ("Node", "Pod", "PersistentVolume", "PersistentVolumeClaim")
        for item in cluster.call("GET", cluster.path(kind))["items"]
    ]
    (tmp_path / "dump.json").write_text(json.dumps({"items": items}))
    assert (
        main(["simulate", f"--snapshot={tmp_path}/dump.json", "--json", "--policy=caei-job"]) == 0
    )
    said = capsys.readouterr()
    starts = json.loads(said.out)["caei-job"]["starts"]
    assert [name for name, start in starts.items() if start is not None] == [
        f"{cluster.namespace}/p"
    ]
    assert "1 volume_not_ready" in said.err
