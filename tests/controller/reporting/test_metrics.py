import pytest
from prometheus_client import generate_latest

from caei.admission.model.jobs import Admission, Via
from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.controller.reporting.metrics import Metrics
from tests.support.builders import GPU, job, node, reserving, shape, snapshot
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
    assert 100 < max(sizes) < 1300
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


def test_usage_accrues_between_rounds_and_not_on_a_standby():
    metrics, before = Metrics(), snapshot([node("n", 8000, gpu=4)], [])
    before.usage.charge("t", shape(2000, gpu=2))
    metrics.round_ended(before, decide(before, Policy()), [], 0.1, 100)
    for now in (100, 104, 110):
        metrics.tenants.accrue({"cpu": 0.2, GPU: 0.8}, now)
    metrics.stand_by()
    metrics.tenants.accrue({GPU: 1}, 200)
    page = generate_latest(metrics.registry).decode()
    assert total(page, "caei_tenant_resource_seconds_total", tenant="t", resource="cpu") == 20
    assert total(page, "caei_tenant_spending_total") == pytest.approx(10 * (0.2 / 4 + 0.8 / 2))


def test_room_that_is_kept_idle_is_counted_up_to_what_its_job_needs():
    large = job("large", 2, gpu=8)
    nodes, used = [node(name, 8, gpu=8) for name in "ab"], {"a": {GPU: 5}}
    metrics = Metrics()
    metrics.show_goods(snapshot(nodes, [large], used, memory=reserving(large, "a")), {})
    page = generate_latest(metrics.registry).decode()
    assert total(page, "caei_utilization", resource=GPU) == 5 / 16
    assert [total(page, "caei_reserved_idle", resource=g) for g in (GPU, "cpu")] == [3 / 16, 2 / 16]
