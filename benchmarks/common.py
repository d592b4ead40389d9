import os
import statistics
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.table import Table, box

from caei.admission.model.nodes import by_good
from caei.market.clearing.market import Market
from caei.simulator.formats.detect import read_workload
from caei.simulator.workload import GPU
from tests.support.cluster import Cluster
from tests.support.control_plane import ControlPlane

GOODS = ("cpu", "memory", GPU)
FRACTIONS = (1, 2, 4, 10, 50)


def trace():
    """The Alibaba trace, from the directory given as the argument or in $TRACE."""
    directory = sys.argv[1] if len(sys.argv) > 1 else os.environ.get("TRACE")
    if not directory:
        print("Not run: set TRACE to cluster-trace-gpu-v2023/csv of github.com/alibaba/clusterdata")
        sys.exit(0)
    files = ("openb_node_list_all_node.csv", "openb_pod_list_default.csv")
    return read_workload(*(Path(directory, name) for name in files))


def burst(workload, fraction):
    """All the pods at once, on a fraction of the summed capacity."""
    supply = by_good([node.allocatable for node in workload.nodes], GOODS).sum(axis=1) // fraction
    demands = by_good([each.job.demand for each in workload.submissions], GOODS).T
    return Market(supply, *np.unique(demands, axis=0, return_inverse=True))


def timed(work, repeats=5):
    """The result and the median seconds, once warm."""
    result, seconds = work(), []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return result, statistics.median(seconds)


def report(title, headers, rows):
    table = Table(*headers, title=title, title_justify="left", box=box.MARKDOWN)
    for row in rows:
        table.add_row(*map(str, row))
    Console(width=160, markup=False).print(table)


@contextmanager
def real_cluster():
    with tempfile.TemporaryDirectory() as directory, ControlPlane(Path(directory)) as plane:
        yield plane, Cluster(plane.kubeconfig, Path(directory))
