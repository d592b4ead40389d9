"""The trace over time, under every policy. Also redraws the README's plot."""

import random
from dataclasses import replace
from pathlib import Path

from benchmarks.common import report, trace
from caei.admission.model.snapshot import Policy
from caei.simulator.generator import zipf_tenants
from caei.simulator.replay import policies, replay
from caei.simulator.report.figures import wait_plot

HEADERS = ["Median", "Mean", "p99", "8-GPU jobs", "Light tenants", "GPUs busy", "Replay (s)"]
_WAITS = ("median", "mean", "p99", "large_job_mean", "light_tenant_mean")


def the_replay(load):
    whole = trace()
    tenants = zipf_tenants(random.Random(0), len(whole.submissions))
    return replace(whole, nodes=whole.nodes[::20]).with_tenants(tenants).at_load(load)


def cells(result):
    figures = result.summary()
    waits = [f"{figures[f'{name}_wait'] / 60:.1f}" for name in _WAITS]
    return [*waits, f"{figures['busy']:.1%}", f"{result.seconds:.0f}"]


if __name__ == "__main__":
    workload = the_replay(1.3)
    names = "caei-job", "caei-tenant", "fifo", "backfill", "drf"
    replays = {name: replay(workload, policies(Policy())[name], 30) for name in names}
    rows = [[name, *cells(each)] for name, each in replays.items()]
    report("Waits in minutes", ["Policy", *HEADERS], rows)
    Path(__file__).parents[1].joinpath("docs/images/waits.svg").write_text(wait_plot(replays))
