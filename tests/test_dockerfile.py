"""There may be no container engine, so the Dockerfile's steps run in a clean directory."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_install_steps_and_the_entry_point_run(tmp_path):
    work = tmp_path / "src"
    work.mkdir()
    # The image's python3 is a bare interpreter, as this environment's base is.
    environment = os.environ | {"PATH": f"{sys.base_prefix}/bin{os.pathsep}{os.environ['PATH']}"}
    text = (ROOT / "deploy/Dockerfile").read_text().replace("/opt/caei", str(tmp_path / "opt"))
    for verb, _, rest in (line.partition(" ") for line in text.splitlines()):
        if verb == "RUN":
            subprocess.run(rest, shell=True, check=True, cwd=work, env=environment)
        elif verb == "COPY" and "--from" not in rest:
            *sources, target = rest.split()
            for source in sources:
                assert f"!{source.split('/')[0]}" in (ROOT / ".dockerignore").read_text().split()
                (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(
                    ROOT / source, work / target
                )
        elif verb == "ENTRYPOINT":
            entry_point = json.loads(rest)
    shutil.rmtree(work)
    command = [*entry_point, "demo", "--fast", "--metrics-address=127.0.0.1:0"]
    assert "jobs admitted" in subprocess.check_output(command, cwd=tmp_path, text=True)
