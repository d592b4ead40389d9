import pytest

from tests.support.cluster import eventually
from tests.support.manifests import node, pod


@pytest.mark.parametrize("shown", [True, False])
def test_admins_can_keep_selectors_out_of_the_status(cluster, run, shown):
    def status():
        found = cluster.call("GET", cluster.path("ConfigMap"))["items"]
        return found and '"members"' in (text := found[0]["data"]["status.json"]) and text

    cluster.create(node("a", gpu=1, labels={"team": "acme"}), node("b", gpu=8))
    cluster.create(*(pod(f"p{n}", gpu=1, nodeSelector={"team": "acme"}) for n in range(2)))
    run(statusPoolNames=shown)
    assert ("acme" in eventually(status)) is shown
