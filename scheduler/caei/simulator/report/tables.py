"""A report's tables, each as a row of headings and the rows below it."""

from collections.abc import Mapping
from itertools import islice

from caei.admission.model.nodes import NodeSet
from caei.quantity import format_amount, format_duration, plural_noun
from caei.simulator.replay import Replay
from caei.simulator.report.groups import Groups
from caei.simulator.workload import Workload

Rows = list[list[str]]

_WAITS = {
    "median_wait": "Median wait",
    "mean_wait": "Mean",
    "p99_wait": "p99",
    "large_job_mean_wait": "8-GPU jobs",
    "light_tenant_mean_wait": "Light tenants",
    "per_gpu_mean_wait": "Per GPU",
    "over_8_gpus_mean_wait": "Over 8",
    "within_share_mean_wait": "Within share",
}


def overview(workload: Workload) -> str:
    """A line on what was replayed."""
    good, node_set = workload.main_good, NodeSet(workload.nodes)
    tenants = len({each.job.tenant for each in workload.submissions})
    guessed = ", guessed from the log" * bool(workload.guessed_from)
    return (
        f"Jobs: {len(workload.submissions):,}. Tenants: {tenants:,}. Nodes: {len(node_set.nodes):,}"
        f", with {format_amount(good, node_set.total.get(good, 0))} in all{guessed}."
    )


def summary_table(replays: Mapping[str, Replay]) -> Rows:
    """A row for each policy. A column that is about no jobs is left out."""
    good = next(iter(replays.values())).workload.main_good
    summaries = {name: replay.summary() for name, replay in replays.items()}
    parts = {"busy": f"{plural_noun(good)} busy", "work_lost": "Work lost"}
    headings = {
        key: heading
        for key, heading in (_WAITS | parts | {"gangs_split": "Gangs split"}).items()
        if any(figures[key] is not None for figures in summaries.values())
    }
    rows = [["Policy", "Started", *headings.values()]]
    for name, figures in summaries.items():
        cells = (_cell(key, figures[key]) for key in headings)
        rows.append([name, f"{figures['started']}/{figures['jobs']}", *cells])
    return rows


def group_table(replays: Mapping[str, Replay], groups: Groups, most: int) -> Rows:
    """The mean wait of each of the first `most` groups, under each policy."""
    waits = [replay.mean_waits(groups.of) for replay in replays.values()]
    rows = [[f"Mean wait of {groups.noun}", "Jobs", *replays]]
    for name, count in islice(groups.jobs.items(), most):
        cells = (format_duration(its[name]) if name in its else "-" for its in waits)
        rows.append([name or "-", str(count), *cells])
    return rows


def _cell(key: str, figure: float | None) -> str:
    if figure is None:
        return "-"
    return format_duration(figure) if key in _WAITS else f"{figure:.1%}"
