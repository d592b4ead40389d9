import json
import subprocess
import time
import urllib.parse
from contextlib import suppress

import pytest
import yaml

from caei.kube.names import GUARANTEE
from tests.support.cluster import eventually
from tests.support.controller import fetch
from tests.support.helm import CHART
from tests.support.manifests import node, pod
from tests.support.prometheus import prometheus

ALERTS = CHART / "files/alerts.yaml"
# For each alert: series that fire it within 30 minutes, and series that must not.
SERIES = {
    "CaeiNoLeader": ({"caei_leader": "0x30"}, {"caei_leader": "1x30"}),
    "CaeiRoundsStalled": (
        {"caei_leader": "1x30", "caei_last_round_timestamp_seconds": "60x30"},
        {"caei_leader": "0x30", "caei_last_round_timestamp_seconds": "0x30"},
    ),
    "CaeiRoundsFallingBack": (
        {"caei_fallbacks_total": "0x25 1x5"},
        {"caei_fallbacks_total": "0 1x30"},
    ),
    "CaeiInternalErrors": (
        {"caei_round_errors_total": "0x30", 'caei_worker_errors_total{worker="w"}': "0x25 1x5"},
        {"caei_round_errors_total": "0 1x30", 'caei_worker_errors_total{worker="w"}': "0x30"},
    ),
    "CaeiWritesFailing": (
        {'caei_write_failures_total{write="admission"}': "0+1x30"},
        {'caei_write_failures_total{write="admission"}': "0x20 1x10"},
    ),
    "CaeiPodsUnschedulable": (
        {"caei_pods_unschedulable": "1x30"},
        {"caei_pods_unschedulable": "0x25 1x5"},
    ),
    "CaeiJobWaitingTooLong": (
        {"caei_oldest_waiting_timestamp_seconds": "1x30"},
        {"caei_oldest_waiting_timestamp_seconds": "0x30"},
    ),
    "CaeiGuaranteesScaled": (
        {"caei_guarantees_scaled": "1x30"},
        {"caei_guarantees_scaled": "0x25 1x5"},
    ),
    "CaeiGangsNotReady": (
        {"caei_gangs_not_ready": "0x25 1x5"},
        {"caei_gangs_not_ready": "1x5 0x25", "caei_ready_timeouts_total": "0 1x30"},
    ),
}
ALSO_FIRE = {
    "CaeiInternalErrors": [{'caei_faults_total{phase="audit"}': "0x25 1x5"}],
    "CaeiGangsNotReady": [{"caei_ready_timeouts_total": "0x25 1x5"}],
}


@pytest.mark.parametrize(
    "rule", yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"], ids=SERIES
)
def test_each_alert_fires_when_it_should(tools, tmp_path, rule):
    minutes = 30 if "Waiting" in rule["alert"] else 1
    fires, quiet = SERIES[rule["alert"]]
    cases = [(fires, 1), (quiet, 0), *((each, 1) for each in ALSO_FIRE.get(rule["alert"], ()))]
    firing = f'count(ALERTS{{alertname="{rule["alert"]}", alertstate="firing"}})'
    tests = [
        {
            "interval": "1m",
            "input_series": [
                {"series": name, "values": values.replace("x30", f"x{30 * minutes}")}
                for name, values in series.items()
            ],
            "promql_expr_test": [
                {"expr": firing, "eval_time": f"{30 * minutes}m", "exp_samples": samples}
            ],
        }
        for series, count in cases
        for samples in [[{"labels": "{}", "value": 1}] * count]
    ]
    (tmp_path / "test.json").write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": tests}))
    command = [tools("promtool", "prometheus"), "test", "rules", tmp_path / "test.json"]
    assert subprocess.run(command).returncode == 0


def test_prometheus_scrapes_it_and_every_dashboard_query_returns_data(
    cluster, run, tools, tmp_path
):
    server, promtool = tools("prometheus", "prometheus"), tools("promtool", "prometheus")
    cluster.create(node("a", cpu=2, gpu=8), *(pod(f"p{n}", gpu=1) for n in range(200)), threads=4)
    cluster.add_namespace(annotations={GUARANTEE: "cpu=1"})
    controller = run()
    panels = json.loads((CHART / "files/dashboard.json").read_text())["panels"]
    queries = {
        target["expr"].replace("$__rate_interval", "1m").replace("$tenant", ".*")
        for panel in panels
        for target in panel.get("targets", [])
    }
    assert len(queries) > 10

    def has_data(query):
        query = urllib.parse.quote(query.removesuffix(" or vector(0)"))
        with suppress(OSError, ValueError):
            found = json.loads(fetch(f"{url}/api/v1/query?query={query}")[1])
            return any(each["value"][1] != "NaN" for each in found["data"]["result"])

    def all_have_data():
        cluster.finish(*list(cluster.bound())[:1])
        queries.difference_update(set(filter(has_data, queries)))
        time.sleep(0.5)
        return not queries

    with prometheus(server, tmp_path, controller.url) as url:
        try:
            eventually(all_have_data, 60)
        finally:
            print("without data:", queries)
    page = controller.get("/metrics")[1]
    assert subprocess.run([promtool, "check", "metrics"], input=page, text=True).returncode == 0
