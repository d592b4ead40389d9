from contextlib import closing

import pytest

from tests.support.cluster import Cluster
from tests.support.devices import DeviceScenario
from tests.support.differential import Verdict, judge

pytestmark = pytest.mark.slow


def test_kube_scheduler_agrees_on_a_thousand_random_pods(control_plane, cluster, tmp_path):
    verdict = Verdict()
    for seed in range(4):
        with closing(Cluster(control_plane.kubeconfig, tmp_path)) as fresh:
            judge(fresh, seed, verdict, incomes=("job", "tenant")[seed % 2])
    counts = verdict.counts
    assert verdict.disagreements == []
    assert counts["pods"] == 1000
    assert counts["on_plan"] >= 0.99 * counts["admitted"], verdict.off_plan
    # Each feature is seen on pods that started, and each hard one on pods that were left waiting.
    # A preference keeps no pod waiting, so how many such pods wait is up to the order of arrival.
    seen = verdict.features
    features = {name for name, _ in seen}
    assert len(features) == 17
    assert min(seen[name, True] for name in features) >= 5
    assert min(seen[name, False] for name in features if not name.startswith("soft")) >= 5
    assert min(verdict.reasons["placement_rule"], verdict.reasons["volume_not_ready"]) >= 5


def test_kube_scheduler_agrees_on_random_device_claims(control_plane, cluster, tmp_path):
    verdict = Verdict()
    for seed, size in enumerate([90] * 4):
        with closing(Cluster(control_plane.kubeconfig, tmp_path)) as fresh:
            judge(fresh, seed, verdict, size, DeviceScenario, incomes=("job", "tenant")[seed % 2])
    counts = verdict.counts
    assert verdict.disagreements == []
    assert counts["on_plan"] >= 0.99 * counts["admitted"], verdict.off_plan
    assert 0.2 < counts["admitted"] / counts["pods"] < 0.8
    assert sum(has_started for _, has_started in verdict.features) >= 12, verdict.features
