"""How good `caei why`'s estimates are on the Philly replay, five minutes into a job's wait."""

import os
import sys
from collections import deque
from pathlib import Path

import numpy as np

from benchmarks.common import report
from caei.admission.model.snapshot import Policy
from caei.admission.outlook.pace import Pace
from caei.admission.round import decide
from caei.simulator.formats.detect import read_workload
from caei.simulator.replay import replay

_ASKED_AFTER = 300


def estimates(workload, incomes):
    """For each job that waited so long: its real wait from then on, and what it was told.

    A job is told only what the rounds until then had published.
    """
    pace, told = Pace(), {}
    to_ask = deque(sorted((each.job for each in workload.submissions), key=lambda job: job.created))

    def ask_and_decide(snapshot):
        asking = {}
        while to_ask and to_ask[0].created + _ASKED_AFTER < snapshot.now:
            asking[job.key] = (job := to_ask.popleft())
        for line, jobs in pace.lines() if asking else ():
            for job in jobs.take(np.flatnonzero(jobs.has(asking))):
                told[job.key] = line.estimate(job, job.created + _ASKED_AFTER)
        decision = decide(snapshot, policy := Policy(incomes))
        pace.record(snapshot, policy, decision)
        return decision

    starts = replay(workload, ask_and_decide, 30).starts
    jobs = sorted((each.job for each in workload.submissions), key=lambda job: job.created)
    waits = ((job, starts[job.key] - job.created - _ASKED_AFTER) for job in jobs)
    return [(job, wait, told.get(job.key)) for job, wait in waits if wait > 0], jobs[len(jobs) // 2]


def cells(found):
    """A job that was told nothing counts as a miss."""
    told = [(wait, each) for _, wait, each in found if each]
    close = sum(each.likely / 2 <= wait <= 2 * each.likely for wait, each in told)
    inside = sum(each.low <= wait <= each.high for wait, each in told)
    return [f"{len(found):,}", *(f"{n / len(found):.1%}" for n in (len(told), close, inside))]


if __name__ == "__main__":
    if not (path := os.environ.get("PHILLY")):
        print("Not run: set PHILLY to the trace's CSV extract in github.com/pkusys/ElasticFlow")
        sys.exit(0)
    workload = read_workload(None, Path(path))
    for incomes in sys.argv[1:] or ("tenant", "job"):
        found, middle = estimates(workload, incomes)
        parts = {
            "all": found,
            "second half": [each for each in found if each[0].created >= middle.created],
            "8 GPUs or more": [each for each in found if each[0].demand["nvidia.com/gpu"] >= 8],
        }
        headers = ["Jobs", "Count", "Told", "Within a factor of two", "Between low and high"]
        report(f"{incomes} incomes", headers, [[name, *cells(its)] for name, its in parts.items()])
