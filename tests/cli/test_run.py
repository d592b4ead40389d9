import re
import subprocess
import sys

import pytest

from tests.support.control_plane import free_port, write_kubeconfig
from tests.support.controller import CAEI, fetch, total


def refusal(*flags):
    result = subprocess.run([*CAEI, "run", *flags], capture_output=True, text=True, timeout=60)
    (line,) = result.stderr.splitlines()
    return result.returncode, line


def test_no_kubeconfig(tmp_path):
    code, line = refusal(f"--kubeconfig={tmp_path}/none")
    assert (code, line.partition(": there")[0]) == (1, "caei: no cluster")


@pytest.mark.parametrize("text", ["", "- a", "clusters: ["])
def test_a_broken_kubeconfig(tmp_path, text):
    (tmp_path / "k").write_text(text)
    assert "cannot use the kubeconfig" in refusal(f"--kubeconfig={tmp_path}/k")[1]


def test_no_server(tmp_path):
    path = write_kubeconfig(tmp_path / "k", {"server": f"https://127.0.0.1:{free_port()}"}, {})
    assert "cannot reach the API server" in refusal(f"--kubeconfig={path}")[1]


def test_a_bad_config(tmp_path):
    (tmp_path / "c").write_text("intervall: 5s")
    code, line = refusal(f"--config={tmp_path}/c")
    assert code == 2
    assert "did you mean 'interval'" in line


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "caei", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert not re.search(r"\b(cvxpy|kubernetes|numpy)\b", imports)


def test_the_demo_serves_metrics_and_ends_with_a_summary():
    command = [*CAEI, "demo", "--fast", "--metrics-address=127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        url = next(line.split()[1] for line in demo.stdout if line.startswith("Metrics:"))
        progress = next(line for line in demo.stdout if "prices:" in line)
        admitted = int(re.search(r"admitted +(\d+)", progress)[1])
        assert total(fetch(url)[1], "caei_admissions_total") >= admitted > 0
        summary = demo.stdout.read()
    assert demo.returncode == 0
    caei, leontief = re.search(
        r"CAEI served (\d+) jobs; Leontief prices, (\d+)", summary, re.S
    ).groups()
    assert int(caei) > int(leontief)
    assert re.search(r"(?s)Blind to tenants.*the market .*%.*first come .*%", summary)
    assert re.search(r"(?s)Fair to tenants.*the market .*%.*DRF .*%", summary)
