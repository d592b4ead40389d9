import msgspec
import pytest

from caei.kube.objects.devices.records import slice_record
from caei.kube.objects.devices.schema import ResourceSlice
from caei.kube.objects.devices.selectors import Selectors
from caei.simulator.workload import GPU
from tests.support.cluster import eventually
from tests.support.devices import (
    API,
    Driver,
    asking,
    claim,
    device,
    gpus,
    made_from,
    partitioned,
    template,
    using,
)
from tests.support.manifests import job, member, named, node, pod
from tests.support.preemption import ON


@pytest.fixture
def dra(cluster):
    driver = Driver(cluster.namespace)
    cluster.create(*driver.classes())
    return driver


def runs(cluster, controller, count):
    """The bound pods, once there are so many, and no others have been admitted."""
    eventually(lambda: len(cluster.bound()) >= count)
    controller.settle()
    assert len(cluster.pods()) - len(cluster.gated()) == len(cluster.bound()) == count
    assert controller.metric("caei_fallbacks_total") == 0
    return cluster.bound()


def test_plain_gpu_pods_get_dra_devices_and_give_them_back(cluster, dra, run):
    cluster.create(*dra.host("a", gpus(4)), *dra.host("b", gpus(4)))
    cluster.create(*(pod(f"p{n}", gpu=1) for n in range(12)))
    controller = run()
    first = runs(cluster, controller, 8)
    assert eventually(lambda: controller.metric("caei_price", resource=GPU) > 0)
    assert controller.reaches("caei_tenant_share", 1, resource=GPU)
    controller.kill()
    controller = run()
    cluster.finish(min(first))
    cluster.delete(max(first))
    assert len(runs(cluster, controller, 8) - first) == 2


def test_every_way_of_asking_draws_on_the_same_devices_once(cluster, dra, run):
    cluster.create(*dra.host("a", gpus(6)), template("one", asking(dra.gpu)))
    cluster.create(claim("theirs", asking(dra.gpu)), claim("ours", asking(dra.gpu, 2)))
    cluster.create(pod("foreign", gates=(), **using("theirs")))
    eventually(cluster.bound)
    controller = run()
    cluster.create(*(pod(f"sharer{n}", **using("ours")) for n in range(3)))
    runs(cluster, controller, 4)
    cluster.create(pod("plain", gpu=1), *(pod(f"t{n}", **made_from("one")) for n in range(4)))
    runs(cluster, controller, 7)
    assert controller.reaches("caei_tenant_share", pytest.approx(5 / 6), resource=GPU)
    cluster.delete("sharer0")  # the others keep the claim
    runs(cluster, controller, 6)
    cluster.delete("foreign")
    runs(cluster, controller, 6)


def test_a_gang_that_shares_a_claim_starts_on_one_node(cluster, dra, run):
    cluster.create(*dra.host("small", gpus(1), cpu=2), *dra.host("large", gpus(1), cpu=4))
    cluster.create(claim("c", asking(dra.gpu)))
    cluster.create(*(member(f"m{n}", size=3, **using("c")) for n in range(3)))
    runs(cluster, run(), 3)
    assert set(cluster.nodes_of().values()) == {"large"}


def test_a_gang_that_does_not_fit_leaves_every_device_free(cluster, dra, run):
    cluster.create(*dra.host("a", partitioned("g")), template("half", dra.profile("half")))
    cluster.create(*(member(f"m{n}", size=3, **made_from("half")) for n in range(3)))
    controller = run()
    assert "3 pods do not fit" in cluster.told("m0", "TooLarge")
    cluster.create(pod("whole", gpu=1))
    assert runs(cluster, controller, 1) == {"whole"}
    cluster.create(*(pod(f"h{n}", **made_from("half")) for n in range(3)))
    cluster.told("h2", "WaitingForRoom")
    cluster.finish("whole")
    assert runs(cluster, controller, 2) < {"h0", "h1", "h2"}


def test_the_supply_follows_taint_rules_and_new_generations(cluster, dra, run):
    taint = {
        "deviceSelector": {"driver": dra.name, "device": "gpu-1"},
        "taint": {"key": "x", "effect": "NoSchedule"},
    }
    cluster.create(*dra.host("a", gpus(2)), named(API, "DeviceTaintRule", dra.name, spec=taint))
    cluster.create(*(pod(f"p{n}", gpu=1) for n in range(6)))
    controller = run()
    runs(cluster, controller, 1)
    cluster.call("DELETE", cluster.path("DeviceTaintRule", dra.name, API))
    runs(cluster, controller, 2)
    cluster.create(*dra.slices("a", gpus(3), generation=2))
    runs(cluster, controller, 3)
    cluster.create(node("plugin", gpu=2))
    runs(cluster, controller, 5)


