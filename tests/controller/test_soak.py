import pytest

from caei.kube.names import NODE
from tests.support.full_soak import CONFIG, FullSoak
from tests.support.manifests import pod
from tests.support.soak import CORES, Soak

pytestmark = pytest.mark.slow


def test_a_short_soak(control_plane, cluster, run, proxy):
    config = {"kubeconfig": proxy.kubeconfig, "reserveAfter": 1}
    soak = Soak(cluster, proxy, lambda: run(**config), 0, control_plane)
    soak.run(rounds=2, seconds_each=1.5)
    assert soak.finished > 100


def test_a_short_soak_with_every_feature(control_plane, cluster, run, proxy):
    config = {"kubeconfig": proxy.kubeconfig, "reserveAfter": 1, **CONFIG}
    soak = FullSoak(cluster, proxy, lambda: run(**config), 0, control_plane)
    soak.run(rounds=1, seconds_each=3)
    assert soak.finished > 60
    assert soak.stops > 5
    assert list(soak.peaks.values()) == [3, 3]  # it came up against its limit on devices


def test_the_soak_notices_one_node_that_is_promised_too_much(control_plane, cluster):
    soak = Soak(cluster, None, lambda: None, 0, control_plane)
    with control_plane.paused("kube-scheduler"):
        planned = {"gates": (), "annotations": {NODE: "n0"}}
        pods = cluster.create(*(pod(f"p{n}", **planned) for n in range(CORES + 1)))
        soak.check(pods[1:])
        with pytest.raises(AssertionError, match="n0"):
            soak.check(pods)
