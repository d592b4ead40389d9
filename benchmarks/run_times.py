"""What declared run times gain, on the KTH log and on made-up workloads. Takes the parts to run."""

import os
import random
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.common import report
from benchmarks.wide_jobs import on_nodes
from caei.admission.forecast import forecast
from caei.admission.model.holds import Cause
from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS
from caei.admission.model.snapshot import Policy
from caei.simulator.formats.detect import read_workload
from caei.simulator.replay import policies, replay
from tests.support.sweep import Case

DECLARED = {
    "own": lambda job: job.run_time,
    "half": lambda job: job.run_time * (job.arrival % 2),
    "ten times": lambda job: 10 * job.run_time,
    "none": lambda job: 0,
}
KTH = {  # nodes, what is declared, and the policies
    "kth": (1, "own", ("easy", "caei-tenant", "caei-job", "drf")),
    "kth-25x4": (25, "own", ("easy", "caei-tenant", "caei-job")),
    "kth-half": (1, "half", ("easy", "caei-tenant")),
    "kth-ten-times": (1, "ten times", ("easy", "caei-tenant")),
}
_WIDE_MILLICORES, _FORECAST_EVERY = 24_900, 50  # the pods of a gang may round down


def kth_workload(nodes, declared):
    path = Path(os.environ["KTH"])
    workload = read_workload(None, path) if nodes == 1 else on_nodes(path, nodes, 100 // nodes)
    return workload.with_run_times(DECLARED[declared])


def kth(nodes, declared, policy):
    """The waits of the whole log and of its second half, and how the times that were given held."""
    workload, decide = kth_workload(nodes, declared), policies(Policy())[policy]
    reserved, foreseen = {}, {}
    rounds = iter(range(2**62))

    def deciding(snapshot):
        if policy == "caei-tenant" and next(rounds) % _FORECAST_EVERY == 0:
            foreseen.update(forecast(snapshot, Policy("tenant")) | foreseen)
        decision = decide(snapshot)
        for hold in (h for h in decision.memory.holds if h.cause is Cause.RESERVATION):
            if hold.start > snapshot.now:
                reserved.setdefault(hold.owner, hold.start)
        return decision

    result, jobs = replay(workload, deciding, 30), workload.submissions
    waits, runs = np.array(result.waits()) / 60, np.array([each.duration for each in jobs]) / 60
    assert (len(waits), result.fallbacks) == (len(jobs), 0)
    is_wide = np.array([each.job.demand["cpu"] >= _WIDE_MILLICORES for each in jobs])
    slowdown, starts = np.maximum(1, (waits + runs) / np.maximum(runs, 10)), result.starts

    def kept(times):
        on_time = sum(
            starts[key] <= time + TERMINATION_MARGIN_SECONDS for key, time in times.items()
        )
        return f"{on_time / len(times):.1%} of {len(times):,}" if times else ""

    minutes = waits.mean(), np.percentile(waits, 99), waits[is_wide].mean()
    cells = [f"{each:,.1f}" for each in minutes] + [f"{slowdown.mean():.2f}"]
    return [
        policy,
        *cells,
        f"{waits[len(waits) // 2 :].mean():.1f}",
        kept(reserved),
        kept(foreseen),
    ]


def swept(seed):
    """The mean wait of the market with run times, over that of three others."""
    rng, workload = random.Random(seed), Case.drawn(seed).workload(1500)
    # Each job declares up to four times what it needs.
    limits = {each.job.key: each.duration * rng.uniform(1, 4) for each in workload.submissions}
    timed = workload.with_run_times(lambda job: limits[job.key])

    def mean(its, policy):
        figures = replay(its, policies(Policy())[policy], 30).summary()
        assert (figures["started"], figures["fallbacks"]) == (1500, 0)
        return max(60, figures["mean_wait"])

    others = mean(timed, "easy"), mean(timed, "drf"), mean(workload, "caei-tenant")
    ours = mean(timed, "caei-tenant")
    return [ours / each for each in others]


def sweep(pool):
    names = "easy", "drf", "caei-tenant, with no run times"
    columns = zip(names, zip(*pool.map(swept, range(2000, 2030)), strict=True), strict=True)
    rows = [
        [name, *(f"{f(its):.2f}" for f in (min, statistics.median, max))] for name, its in columns
    ]
    report("caei-tenant's mean wait over that of", ["", "Best", "Median", "Worst"], rows)


if __name__ == "__main__":
    headers = [
        "Policy",
        "Mean",
        "p99",
        "25 or more",
        "Slowdown",
        "Second half",
        "Reserved",
        "Forecast",
    ]
    with ProcessPoolExecutor() as pool:
        for part in sys.argv[1:] or [*KTH, "sweep"]:
            if part == "sweep":
                sweep(pool)
            elif not os.environ.get("KTH"):
                print(f"Not run: {part} needs KTH; see docs/benchmarks.md")
            else:
                nodes, declared, names = KTH[part]
                runs = [pool.submit(kth, nodes, declared, name) for name in names]
                report(f"{part}, in minutes", headers, [each.result() for each in runs])
