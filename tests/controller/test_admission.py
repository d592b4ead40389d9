from unittest.mock import ANY

from caei.kube.names import ADMITTED_AS, COST, GATE, NODE
from caei.simulator.generator import generate
from tests.support.cluster import eventually, is_gated
from tests.support.manifests import from_workload, node, pod


def test_a_burst_is_bound_as_planned_and_drains(cluster, run):
    nodes, pods = from_workload(generate(seed=1, nodes=10, jobs=150))
    cluster.create(*nodes, *pods, threads=4)
    controller = run()
    on_plan = finished = 0
    while finished < len(pods):
        bound = eventually(cluster.bound)
        assert not cluster.overcommitted()
        on_plan += sum(
            each["spec"]["nodeName"] == each["metadata"]["annotations"][NODE]
            for name, each in cluster.pods().items()
            if name in bound
        )
        cluster.finish(*bound)
        finished += len(bound)
    assert on_plan >= 0.97 * len(pods)
    assert controller.reaches("caei_admissions_total", len(pods))
    assert controller.reaches("caei_jobs_waiting", 0)


def test_the_oldest_99_of_100_identical_pods_start(cluster, run):
    names = [f"twin-{n}" for n in range(100, 0, -1)]
    cluster.create(node("a", cpu=99), *map(pod, names))
    controller = run()
    eventually(lambda: cluster.bound() == set(names[:99]))
    assert cluster.pod(names[0])["metadata"]["annotations"] == {
        NODE: "a",
        COST: "1",
        ADMITTED_AS: ANY,
    }
    assert "Admitted to a" in cluster.told(names[0], "Admitted")
    assert cluster.told(names[99], "WaitingForRoom")
    assert controller.metric("caei_price", resource="cpu") > 0.99
    assert controller.reaches("caei_welfare", 99, method="caei")
    assert controller.metric("caei_welfare", method="leontief") == 0


def test_both_jobs_of_the_papers_first_example_start(cluster, run):
    cluster.create(node("a", 10, "10Gi"), pod("one", 5, "4Gi"), pod("two", 0, "6Gi"))
    run()
    assert eventually(lambda: cluster.bound() == {"one", "two"})


def test_a_new_pod_and_freed_room_wake_the_round_early(cluster, run):
    cluster.create(node("a", cpu=1))
    run(interval="1h")
    cluster.create(pod("first"), pod("second"))
    eventually(lambda: cluster.bound() == {"first"})
    cluster.finish("first")
    assert eventually(lambda: cluster.bound() == {"second"})


def test_a_job_that_fits_only_the_total_does_not_block_smaller_ones(cluster, run):
    cluster.create(node("a"), node("b"))
    cluster.create(*(pod(f"on-{n}", 2, gates=(), nodeName=n) for n in "ab"))
    cluster.create(pod("large", 3), pod("small", 2))
    run()
    cluster.told("large", "WaitingForRoom")
    assert eventually(lambda: cluster.gated() == {"large"})


def test_a_job_too_large_is_told_the_resource_and_starts_when_a_node_joins(cluster, run):
    cluster.create(node("small", gpu=2), pod("train", gpu=8))
    run()
    assert "8 nvidia.com/gpu (the largest has 2)" in cluster.told("train", "TooLarge")
    cluster.create(node("large", gpu=8))
    assert eventually(lambda: cluster.bound() == {"train"})


def test_only_eligible_nodes_are_planned(cluster, run):
    zone = {"matchExpressions": [{"key": "zone", "operator": "In", "values": ["b"]}]}
    required = {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [zone]}}
    cluster.create(
        node("tainted", taints=[{"key": "spot", "effect": "NoSchedule"}], labels={"spot": "y"}),
        node("cordoned", unschedulable=True, labels={"zone": "a"}),
        node("one-slot", pods=1, labels={"zone": "b"}),
        pod("tolerant", nodeSelector={"spot": "y"}, tolerations=[{"operator": "Exists"}]),
        pod("intolerant", nodeSelector={"spot": "y"}),
        pod("zone-a", nodeSelector={"zone": "a"}),
        *(pod(f"zone-b-{n}", affinity={"nodeAffinity": required}) for n in (1, 2)),
    )
    run()
    eventually(lambda: cluster.bound() == {"tolerant", "zone-b-1"})
    cluster.told("zone-a", "NoEligibleNode")
    assert cluster.gated() == {"intolerant", "zone-a", "zone-b-2"}


