from prometheus_client import generate_latest

from caei.admission.model.jobs import Admission, Via
from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.controller.reporting.metrics import Metrics
from tests.support.builders import job, node, shape, snapshot
from tests.support.controller import total


def test_thousands_of_tenants_come_and_go_within_a_bounded_number_of_series():
    metrics, sizes = Metrics(), []
    for hour in range(5):
        tenants = range(1000 if hour < 3 else 0)
        before = snapshot(
            [node("n", 500)], [job(f"j{n}", 1, tenant=f"{hour}-{n}") for n in tenants]
        )
        decision = decide(before, Policy())
        metrics.round_ended(before, decision, [], 0.1, now=3600 * hour)
        for admission in decision.admissions:
            metrics.admitted(admission, 0)
        page = generate_latest(metrics.registry).decode()
        assert total(page, "caei_jobs_waiting") == len(decision.waiting)
        sizes.append(page.count("tenant="))
    assert 100 < max(sizes) < 800
    assert sizes[-1] < 10


def admissions_after(*rounds, existing=()):
    """Each round is a time, and whether the tenant's one admitted job still runs."""
    metrics = Metrics()
    metrics.admitted(Admission(job("j", 1, tenant="t"), ("n",), 0, Via.MARKET), 0)
    for now, runs in rounds:
        before = snapshot([node("n", 1)], [])
        if runs:
            before.usage.charge("t", shape(1))
        metrics.round_ended(before, decide(before, Policy()), [], 0.1, now, existing)
    return total(generate_latest(metrics.registry).decode(), "caei_admissions_total", tenant="t")


def test_a_counter_is_dropped_only_with_its_tenant():
    assert admissions_after((0, True), (3600, True)) == 1
    assert admissions_after((0, True), (3600, False)) == 1
    assert admissions_after((0, False), (3600, False), existing={"t"}) == 1
    assert admissions_after((0, False), (3600, False)) == 0
