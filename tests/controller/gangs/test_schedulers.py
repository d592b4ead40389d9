"""Gangs under the schedulers that bind them whole. Of those, only kube-scheduler really runs."""

from collections import Counter
from contextlib import closing

import pytest

from caei.cli import main
from caei.kube.names import GATE
from caei.kube.objects.operators.schedulers import LAST_GATE
from tests.support import operators, placement
from tests.support.cluster import Cluster, eventually
from tests.support.controller import Controller
from tests.support.gang_scheduling import GangSchedulingPlane, pod_group, spread_pods
from tests.support.manifests import member, node, pod
from tests.support.operators import submit

# A gang that is let out pod by pod then never gets past its first.
ENDLESS_PATIENCE = (
    "import caei.controller.sequencer as it; it._BINDING_SECONDS = it._CHOOSING_SECONDS = 1e9"
)


@pytest.fixture(scope="module")
def gang_plane(tools, tmp_path_factory):
    tools("etcd")
    with GangSchedulingPlane(tmp_path_factory.mktemp("gang-scheduling")) as plane:
        yield plane


@pytest.fixture
def native(gang_plane, tmp_path):
    with (
        closing(Cluster(gang_plane.kubeconfig, tmp_path)) as cluster,
        closing(
            Controller(tmp_path, gang_plane.kubeconfig, sabotage=ENDLESS_PATIENCE, interval=0.2)
        ) as controller,
    ):
        controller.wait_until_ready()
        yield cluster


def zones(count, cpu):
    return [placement.host(f"n{n}", f"z{n}", cpu=cpu) for n in range(count)]


def test_a_native_group_with_a_hard_spread_is_ungated_at_once(native):
    submit(native, pod_group("g", 16))
    native.create(*zones(4, cpu=8), *spread_pods("g", 16))
    eventually(lambda: len(native.bound()) == 16, 60)
    assert set(Counter(native.nodes_of().values()).values()) == {4}


def test_a_native_group_past_its_minimum_starts_with_all_its_pods(native):
    pods = spread_pods("g", 8)
    native.create(*zones(1, cpu=4), *pods[:6])
    submit(native, pod_group("g", 4))
    assert "its 6 pods" in native.told("g-0", "TooLarge")
    assert len(native.gated()) == 6
    native.create(placement.host("more", "z0", cpu=2))
    eventually(lambda: len(native.bound()) == 6)
    native.create(*pods[6:], pod("other"))
    native.told("g-6", "WaitingForRoom")
    native.told("other", "WaitingForRoom")
    native.create(placement.host("one", "z0", cpu=1))  # of no use to two latecomers
    eventually(lambda: "other" in native.bound())
    native.create(placement.host("two", "z0", cpu=2))
    eventually(lambda: len(native.bound()) == 9)


def test_a_basic_group_holds_no_room_that_its_gated_pods_keep_it_from_using(native):
    native.create(*zones(1, cpu=2), *spread_pods("g", 4))  # too many even without g-0
    submit(native, pod_group("g"))
    assert "its 4 pods" in native.told("g-0", "TooLarge")
    native.patch("g-0", {"spec": {"schedulingGates": None}})
    native.create(pod("later", gates=()))
    assert eventually(native.bound) == {"later"}  # kube-scheduler holds g-0 back


@pytest.mark.parametrize(
    "keys",
    [
        {"labels": {"scheduling.x-k8s.io/pod-group": "pg"}},
        {"annotations": {"scheduling.k8s.io/group-name": "pg"}},
    ],
)
def test_a_gang_in_another_schedulers_group_is_ungated_at_once(cluster, run, keys):
    """Whoever declares the gang, which here is our label."""
    rule = placement.spread(placement.term(placement.ZONE, **{"caei.dev/gang": "g"}))
    pods = [member(f"m{n}", size=4, schedulerName="other", **rule) for n in range(4)]
    for each in pods:
        for field, values in keys.items():
            each["metadata"][field] |= values
    cluster.create(*zones(2, cpu=2), *pods)
    run(sabotage=ENDLESS_PATIENCE)
    eventually(lambda: not cluster.gated())


def test_volcanos_gate_is_not_waited_for_and_its_pod_keeps_its_room(cluster, run):
    def gates(name):
        return [gate["name"] for gate in cluster.pod(name)["spec"].get("schedulingGates", ())]

    cluster.create(node("a", cpu=1), pod("first", gates=(LAST_GATE, GATE)))
    controller = run()
    eventually(lambda: gates("first") == [LAST_GATE])
    controller.kill()
    cluster.create(pod("second"))
    run()
    cluster.told("second", "WaitingForRoom")
    cluster.patch("first", {"spec": {"schedulingGates": None}})  # as Volcano would
    assert eventually(cluster.bound) == {"first"}


def test_yunikorns_placeholders_are_said_not_to_be_supported(cluster, run, capsys):
    [real] = operators.yunikorn_pods("a", 1, '[{"name":"a","minMember":1}]')
    real["spec"]["schedulerName"] = "yunikorn"
    placeholder = pod("tg", gpu=1, annotations={"yunikorn.apache.org/placeholder": "true"})
    cluster.create(node("a", gpu=1), real)
    run()
    eventually(lambda: not cluster.gated())
    cluster.create(placeholder)
    for name in ("a-0", "tg"):
        assert "needs its room twice" in cluster.told(name, "NotSupported")
        assert (
            main(["why", name, f"--kubeconfig={cluster.kubeconfig}", "-n", cluster.namespace]) == 0
        )
        assert "YuniKorn's placeholders" in " ".join(capsys.readouterr().out.split())
