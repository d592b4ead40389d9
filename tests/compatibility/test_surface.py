"""A program written against a release keeps working. The records here are never edited."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from caei.controller.config import Config
from tests.support.helm import CHART
from tests.support.surface import offline_facts

RELEASES = sorted(Path(__file__).parent.glob("release-*"))
# `auto` is `job` unless a namespace has a weight or a tenant, which `job` wrongly ignored.
CORRECTED = {"config incomes has the default job"}


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def record(request):
    return request.param


def test_every_recorded_fact_still_holds(record):
    recorded = set((record / "surface.txt").read_text().splitlines())
    assert len(recorded) > 300
    assert sorted(recorded - CORRECTED - offline_facts()) == []


def test_every_setting_still_takes_its_extremes(record):
    for key, values in json.loads((record / "config.json").read_text()).items():
        for value in values:
            assert Config.model_validate({key: value})


@pytest.mark.parametrize("version", ["1.30.0", "1.37.0"])
def test_the_chart_renders_from_the_old_values_alone(record, tools, tmp_path, version):
    """As `helm upgrade --reuse-values` does, which knows none of the new defaults."""
    chart = shutil.copytree(CHART, tmp_path / "chart")
    shutil.copy(record / "values.yaml", chart)
    config = {
        key: values[-1] for key, values in json.loads((record / "config.json").read_text()).items()
    }
    del config["lease"]
    command = [
        tools("helm"),
        "template",
        chart,
        f"--kube-version={version}",
        f"--set-json=config={json.dumps(config)}",
    ]
    assert "kind: Deployment" in subprocess.check_output(command, text=True)
