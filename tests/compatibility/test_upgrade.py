"""An installed release is upgraded while its pods wait."""

from pathlib import Path

import pytest

from tests.support.cluster import eventually
from tests.support.helm import CHART
from tests.support.manifests import member, node, pod

CHARTS = sorted(Path(__file__).parent.glob("release-*/chart.tgz"))


@pytest.mark.parametrize("mode", ["policy", "webhook"])
@pytest.mark.parametrize("chart", CHARTS, ids=lambda path: path.parent.name)
def test_an_upgrade_with_the_old_values_loses_no_waiting_pod(cluster, release, chart, mode):
    release.install(chart, gating={"mode": mode}, config={"incomes": "tenant", "interval": 0.2})
    waiting = [member("m0", gates=()), member("m1", gates=()), pod("large", 4, gates=())]
    cluster.create(node("a", 4), *waiting, namespace=release.managed)
    assert cluster.gated(release.managed) == {"m0", "m1", "large"}

    release.helm("upgrade", "caei", CHART, "--reuse-values")
    controller = release.start_controller()
    eventually(lambda: cluster.bound(release.managed) == {"m0", "m1"})
    cluster.create(pod("later", 4, gates=()), namespace=release.managed)
    assert cluster.gated(release.managed) == {"large", "later"}
    cluster.finish("m0", "m1", namespace=release.managed)
    eventually(lambda: cluster.bound(release.managed) == {"large"})
    assert "incomes: tenant" in release.get("ConfigMap")["data"]["config.yaml"]
    assert "403" not in "".join(each["error"] for each in controller.logged("cannot watch"))