def test_a_pod_with_another_gate_is_charged_nothing_until_ours_is_the_last(cluster, run):
    cluster.create(node("a", cpu=1), pod("held", gates=("example.com/data", GATE)), pod("free"))
    run()
    assert "example.com/data" in cluster.told("held", "OtherGate")
    eventually(lambda: cluster.bound() == {"free"})
    cluster.finish("free")
    assert len(cluster.pod("held")["spec"]["schedulingGates"]) == 2
    cluster.patch("held", {"spec": {"schedulingGates": [{"name": GATE}]}})
    assert eventually(lambda: cluster.bound() == {"held"})


def test_an_unchanged_reason_is_told_once(cluster, run):
    cluster.create(node("a", cpu=2), pod("runs"), pod("waits", 2))
    controller = run()
    for n in range(3):
        cluster.create(pod(f"passes-{n}"))
        cluster.told(f"passes-{n}", "Admitted")
        cluster.finish(f"passes-{n}")
    controller.settle()
    assert [reason for reason, _ in cluster.events("waits")] == ["WaitingForRoom"]


def test_an_unschedulable_pod_is_reported_and_gives_up_its_room(cluster, run):
    claim = [{"name": "data", "persistentVolumeClaim": {"claimName": "missing"}}]
    cluster.create(node("a", cpu=1), pod("stuck", volumes=claim), pod("next"))
    core = ["nodes", "namespaces", "pods", "pods/status", "events"]
    verbs = ["get", "list", "watch", "patch", "create"]
    no_storage = cluster.account([{"apiGroups": [""], "resources": core, "verbs": verbs}])
    controller = run(
        kubeconfig=cluster.kubeconfig_for(no_storage), unschedulableTimeout="1s", statusConfigMap=""
    )
    assert "missing" in cluster.told("stuck", "AdmittedButUnschedulable")
    eventually(lambda: cluster.bound() == {"next"})
    assert controller.reaches("caei_pods_unschedulable", 1)


def test_a_namespace_with_many_stuck_pods_gets_no_more(cluster, run):
    cluster.create(node("a"), pod("stuck", schedulerName="absent"))
    run(unschedulableTimeout=0, maxStuckPods=1)
    cluster.told("stuck", "AdmittedButUnschedulable")
    cluster.create(pod("more"))
    cluster.told("more", "NamespaceStuck")
    cluster.delete("stuck")
    assert eventually(lambda: cluster.bound() == {"more"})


def test_pods_start_without_nominations_too(cluster, run, proxy):
    cluster.create(node("a"), pod("plain"))
    run(kubeconfig=proxy.kubeconfig, nominate=False)
    eventually(cluster.bound)
    assert not [request for request in proxy.requests if request.path.endswith("/plain/status")]


def test_a_dry_run_decides_and_writes_nothing(cluster, run):
    cluster.create(node("a", cpu=1), pod("first"), pod("second"))
    reader = [{"apiGroups": [""], "resources": ["*"], "verbs": ["list", "watch"]}]
    controller = run("--dry-run", kubeconfig=cluster.kubeconfig_for(cluster.account(reader)))
    controller.settle()
    assert [line["pod"] for line in controller.logged("would admit")] == [
        f"{cluster.namespace}/first"
    ]
    assert eventually(lambda: controller.metric("caei_price", resource="cpu") > 0)
    assert controller.metric("caei_write_failures_total") == 0
    assert all(map(is_gated, cluster.pods().values()))


def test_finished_pods_are_not_cached(cluster, run):
    cluster.create(node("a"), *(pod(f"old-{n}") for n in range(200)), threads=4)
    cluster.finish(*(f"old-{n}" for n in range(200)))
    controller = run()
    controller.settle()
    others = controller.metric("caei_pods_cached")
    cluster.create(pod("live"))
    eventually(lambda: controller.metric("caei_pods_cached") == others + 1)
    cluster.finish("live")
    eventually(lambda: controller.metric("caei_pods_cached") == others)
    assert others < 200
