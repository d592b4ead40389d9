"""Running a benchmark of the last release, for ratios within one run."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

RELEASE, ROOT = "799d20c", Path(__file__).parent.parent


@contextmanager
def checked_out():
    """A directory with the release's files. It needs the git history."""
    with tempfile.TemporaryDirectory() as directory:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", directory], input=archive, check=True)
        yield Path(directory)


def running_from(root):
    """Within this, new processes import caei from that tree."""
    return patch.dict(os.environ, PYTHONPATH=str(root / "scheduler"))


def evaluate(root, module, expression):
    """The value of an expression in one of our benchmarks, run on that tree's caei."""
    code = f"import json; from benchmarks.{module} import *; print(json.dumps({expression}))"
    with running_from(root):
        output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT)
    return json.loads(output.splitlines()[-1])
