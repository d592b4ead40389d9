import signal
import time
from datetime import datetime

import pytest

from tests.support.cluster import eventually
from tests.support.manifests import node, pod

ROOM = 120


@pytest.fixture
def pair(cluster, run):
    def start(kubeconfig=None, **config):
        config |= {"lease": f"{cluster.namespace}/caei", "writesPerSecond": 40}
        leader = run(kubeconfig=kubeconfig, **config)
        eventually(lambda: leader.metric("caei_leader"))
        standby = run(**config | {"writesPerSecond": 1000})
        assert not standby.metric("caei_leader")
        return leader, standby

    return start


def begin_burst(cluster, leader):
    cluster.create(*(pod(f"p{n}") for n in range(ROOM + 30)), threads=4)
    cluster.create(*(node(f"n{n}", cpu=ROOM // 4) for n in range(4)))
    eventually(lambda: leader.logged("admitted"))


def assert_exactly_full(cluster, *controllers):
    eventually(lambda: len(cluster.bound()) == ROOM)
    controllers[-1].settle()
    assert len(cluster.gated()) == 30
    assert not cluster.overcommitted()
    admitted = [line["pod"] for each in controllers for line in each.logged("admitted")]
    assert len(admitted) == len(set(admitted))
    eventually(
        lambda: not any(cluster.pod(n)["status"].get("nominatedNodeName") for n in cluster.gated())
    )


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_the_standby_takes_over_mid_burst(cluster, pair, blow):
    leader, standby = pair()
    begin_burst(cluster, leader)
    leader.process.send_signal(blow)
    eventually(lambda: standby.logged("admitted"), seconds=20)
    if blow == signal.SIGSTOP:
        eventually(lambda: len(cluster.bound()) == ROOM)
        leader.process.send_signal(signal.SIGCONT)
        eventually(lambda: leader.logged("no longer leading"))
        assert not leader.metric("caei_leader")
    assert_exactly_full(cluster, leader, standby)
    if blow == signal.SIGSTOP:  # it is a sound standby again
        standby.stop()
        cluster.finish(min(cluster.bound()))
        eventually(lambda: len(cluster.gated()) == 29)
        assert not cluster.overcommitted()


def test_a_clean_shutdown_hands_over_without_waiting_for_the_lease(cluster, pair):
    leader, standby = pair(leaseDuration="1h")
    begin_burst(cluster, leader)
    assert leader.stop() == 0
    assert_exactly_full(cluster, leader, standby)


def test_a_leader_that_cannot_renew_stops_writing_before_its_lease_is_taken(cluster, pair, proxy):
    leader, standby = pair(proxy.kubeconfig, leaseDuration=3)
    begin_burst(cluster, leader)
    writes = []

    def cut_off(request):
        if "/leases" in request.path:
            return 500
        writes.extend([time.time()] * (request.method != "GET"))
        return None

    proxy.rule = cut_off
    assert_exactly_full(cluster, leader, standby)
    (took_over,) = standby.logged("leading")
    assert max(writes) < datetime.fromisoformat(took_over["timestamp"]).timestamp()


def test_a_leader_that_writes_nothing_passes_the_handover_version_on(cluster, run):
    def handover():
        lease = cluster.call("GET", cluster.path("Lease", "caei", "coordination.k8s.io/v1"))
        return int(lease["metadata"]["annotations"]["caei.dev/handover-version"])

    cluster.create(node("a"), pod("one"))
    first = run(lease=f"{cluster.namespace}/caei")
    eventually(cluster.bound)
    first.stop()
    written = handover()
    second = run(lease=f"{cluster.namespace}/caei")
    eventually(lambda: second.logged("leading"))
    assert handover() == written > 0
    second.stop()
    assert handover() == written
