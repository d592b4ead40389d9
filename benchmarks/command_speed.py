"""How long the users' commands take on a small cluster, from the start of the process."""

import compileall
import subprocess
import sys
from contextlib import closing
from functools import partial

import caei
from benchmarks.common import real_cluster, report, timed
from tests.support.cluster import eventually
from tests.support.controller import CAEI, Controller
from tests.support.manifests import member, node, pod

if __name__ == "__main__":
    compileall.compile_dir(caei.__path__[0], quiet=1)  # as pip does when it installs
    with real_cluster() as (plane, cluster), closing(Controller(plane.directory, plane.kubeconfig)):
        cluster.create(
            node("a", 16), *(pod(f"p{n}") for n in range(48)), member("m0"), member("m1")
        )
        eventually(lambda: len(cluster.bound()) == 16, 90)
        flags = [f"--kubeconfig={plane.kubeconfig}", "-n", cluster.namespace]
        commands = {
            "python -c pass": [sys.executable, "-c", "pass"],
            "caei --help": [*CAEI, "--help"],
            "caei queue": [*CAEI, "queue", *flags],
            "caei why": [*CAEI, "why", "p47", *flags],
        }
        rows = [
            [name, f"{1000 * timed(partial(subprocess.check_output, command), 15)[1]:.0f}"]
            for name, command in commands.items()
        ]
    report("50 pods: the median of 15 runs", ["Command", "ms"], rows)