def test_a_pod_waits_for_its_claim_and_is_told_what_no_node_has(cluster, dra, run):
    cluster.create(*dra.host("a", gpus(1, capability="8.0.0")))
    newer = f"{dra.attribute('capability')}.isGreaterThan(semver('8.9.0'))"
    cluster.create(pod("p", **using("late")))
    controller = run()
    assert "late does not exist" in cluster.told("p", "ClaimNotReady")
    cluster.create(claim("late", asking(dra.gpu, 1, newer)))
    assert f"a device of the class {dra.gpu} that suits" in cluster.told("p", "PlacementRule")
    cluster.create(*dra.host("b", gpus(1, capability="10.0.0")))
    runs(cluster, controller, 1)
    assert cluster.nodes_of() == {"p": "b"}


def test_what_cannot_be_judged_goes_to_kube_scheduler_a_few_at_a_time(cluster, dra, run):
    shareable = device("nic", "6Gi") | {"allowMultipleAllocations": True}
    part = asking(dra.gpu, capacity={"requests": {"memory": "1Gi"}})
    cluster.create(*dra.host("a", [shareable]), template("part", part))
    cluster.create(*(pod(f"p{n}", **made_from("part")) for n in range(14)))
    controller = run()
    eventually(lambda: len(cluster.bound()) == 6 and len(cluster.gated()) == 4)
    controller.settle()
    assert len(gated := cluster.gated()) == 4
    assert "only kube-scheduler can judge" in cluster.told(min(gated), "PlacementRule")
    assert "a part of a device" in cluster.told(min(cluster.bound()), "DevicesNotJudged")


def test_a_winner_keeps_its_node_while_its_victims_claims_are_released(cluster, dra, run):
    hog = cluster.add_namespace()
    cluster.create(*dra.host("a", gpus(4)))
    cluster.create(
        *(job(f"j{n}", pod("", gpu=1, terminationGracePeriodSeconds=0)) for n in range(4)),
        namespace=hog,
    )
    controller = run(**ON)
    eventually(lambda: len(cluster.bound(hog)) == 4)
    cluster.create(pod("winner", gpu=2))
    eventually(cluster.bound)
    assert controller.reaches("caei_preemptions_total", 2)
    assert controller.metric("caei_fallbacks_total") == 0


def test_selectors_get_the_answers_that_kube_scheduler_gives(cluster, dra):
    name, memory = dra.attribute("name"), f"device.capacity['{dra.name}'].memory"
    expressions = [
        "'other.example.com' in device.attributes",
        f"'{dra.name}' in device.capacity",
        "'other.example.com' in device.attributes && has(device.attributes['other.example.com'].a)",
        "size(device.attributes['other.example.com']) == 0 && size(device.attributes) == 1",
        "device.attributes[?'other.example.com'].hasValue()",
        f"{name}.find('[[:digit:]]+') == '100'",
        f"{name}.findAll('[0-9]') == ['1', '0', '0'] && {name}.findAll('0', 1) == ['0']",
        "'abc'.findAll('b*') == ['', 'b', '']",
        "[1, 2, 2].isSorted() && [1, 2].sum() == 3 && [2, 1].min() == 1 && [1, 2].max() == 2",
        "[7, 8, 7].indexOf(7) == 0 && [7, 8, 7].lastIndexOf(7) == 2",
        f"{name}.indexOf('1') == 1",
        f"sets.contains(['A100', 'H100'], [{name}]) && sets.equivalent([1, 1], [1])",
        f"sets.intersects(['H100'], [{name}])",
        f"isQuantity('1Gi') && !isQuantity('1GB') && sign({memory}) == 1",
        f"sign({memory}.sub(quantity('1Ti'))) == 1",
        f"{dra.attribute('capability')} == semver('v08.0', true)",
        "isSemver('v1', true) && !isSemver('v1') && !isSemver('01.0.0')",
        "isSemver('1.0-rc', true)",
    ]
    host = dra.host("a", [device(f"g{n}", name="A100", capability="8.0.0") for n in range(20)])
    cluster.create(*host)
    for n, each in enumerate(expressions):
        cluster.create(
            claim(f"c{n}", asking(dra.gpu, 1, each)), pod(f"p{n}", gates=(), **using(f"c{n}"))
        )
    (seen, *_) = slice_record(msgspec.convert(host[1], ResourceSlice)).devices
    ours = [Selectors([each]).match(seen.properties) for each in expressions]

    def theirs():
        pods = [cluster.pod(f"p{n}") for n in range(len(expressions))]
        is_tried = all(
            "nodeName" in p["spec"] or "cannot allocate" in str(p["status"]) for p in pods
        )
        return is_tried and ["nodeName" in each["spec"] for each in pods]

    assert dict(zip(expressions, ours, strict=True)) == dict(
        zip(expressions, eventually(theirs), strict=True)
    )
