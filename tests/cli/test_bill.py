"""`caei bill` on a real Prometheus, with a month that is loaded into it and with a live caei."""

import csv
import io
import json
import time
from datetime import UTC, datetime

import pytest

from caei.cli import main
from caei.kube.names import TENANT
from caei.simulator.workload import GPU
from tests.support.cluster import eventually
from tests.support.control_plane import free_port
from tests.support.manifests import node, pod
from tests.support.prometheus import load_samples, prometheus

JUNE, DAY, STEP = datetime(2025, 6, 1, tzinfo=UTC).timestamp(), 86400, 600
HELD = {  # by tenant, namespace, resource and model
    ("vision", "train", GPU, "A100"): 8,
    ("vision", "train", GPU, "T4"): 2,
    ("vision", "007", "memory", ""): 4 * 2**30,
    ("=HYPERLINK(1)", "x", "cpu", ""): 0.5,
}
# Each leader's days. The first restarts on day 10, and nobody leads from day 20 to day 23.
TERMS = {"a": [(-2, 10), (10, 20)], "b": [(23, 32)]}


def open_metrics():
    def samples(name, labels, rate):
        for instance, terms in TERMS.items():
            text = ",".join(f'{k}="{v}"' for k, v in {"instance": instance, **labels}.items())
            for start, end in terms:
                for second in range(0, (end - start) * DAY, STEP):
                    moment = JUNE + start * DAY + second
                    yield f"caei_{name}_total{{{text}}} {rate * second} {moment}"

    yield from samples("billed_seconds", {}, 1)
    for key, amount in HELD.items():
        labels = dict(zip(("tenant", "tenant_namespace", "resource", "model"), key, strict=True))
        yield from samples("namespace_resource_seconds", labels, amount)
    yield "# EOF\n"


@pytest.fixture(scope="module")
def june(tools, tmp_path_factory):
    directory = tmp_path_factory.mktemp("june")
    load_samples(tools("promtool", "prometheus"), directory, open_metrics())
    with prometheus(tools("prometheus", "prometheus"), directory) as url:
        yield url


@pytest.fixture
def bill(capsys):
    def run(url, *flags):
        return main(["bill", f"--prometheus={url}", *flags]), *capsys.readouterr()

    return run


def test_a_month_adds_up_over_restarts_and_says_what_is_missing(june, bill):
    rates = f"--rate={GPU}=1,{GPU}[A100]=3", "--rate=memory=0.01"
    found = json.loads(bill(june, "--month=2025-06", *rates, "-o", "json")[1])
    hours = {(each["namespace"], each["model"]): each["hours"] for each in found["charges"]}
    amounts = {("train", "A100"): 8, ("train", "T4"): 2, ("007", ""): 4, ("x", ""): 0.5}
    assert hours == pytest.approx({key: n * 27 * 24 for key, n in amounts.items()}, rel=1e-3)
    assert found["totals"]["vision"] == pytest.approx((8 * 3 + 2 + 0.04) * 27 * 24, rel=1e-3)
    assert found["secondsWithoutData"] == pytest.approx(3 * DAY, abs=2 * STEP)
    assert found["warnings"] == ["These have no rate, so they cost nothing: cpu."]
    code, table, warnings = bill(june, "--month=2025-06", f"--rate={GPU}[A10]=3")
    assert (code, "(10.0%) have no data" in table) == (0, True)
    assert f"did you mean '{GPU}[A100]'" in warnings
    assert "(100.0%) have no data" in bill(june, "--month=2025-01")[1]
    assert "(76.7%)" in bill(june, "--month=2025-06", '--selector=instance="b"')[1]


def test_names_stay_text_in_a_spreadsheet(june, bill):
    _, text, note = bill(june, "--month=2025-06", "-o", "csv")
    names = {(row["tenant"], row["namespace"]) for row in csv.DictReader(io.StringIO(text))}
    assert names == {("'=HYPERLINK(1)", "x"), ("vision", "'007"), ("vision", "train")}
    assert "have no data" in note


@pytest.mark.parametrize(
    ("flag", "code", "message"),
    [
        ("--month=June", 2, "not a month"),
        ("--month=2999-01", 2, "has not begun"),
        ("--rate=gpu=2,50", 2, "'50' is not a rate"),
        ("--rate=cpu=1,cpu=2", 2, "two rates"),
        ("--selector=cluster=a", 1, "Prometheus refused"),
        ('--selector=tenant="a"', 2, "labels that Prometheus adds"),
        ("--prometheus=file:///etc", 2, "not a URL"),
        ("--prometheus={url}/elsewhere", 1, "HTTP 404"),
        ("--prometheus=http://127.0.0.1:{closed}", 1, "cannot reach"),
    ],
)
def test_bad_input_is_named(june, bill, flag, code, message):
    found, out, error = bill(june, flag.format(url=june, closed=free_port()))
    assert (found, out, message in error) == (code, "", True)


def test_a_bill_does_not_move_with_other_peoples_jobs(cluster, run, tools, tmp_path, bill):
    lab, third = cluster.add_namespace(labels={TENANT: "lab"}), cluster.add_namespace()
    cluster.create(node("a", 64, gpu=16, labels={"nvidia.com/gpu.product": "A100"}))
    cluster.create(pod("train", 0, gpu=8), namespace=lab)
    controller = run()
    eventually(lambda: cluster.bound(lab))
    controller.settle()

    def gpus_held(url):
        """The lab's GPU-hours, over the hours that have data."""
        found = json.loads(bill(url, "-o", "json")[1])
        counted = found["end"] - found["start"] - found["secondsWithoutData"]
        its = [
            c
            for c in found["charges"]
            if (c["tenant"], c["namespace"], c["model"]) == ("lab", lab, "A100")
        ]
        return its and counted >= 8 and its[0]["hours"] * 3600 / counted

    with prometheus(tools("prometheus", "prometheus"), tmp_path, controller.url) as url:
        assert eventually(lambda: gpus_held(url), 60) == pytest.approx(8, rel=0.15)
        cluster.create(*(pod(f"cpu-{n}", 4) for n in range(30)), namespace=third)
        time.sleep(10)
        assert gpus_held(url) == pytest.approx(8, rel=0.1)
