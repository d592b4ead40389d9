from prometheus_client import generate_latest

from caei.admission.model import Policy
from caei.admission.round import decide
from caei.controller.metrics import Metrics
from tests.builders import job, node, snapshot
from tests.cluster.controller import total


def test_thousands_of_tenants_come_and_go_within_a_bounded_number_of_series():
    metrics, sizes = Metrics(), []
    for hour in range(4):
        tenants = range(1000 if hour < 3 else 0)
        before = snapshot(
            [node("n", 500)], [job(f"j{n}", 1, tenant=f"{hour}-{n}") for n in tenants]
        )
        decision = decide(before, Policy())
        metrics.round_ended(before, decision, [], 0.1, now=3600 * hour)
        for admission in decision.admissions:
            metrics.admitted(admission, 0, 3600 * hour)
        page = generate_latest(metrics.registry).decode()
        assert total(page, "caei_jobs_waiting") == len(decision.waiting)
        sizes.append(page.count("tenant="))
    assert 100 < max(sizes) < 700
    assert sizes[-1] < 10
