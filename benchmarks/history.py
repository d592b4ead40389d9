"""`caei-tenant`'s mean wait on published replays, with and without history. Takes names."""

import os
import sys
from functools import partial
from pathlib import Path

from benchmarks import long_jobs, run_times, wide_jobs
from benchmarks.common import report
from benchmarks.replay import the_replay
from caei.admission.model.snapshot import Policy
from caei.simulator.formats.detect import read_workload
from caei.simulator.replay import policies, replay


def philly(part):
    return long_jobs.parts(read_workload(None, Path(os.environ["PHILLY"])))[part][0]


_WIDE = ("kth-1x100", "kth-25x4", "nasa-16x8", "lab-6", "lab-7")
REPLAYS = {  # the variable that names its data, and its workload
    **{name: (wide_jobs.PARTS[name][0], partial(wide_jobs.untimed, name)) for name in _WIDE},
    "kth-with-run-times": ("KTH", partial(run_times.kth_workload, 1, "own")),
    "alibaba": ("TRACE", partial(the_replay, 1.3)),
    "philly-second-half": ("PHILLY", partial(philly, "second-half")),
}


def measure(name):
    """The mean wait in minutes, without history and with it."""
    run = partial(replay, REPLAYS[name][1](), policies(Policy())["caei-tenant"], 30)
    return [run(half_life=each).summary()["mean_wait"] / 60 for each in (0, 7 * 86400)]


if __name__ == "__main__":
    names, sys.argv[1:] = sys.argv[1:] or REPLAYS, []
    for name in names:
        if (variable := REPLAYS[name][0]) and not os.environ.get(variable):
            print(f"Not run: {name} needs {variable}; see docs/benchmarks.md")
            continue
        without, with_it = measure(name)
        row = [f"{without:.1f}", f"{with_it:.1f}", f"{with_it / without:.2f}"]
        report(name, ["Without history (min)", "With it (min)", "Ratio"], [row])
