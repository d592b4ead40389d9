"""Real logs whose jobs are wide next to the cluster. Takes the names of the parts to run."""

import os
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import msgspec

from benchmarks.common import report
from caei.admission.model.snapshot import Policy
from caei.simulator.formats.detect import read_workload
from caei.simulator.replay import policies, replay
from caei.simulator.workload import GPU


def on_nodes(path, count, processors):
    with tempfile.TemporaryDirectory() as directory:
        rows = "".join(f"n{n:02},{processors}\n" for n in range(count))
        (nodes := Path(directory, "nodes.csv")).write_text(f"name,cpu\n{rows}")
        return read_workload(nodes, path)


def closer(workload, factor):
    """The same jobs, with the times between their arrivals multiplied."""
    change = msgspec.structs.replace
    moved = [
        change(each, job=change(each.job, created=factor * each.job.created))
        for each in workload.submissions
    ]
    return replace(workload, submissions=moved)


def lab(path, tenants):
    """Philly's tenants with the least work, on 4 nodes, without the jobs that could never fit."""
    whole, work = read_workload(None, path), Counter()
    for each in whole.submissions:
        work[each.job.tenant] += each.job.demand[GPU] * each.duration
    chosen = sorted(work, key=work.get)[:tenants]
    jobs = [s for s in whole.submissions if s.job.tenant in chosen and s.job.demand[GPU] <= 32]
    return replace(whole, nodes=whole.nodes[:4], submissions=jobs)


PARTS = {
    "kth-1x100": ("KTH", lambda path: read_workload(None, path)),
    "kth-25x4": ("KTH", lambda path: on_nodes(path, 25, 4)),
    "nasa-16x8": ("NASA", lambda path: closer(on_nodes(path, 16, 8), 0.6)),
    **{f"lab-{n}": ("PHILLY", lambda path, n=n: lab(path, n)) for n in (6, 7, 8)},
}


def untimed(part):
    variable, read = PARTS[part]
    return read(Path(os.environ[variable])).with_run_times(lambda job: 0)


def measure(part, policy):
    """The mean and the longest wait in minutes, and the seconds of CPU."""
    workload = untimed(part)
    began = time.process_time()
    waits = (result := replay(workload, policies(Policy())[policy], 30)).waits()
    assert (len(waits), result.fallbacks) == (len(workload.submissions), 0)
    return sum(waits) / len(waits) / 60, max(waits) / 60, time.process_time() - began


if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        if not os.environ.get(PARTS[part][0]):
            print(f"Not run: {part} needs {PARTS[part][0]}; see docs/benchmarks.md")
            continue
        found = {name: measure(part, name) for name in ("drf", "caei-job", "caei-tenant")}
        rows = [
            [name, f"{mean:.1f}", f"{mean / found['drf'][0]:.2f}", f"{most:,.0f}", f"{cpu:.0f}"]
            for name, (mean, most, cpu) in found.items()
        ]
        report(part, ["Policy", "Mean (min)", "Over DRF", "Longest (min)", "CPU (s)"], rows)
