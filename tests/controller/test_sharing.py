import json

import pytest

from caei.kube.names import TENANT, WAITING, WEIGHT
from tests.support.cluster import eventually
from tests.support.manifests import driver, node, pod


def test_a_large_job_gets_a_node_that_stays_its_own_across_a_restart(cluster, run):
    fillers = [pod(f"{n}{k}", gates=(), nodeName=n) for n in "ab" for k in range(3)]
    cluster.create(node("a"), node("b"), *fillers[1:], pod("large", 4), pod("s1"))
    first = run(reserveAfter=0)
    note = eventually(lambda: cluster.pod("large")["metadata"].get("annotations", {}).get(WAITING))
    ((kept,),) = json.loads(note)["nodes"]
    eventually(lambda: "s1" in cluster.bound())
    first.kill()
    cluster.finish(
        *(
            name
            for name, p in cluster.pods().items()
            if p["spec"].get("nodeName") not in (kept, None)
        )
    )
    cluster.create(*(pod(f"t{n}", gates=(), nodeName="ab".replace(kept, "")) for n in [0]))
    cluster.create(*(pod(f"u{n}") for n in range(4)))
    second = run(reserveAfter="1h")
    eventually(lambda: cluster.gated() == {"large", "u3"})
    cluster.finish(*(n for n, p in cluster.pods().items() if p["spec"].get("nodeName") == kept))
    eventually(lambda: "large" in cluster.bound())
    assert WAITING not in cluster.pod("large")["metadata"]["annotations"]
    assert second.reaches("caei_admissions_total", 1, via="reservation")


def test_tenants_share_by_weight_across_their_namespaces(cluster, run):
    heavy = cluster.add_namespace(annotations={WEIGHT: "2"})
    team = [cluster.add_namespace(labels={TENANT: "team"}) for _ in range(2)]
    for namespace in [*team, heavy]:
        cluster.create(*(pod(f"p{n}") for n in range(12)), namespace=namespace)
    cluster.create(node("a", cpu=12))
    controller = run(incomes="tenant")
    eventually(lambda: [len(cluster.bound(each)) for each in (heavy, *team)] == [8, 2, 2])
    assert controller.reaches("caei_tenant_share", 4 / 12, tenant="team", resource="cpu")
    assert controller.reaches("caei_tenant_weight", 2, tenant=heavy)


def test_a_bad_weight_gets_one_event_and_the_default(cluster, run):
    bad = [cluster.add_namespace(annotations={WEIGHT: w}) for w in ("0", "-1", "1e999", "NaN")]
    for namespace in bad:
        cluster.create(pod("p1"), pod("p2"), namespace=namespace)
    cluster.create(node("a"))
    controller = run(incomes="tenant")
    for namespace in bad:
        assert "default weight is 1" in cluster.told(namespace, "InvalidWeight", namespace)
        eventually(lambda namespace=namespace: cluster.bound(namespace) == {"p1"})
    controller.settle()
    assert len(controller.logged("annotation ignored")) == 4


def test_a_pool_is_priced_in_the_metrics(cluster, run):
    cluster.create(node("a", gpu=1, labels={"model": "a100"}), node("t", gpu=8))
    cluster.create(*(pod(f"p{n}", gpu=1, nodeSelector={"model": "a100"}) for n in range(2)))
    controller = run()
    eventually(lambda: controller.metric("caei_price", pool="model=a100") > 0.9)
    assert controller.metric("caei_price", pool="", resource="nvidia.com/gpu") == 0


@pytest.mark.parametrize("nodes", [1, 4])
def test_sixteen_spark_drivers_on_sixteen_cores_all_finish(cluster, run, nodes):
    cluster.create(*(node(f"n{n}", 16 // nodes) for n in range(nodes)))
    cluster.create(*(pod(f"d{n}", labels={"spark-role": "driver"}) for n in range(16)))
    run()
    launched = set()

    def spark():
        for name in cluster.bound():
            if name.startswith("executor-"):
                cluster.finish(name, name.removeprefix("executor-"))
            elif name not in launched:
                launched.add(name)
                cluster.create(pod(f"executor-{name}", 4))
        return not cluster.pods()

    eventually(spark, 60)
    assert len(launched) == 16


def test_a_driver_starts_though_a_service_fills_the_first_node(cluster, run):
    cluster.create(*map(node, "abcd"), pod("service", 4, gates=(), nodeName="a"), driver("d"))
    run()
    assert eventually(lambda: "d" in cluster.bound())


def test_drivers_that_select_one_node_leave_room_on_it_for_executors(cluster, run):
    there = {"nodeSelector": {"pool": "spark"}}
    cluster.create(node("a", 16, labels={"pool": "spark"}), *(node(f"n{n}", 64) for n in range(8)))
    cluster.create(*(driver(f"d{n}", 2, **there) for n in range(10)))
    run()
    cluster.told("d9", "DriverLimit")
    cluster.create(pod("executor", 12, **there))
    assert eventually(lambda: cluster.bound() == {"d0", "d1", "executor"})


def test_a_stuck_driver_costs_its_tenant_nothing_and_holds_up_no_other(cluster, run):
    other = cluster.add_namespace()
    cluster.create(node("a"), driver("stuck", schedulerName="absent"))
    controller = run(unschedulableTimeout=0, incomes="tenant")
    cluster.told("stuck", "AdmittedButUnschedulable")
    cluster.create(driver("next"), namespace=other)
    eventually(lambda: cluster.bound(other))
    assert controller.reaches("caei_tenant_share", 0, tenant=cluster.namespace)
