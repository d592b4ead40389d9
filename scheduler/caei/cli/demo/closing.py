"""The demo's closing table: each market beside the policies that aim at the same thing."""

from collections.abc import Iterator

from caei.admission.model.snapshot import Policy
from caei.quantity import format_duration
from caei.simulator.replay import policies, replay
from caei.simulator.workload import Workload

HEADINGS = ("median", "mean", "p99", "8-GPU jobs", "light tenants", "GPUs busy")
_WAITS = ("median", "mean", "p99", "large_job_mean", "light_tenant_mean")
_GROUPS = {
    "Blind to tenants": {
        "the market": "caei-job",
        "first come": "fifo",
        "with backfill": "backfill",
    },
    "Fair to tenants": {"the market": "caei-tenant", "DRF": "drf"},
}


def closing_rows(workload: Workload, interval: float) -> Iterator[list[str]]:
    """A title for each group, and a row for each of its policies, over the same jobs and hours."""
    names = [name for group in _GROUPS.values() for name in group.values()]
    replays = {name: replay(workload, policies(Policy())[name], interval) for name in names}
    start = min(each.timeline.first_wait for each in replays.values())
    end = max(each.job.created for each in workload.submissions)
    for title, group in _GROUPS.items():
        yield [title]
        for label, name in group.items():
            figures = replays[name].summary()
            waits = (figures[f"{each}_wait"] for each in _WAITS)
            cells = ("-" if wait is None else format_duration(wait) for wait in waits)
            yield [f"  {label}", *cells, f"{replays[name].timeline.mean_busy(start, end):.0%}"]
