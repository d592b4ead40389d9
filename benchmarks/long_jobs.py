"""The Philly trace: whole, by halves and on other clusters. Takes the names of the parts to run."""

import os
import sys
from dataclasses import replace
from pathlib import Path

from benchmarks.common import report
from caei.admission.model.snapshot import Policy
from caei.admission.model.topology import Node
from caei.simulator.formats.detect import read_workload
from caei.simulator.replay import policies, replay

_WAITS = {
    "Median": "median",
    "Mean": "mean",
    "Per GPU": "per_gpu_mean",
    "8 or more": "large_job_mean",
    "Over 8": "over_8_gpus_mean",
    "Within share": "within_share_mean",
}
_RUNS = {
    "drf": policies(Policy())["drf"],
    "caei-tenant": policies(Policy())["caei-tenant"],
    "with preemption": policies(Policy(preemption=True))["caei-tenant"],
}


def parts(whole):
    jobs = sorted(whole.submissions, key=lambda each: (each.job.created, each.job.arrival))

    def on(count):
        return [Node(f"node-{n:02}", whole.nodes[0].allocatable) for n in range(count)]

    return {
        "whole": (whole, _RUNS),
        "checkpoints": (whole.with_checkpoints(1800), ["with preemption"]),
        "first-half": (replace(whole, submissions=jobs[: len(jobs) // 2]), _RUNS),
        "second-half": (replace(whole, submissions=jobs[len(jobs) // 2 :]), _RUNS),
        "72-nodes": (replace(whole, nodes=on(72)), _RUNS),
        "96-nodes": (replace(whole, nodes=on(96)), _RUNS),
    }


def cells(result):
    figures = result.summary()
    waits = [f"{figures[f'{name}_wait'] / 60:.1f}" for name in _WAITS.values()]
    counts = [f"{figures[name]:.0f}" for name in ("preemptions", "fallbacks", "replay_seconds")]
    return [*waits, f"{figures['work_lost']:.2%}", *counts]


if __name__ == "__main__":
    if not (path := os.environ.get("PHILLY")):
        print("Not run: set PHILLY to the trace's CSV extract in github.com/pkusys/ElasticFlow")
        sys.exit(0)
    headers = ["Policy", *_WAITS, "Work lost", "Stops", "Fallbacks", "Replay (s)"]
    known = parts(read_workload(None, Path(path)))
    for part in sys.argv[1:] or known:
        workload, names = known[part]
        rows = [[name, *cells(replay(workload, _RUNS[name], 30))] for name in names]
        report(f"{part}: waits in minutes", headers, rows)
